"""Telling counts that all vary too much from counts with a few outliers. NumPy."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.core.warning_records import Kind, WarningRecord
from robabc_jax.models.design import Design
from robabc_jax.models.glm.counts import Counts
from robabc_jax.models.glm.laws import log_masses
from robabc_jax.models.glm.modes import Modes

# Clipped squared residuals over their expectation: worth a closer look, and overdispersed.
_POSSIBLE, _OVERDISPERSED = 1.1, 1.3
# In log likelihood: by how much the negative binomial must beat a Poisson law. It must also beat one with
# outliers.
_MARGIN = 4.0
_FACTORS = 4, 6, 100  # on the mean, of the outliers
_OUTLYING_SHARES = np.array([1e-300, 0.02, 0.05, 0.1, 0.2])[:, None]


def _exceeds(fit: Modes, ratio: float, errors: float, kept: np.ndarray | float = 1.0) -> bool:
    """Whether clipped squared residuals exceed their expectation by this ratio, and by so many errors."""
    c, shares = LOCATION_CONSTANT, fit.shares.rows
    weights = kept * shares * (shares > 0.05) * (True if fit.rows.trials is None else fit.rows.trials > 1)
    if not weights.any():
        return False
    expected = fit.counts.psi_moments(c).square
    squares = np.minimum(fit.counts.residuals(fit.rows.y) ** 2 / np.maximum(shares, 0.05), c * c)
    # ψ² lies between 0 and c², which bounds its variance.
    error = np.sqrt(weights @ np.abs(expected * (c * c - expected)))
    return bool(weights @ squares > max(ratio * weights @ expected, weights @ expected + errors * error))


def is_possible(fit: Modes, set_aside: np.ndarray) -> bool:
    return set_aside.sum() > 1.5 or _exceeds(fit, _POSSIBLE, 1.5)


def widening(fit: Modes) -> float:
    """A robust sd of the normal scores, if that is over 1."""
    scores = fit.row_scores[fit.row_scores != 0]
    return max(1.0, 1.4826 * float(np.median(np.abs(scores))))


def _negative_binomial_is_better(fit: Modes, wider: Modes) -> bool:
    """On the rows that it keeps, by Akaike's criterion. The rival's outliers are large geometrics."""
    y, kept = fit.rows.y, wider.row_weights > 0.5
    plain = log_masses(fit.counts, y)[kept]
    wild = logsumexp(
        [log_masses(Counts(factor * (fit.counts.rate + 1), None, 1.0), y)[kept] for factor in _FACTORS], 0
    )
    wild -= np.log(len(_FACTORS))
    rivals = np.logaddexp(np.log1p(-_OUTLYING_SHARES) + plain, np.log(_OUTLYING_SHARES) + wild).sum(1)
    gains = (log_masses(wider.counts, y) + wider.shares.rows - fit.shares.rows)[kept].sum() - rivals
    return bool(
        gains[0] > _MARGIN and gains.min() > 0 and wider.counts.inflation[kept].mean() > _OVERDISPERSED
    )


def warnings(design: Design, fit: Modes, wider: Modes, scale: float) -> Iterator[WarningRecord]:
    """``wider`` has a dispersion, or for binomial counts this ``scale`` on its scores."""
    poisson = design.trials is None
    plain = fit if poisson else wider
    if not (
        _exceeds(plain, _OVERDISPERSED, 2.5, plain.row_weights)
        or (poisson and _negative_binomial_is_better(fit, wider))
    ):
        return
    if poisson:
        ratio = float(np.average(wider.counts.inflation, weights=wider.row_weights > 0.5))
        remedy = 'Use the negative binomial: family="negative_binomial" (--family negative_binomial)'
    else:
        ratio, remedy = scale**2, "Add a column that numbers the rows, and a random intercept for it"
    yield WarningRecord(
        Kind.OVERDISPERSION,
        design.response_name,
        f"The counts are overdispersed: gross errors apart, they vary about {ratio:.1f} times as much as the "
        f"{'Poisson' if poisson else 'binomial'} family allows. {remedy}. Until then, standard errors and "
        "intervals are too narrow.",
    )
