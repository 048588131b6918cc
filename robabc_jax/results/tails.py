"""FBST evidence far out in a posterior's tail, where no draw falls; and q-values for many such tests.

Given the variances, coefficients are nearly normal, with a covariance that grows with a sum of those. So
their posterior is nearly Student's, and the draws of that sum tell its degrees of freedom.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import fdtrc, zeta

from robabc_jax.results.draws import TESTED_KINDS
from robabc_jax.results.posterior import Posterior

_WEIGHTING_STEPS = 12
# In Monte Carlo errors: what is added to a kurtosis, and taken from the share of the draws in a tail.
_KURTOSIS_MARGIN, _SHARE_MARGIN = 1.0, 2.0


def tests_of(posterior: Posterior) -> dict[str, float]:
    """The evidence for 0 of each coefficient, and of each term that has several."""
    tested: dict[str, Sequence[str]] = {
        name: (name,) for name, kind in posterior._kinds.items() if kind in TESTED_KINDS
    }
    tested |= {term: names for term, names in posterior.terms.items() if len(names) > 1}
    variances = _variances(posterior)
    return {name: _evidence(posterior, names, variances) for name, names in tested.items()}


def evidence_of(posterior: Posterior, names: Sequence[str]) -> float:
    return _evidence(posterior, names, _variances(posterior))


def _evidence(posterior: Posterior, names: Sequence[str], variances: np.ndarray) -> float:
    draws = np.array([posterior._components[name].ravel() for name in names], float)
    return tail_evidence(draws, variances, min(posterior._diagnostics[name][0] for name in names))


def _variances(posterior: Posterior) -> np.ndarray:
    """``(parts, draws)``. Counts vary also without them, which makes a constant part."""
    own = {name: kind for name, kind in posterior._kinds.items() if kind in ("variance", "scale")}
    if posterior.formula is None or not own:
        return np.empty((0, math.prod(posterior._shape)))
    parts = [posterior._components[name].ravel() ** (1 + (kind == "scale")) for name, kind in own.items()]
    counts = not any(name.startswith("var(residual") or kind == "scale" for name, kind in own.items())
    found = np.array(parts + [np.ones(len(parts[0]))] * counts, float)
    return found / found.mean(1, keepdims=True)


def tail_evidence(draws: np.ndarray, variances: np.ndarray, ess: float) -> float:
    """That all of ``draws``, ``(quantities, draws)``, are 0. NaN if they are too few or not finite."""
    size = len(draws)
    if not (ess > 2 * size + 2 and np.isfinite(draws).all() and np.ptp(draws, axis=1).all()):
        return math.nan
    draws = draws / draws.std(1, keepdims=True)
    try:
        distances, null = _distances(draws, np.ones(draws.shape[1]))
        if len(variances):
            weights = 1 / _sum_of(variances, distances)
            freedom = _freedom(np.log(weights).var())
            distances, null = _distances(draws, weights / weights.mean())
        else:  # Mardia's kurtosis, which is (ν − 2) / (ν − 4) times a normal's.
            excess = max((distances**2).mean() / size / (size + 2) - 1, 0)
            freedom = 4 + 2 / (excess + _KURTOSIS_MARGIN * (8 / size / (size + 2) / ess) ** 0.5)
            distances, null = (each * freedom / (freedom - 2) for each in (distances, null))
    except np.linalg.LinAlgError:
        return math.nan
    # The spread of the draws has a Monte Carlo error, which acts like that of a variance.
    student = fdtrc(size, 1 / (1 / freedom + 1 / ess), null / size)
    seen = ess * np.mean(distances >= null)
    return float(max(student, (seen - _SHARE_MARGIN * seen**0.5) / ess, np.finfo(float).tiny))


def _distances(draws: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Mahalanobis's, squared, of the draws and of 0. The ``weights`` have a mean of 1."""
    centre = draws @ weights / len(weights)
    centred = draws - centre[:, None]
    whitener = np.linalg.inv(np.linalg.cholesky(centred * weights @ centred.T / len(weights)))
    return ((whitener @ centred) ** 2).sum(0), float(((whitener @ centre) ** 2).sum())


def _sum_of(variances: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The weighted sum to which the ``distances`` are proportional, by a gamma likelihood."""
    weights = np.full(len(variances), 1 / len(variances))
    if len(variances) == 1:
        return variances[0]
    # Each step is lengthened, since the parts differ little and a plain one would creep.
    powers = 0.5 / np.maximum((variances / (weights @ variances)).var(1), 1e-3)
    for _ in range(_WEIGHTING_STEPS):
        precisions = 1 / (weights @ variances)
        ratios = distances * precisions
        slopes = variances @ (ratios * precisions) / (variances @ precisions) * (len(ratios) / ratios.sum())
        weights *= np.exp(np.maximum(np.minimum(powers * np.log(slopes), 0.5), -0.5))
        weights /= weights.sum()
    return weights @ variances


def _freedom(variance: float) -> float:
    """Of a χ² whose log has this variance, by Newton's method on the reciprocal of the trigamma function."""
    half = 0.5 + 1 / (variance := max(variance, 1e-9))
    for _ in range(5):
        trigamma = zeta(2, half)
        half -= trigamma * (1 - trigamma / variance) / (2 * zeta(3, half))
    return 2 * half


def q_values(evidence: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's, among those that are not NaN."""
    order = np.argsort(evidence)[: np.isfinite(evidence).sum()]
    found = np.full(len(evidence), np.nan)
    adjusted = evidence[order] * len(order) / np.arange(1, len(order) + 1)
    found[order] = np.minimum.accumulate(adjusted[::-1])[::-1]
    return found
