"""Telling counts that all vary too much from counts with a few outliers. NumPy."""

from collections.abc import Iterator

import numpy as np
from scipy.special import logsumexp

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.models.counts.modes import Modes
from robabc_jax.models.designs.design import Design
from robabc_jax.models.families.negative_binomial import NegativeBinomial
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
    y, laws, law = fit.rows.y, fit.rows.laws, fit.counts.plain
    weights = (
        kept * shares * (shares > 0.05) * laws.family.can_be_outliers(y, laws.trials) * fit.counts.presence(y)
    )
    if not weights.any():
        return False
    expected = law.psi_moments(c).square
    squares = np.minimum(law.residuals(y) ** 2 / np.maximum(shares, 0.05), c * c)
    # ψ² lies between 0 and c², which bounds its variance.
    error = np.sqrt(weights @ np.abs(expected * (c * c - expected)))
    return bool(weights @ squares > max(ratio * weights @ expected, weights @ expected + errors * error))


def is_possible(fit: Modes, set_aside: np.ndarray) -> bool:
    return set_aside.sum() > 1.5 or _exceeds(fit, _POSSIBLE, 1.5)


def _dispersion_is_better(fit: Modes, wider: Modes) -> bool:
    """On the rows that it keeps, by Akaike's criterion. The rival's outliers are large geometrics, or
    any number of successes.
    """
    y, kept = fit.rows.y, wider.row_weights > 0.5
    plain = fit.counts.log_masses(y)[kept]
    if (trials := fit.rows.laws.trials) is None:
        means = np.multiply.outer(_FACTORS, fit.counts.plain.rate + 1)
        wild = logsumexp(NegativeBinomial(np.log(means), None, 1.0).log_masses(y), 0)[kept] - np.log(
            len(means)
        )
    else:
        wild = -np.log1p(trials[kept])
    rivals = np.logaddexp(np.log1p(-_OUTLYING_SHARES) + plain, np.log(_OUTLYING_SHARES) + wild).sum(1)
    gains = (wider.counts.log_masses(y) + wider.shares.rows - fit.shares.rows)[kept].sum() - rivals
    return bool(
        gains[0] > _MARGIN and gains.min() > 0 and wider.counts.plain.inflation[kept].mean() > _OVERDISPERSED
    )


def warnings(design: Design, fit: Modes, wider: Modes) -> Iterator[WarningRecord]:
    """``wider`` has a dispersion."""
    if not (_exceeds(fit, _OVERDISPERSED, 2.5, fit.row_weights) or _dispersion_is_better(fit, wider)):
        return
    better = overdispersed(design.family)
    ratio = float(np.average(wider.counts.plain.inflation, weights=wider.row_weights > 0.5))
    yield WarningRecord(
        Kind.OVERDISPERSION,
        design.response_name,
        f"The counts are overdispersed: gross errors apart, they vary about {ratio:.1f} times as much as the "
        f'{design.family.title} family allows. Use the {better.title}: family="{better.name}" (--family '
        f"{better.name}). Until then, standard errors and intervals are too narrow.",
    )
