"""The law of a normal score that may be an outlier: N(0, 1), or one of fourteen outlying components.

A *unit* is a row or a group. Its score has k coordinates; an outlying component widens them all, and
moves the first. Here are its fits to independent scores, in NumPy; ``allocation`` has its Gibbs steps.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

MEANS = np.array([0, 0, 0, 0, 0, 5, -5, 7.5, -7.5, 12, -12, 30, -30, 0, 0], float)
SCALES = np.array([1, 3, 5, 10, 30, 1.3, 1.3, 1.6, 1.6, 3, 3, 10, 10, 100, 2000], float)
# The last component is flat in effect: a unit in it says nothing about the model.
FLAT = len(SCALES) - 1
# Nothing of one kind is set aside unless some unit of it has this probability of being an outlier.
ACTING = 0.35
DIRICHLET = np.append(15, np.full(FLAT, 1 / FLAT))
_PRIOR_UNITS = DIRICHLET.sum()
FURTHEST = 4000.0
# Of the log densities. They keep clear of subnormal numbers, which are slow. Only the flat one may win by it.
FLOORS = np.append(np.full(FLAT, -80), -40).astype(np.float32)
_EM_STEPS, _EM_POINTS = 12, 2000
_NEAR = 1.5  # Such scores count as clean in the shares.
# In standard errors of skewness and kurtosis, and as the chance of so large a score among clean ones.
_SKEWED, _HEAVY, _RARE = 2.4, 2.0, 0.05
# A large cluster of outliers hides from those, but not from the mixture's log likelihood.
_GAIN = 3.0


@cache
def polynomials(size: int) -> np.ndarray:
    """Each component's log density, as coefficients of 1, z₁ and |z|²."""
    constants = -size * np.log(SCALES) - (MEANS / SCALES) ** 2 / 2
    return np.column_stack([constants, MEANS / SCALES**2, -0.5 / SCALES**2]).astype(np.float32)


def densities(scores: np.ndarray) -> np.ndarray:
    """``(components, n)`` for single scores, without the normal's constant."""
    features = np.ones((3, len(scores)), np.float32)
    features[1] = np.maximum(np.minimum(scores, FURTHEST), -FURTHEST)
    features[2] = features[1] ** 2
    return np.exp(np.maximum(polynomials(1) @ features, FLOORS[:, None]))


def representative(scores: np.ndarray) -> np.ndarray:
    """The scores, or evenly spaced quantiles of very many."""
    if len(scores) <= _EM_POINTS:
        return scores
    return np.sort(scores)[((np.arange(_EM_POINTS) + 0.5) * len(scores) / _EM_POINTS).astype(int)]


class Fit(NamedTuple):
    """The mixture for independent scores, whose clean part is N(centre, scale²)."""

    centre: float
    scale: float
    shares: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray, *, free: bool = True, steps: int = _EM_STEPS) -> "Fit":
        """By EM from the shortest half. Unless ``free``, the clean part is N(0, 1)."""
        points, fit = representative(scores), cls(0.0, 1.0, DIRICHLET / DIRICHLET.sum())
        if free:
            ordered, half = np.sort(points), len(points) // 2
            low = np.argmin(ordered[half:] - ordered[: len(points) - half])
            centre, scale = ordered[[low, low + half]] @ [[0.5, -0.75], [0.5, 0.75]]
            fit = fit._replace(centre=centre, scale=min(max(scale, 0.05), 1))
        centre, scale, shares = fit
        near = np.clip(points, -FURTHEST, FURTHEST)
        found, weight = densities(points).astype(float), len(scores) / len(points)
        for _ in range(steps):
            found = densities((points - centre) / scale).astype(float) if free else found
            reciprocals = 1 / (shares @ found)
            counts = shares * (found @ reciprocals)
            if free and (clean := counts[0]) > 1:
                parts = found[0] * reciprocals * (shares[0] / clean)
                centre = parts @ near
                scale = max((parts @ (near - centre) ** 2) ** 0.5, 0.05)
            shares = (counts * weight + DIRICHLET) / (len(scores) + _PRIOR_UNITS)
        return cls(centre, scale, shares)

    def _parts(self, scores: np.ndarray) -> np.ndarray:
        return densities((scores - self.centre) / self.scale) * self.shares[:, None]

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Of being an outlier."""
        parts = self._parts(scores)
        return parts[1:].sum(0) / parts.sum(0)

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        return np.log(self._parts(scores).sum(0) / self.scale)


def probabilities(scores: np.ndarray) -> np.ndarray:
    """Of being an outlier, for standard scores. Each is judged by the shares that the others give."""
    far = np.abs(scores) > _NEAR
    found = densities(scores[far]).astype(float)
    prior = DIRICHLET + (len(scores) - far.sum()) * (np.arange(len(SCALES)) == 0)
    parts = np.zeros_like(found)
    for _ in range(_EM_STEPS):
        parts = found * ((prior + parts.sum(1))[:, None] - parts)
        parts /= parts.sum(0)
    counts = prior + parts.sum(1)
    chances = Fit(0.0, 1.0, counts / counts.sum()).probabilities(scores).astype(float)
    chances[far] = parts[1:].sum(0)
    return chances


def chances_among(scores: np.ndarray, eligible: np.ndarray) -> np.ndarray:
    """``probabilities`` for the ``eligible`` scores, and 0 for the others. Under half can be outliers."""
    chances = np.zeros(len(scores))
    if eligible.any():
        chances[eligible > 0] = probabilities(scores[eligible > 0])
    return chances.clip(0, 1) * (np.argsort(np.argsort(-np.abs(scores))) < (len(scores) - 1) // 2)


def _gain(standardised: np.ndarray) -> float:
    return float(Fit.of(standardised).log_density(standardised).sum() + len(standardised) / 2)


def suspicious(scores: np.ndarray) -> bool:
    """Whether scores may hold outliers, also masked ones. Clean scores do about one time in ten."""
    if len(scores) < 3:
        return False
    centred = np.clip(scores, -FURTHEST, FURTHEST)
    centred = centred - centred.mean()
    squares, count = centred * centred, len(scores)
    if not (variance := squares.mean()) > 0:
        return False
    skewness, kurtosis = squares @ centred / count / variance**1.5, squares @ squares / count / variance**2
    # Their exact moments in normal samples, and Grubbs's statistic as a normal score.
    skewness_variance = 6 * (count - 2) / ((count + 1) * (count + 3))
    kurtosis_variance = (
        24 * count * (count - 2) * (count - 3) / ((count + 1) ** 2 * (count + 3) * (count + 5))
    )
    largest = -(count - 2.5) * np.log(max(1 - squares.max() / variance / (count - 1), 1e-300))
    return bool(
        skewness**2 > _SKEWED**2 * skewness_variance
        or kurtosis - 3 * (count - 1) / (count + 1) > _HEAVY * kurtosis_variance**0.5
        or largest > ndtri(_RARE / 2 / count) ** 2
        or _gain(centred / variance**0.5) > _GAIN
    )
