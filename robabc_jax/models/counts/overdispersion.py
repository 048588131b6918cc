"""Telling counts that all vary too much from counts with a few outliers. NumPy."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.models.counts.modes import Modes
from robabc_jax.models.designs.design import Design
from robabc_jax.models.families.table import overdispersed

# Clipped squared residuals over their expectation: worth a closer look, and overdispersed.
_POSSIBLE, _OVERDISPERSED = 1.1, 1.3
# In log likelihood: by how much a dispersion must improve the law. It must also beat the law with outliers.
_MARGIN = 4.0
_FACTORS = 4, 6, 100  # on the mean, of the outliers
_OUTLYING_SHARES = np.array([1e-300, 0.02, 0.05, 0.1, 0.2])[:, None]


def _exceeds(fit: Modes, ratio: float, errors: float, kept: np.ndarray | float = 1.0) -> bool:
    """Whether clipped squared residuals exceed their expectation by this ratio, and by so many errors."""
    c, shares = LOCATION_CONSTANT, fit.shares.rows
    weights = kept * shares * (shares > 0.05) * fit.rows.can_be_outliers
    if not weights.any():
        return False
    expected = fit.counts.psi_moments(c).square  # type: ignore[attr-defined]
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


def _dispersion_is_better(fit: Modes, wider: Modes) -> bool:
    """On the rows that it keeps, by Akaike's criterion. The rival's outliers are large geometrics."""
    y, kept = fit.rows.y, wider.row_weights > 0.5
    plain = fit.counts.log_masses(y)[kept]
    wild = logsumexp(
        [
            wider.rows.law(np.log(factor * (fit.counts.rate + 1)), 1.0).log_masses(y)[kept]
            for factor in _FACTORS
        ],
        0,
    )
    wild -= np.log(len(_FACTORS))
    rivals = np.logaddexp(np.log1p(-_OUTLYING_SHARES) + plain, np.log(_OUTLYING_SHARES) + wild).sum(1)
    gains = (wider.counts.log_masses(y) + wider.shares.rows - fit.shares.rows)[kept].sum() - rivals
    return bool(
        gains[0] > _MARGIN and gains.min() > 0 and wider.counts.inflation[kept].mean() > _OVERDISPERSED
    )


def warnings(design: Design, fit: Modes, wider: Modes, scale: float) -> Iterator[WarningRecord]:
    """``wider`` has a dispersion, or where no family adds one, this ``scale`` on its scores."""
    better = overdispersed(design.family)
    plain = fit if better else wider
    if not (
        _exceeds(plain, _OVERDISPERSED, 2.5, plain.row_weights)
        or (better and _dispersion_is_better(fit, wider))
    ):
        return
    if better:
        ratio = float(np.average(wider.counts.inflation, weights=wider.row_weights > 0.5))
        remedy = f'Use the {better.title}: family="{better.name}" (--family {better.name})'
    else:
        ratio, remedy = scale**2, "Add a column that numbers the rows, and a random intercept for it"
    yield WarningRecord(
        Kind.OVERDISPERSION,
        design.response_name,
        f"The counts are overdispersed: gross errors apart, they vary about {ratio:.1f} times as much as the "
        f"{design.family.title} family allows. {remedy}. Until then, standard errors and "
        "intervals are too narrow.",
    )
