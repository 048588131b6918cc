"""Weak default priors that follow a robust location and scale of the data."""

from collections.abc import Mapping, Sequence

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.design import RandomTerm
from robabc_jax.models.priors.lomax import Lomax

# Prior standard deviations, in those that one observation alone would leave.
_WIDTH = 10.0
# Of the log of a residual variance, about its robust estimate. The shift makes up for what the prior takes
# from the upper tail, so that intervals are as wide as Student's from four degrees of freedom on.
_RESIDUAL_SHIFT, _RESIDUAL_SCALE = 1.0, 3.0
# Makes the prior of a random effect's variance proper, and acts like twice as many more degrees of freedom.
_EXTRA_POWER = 0.1


def coefficient_priors(
    columns: np.ndarray, level: float, fitted: np.ndarray, noise: float, leverage: np.ndarray | None = None
) -> list[Distribution]:
    """Normal priors centred on the coefficients that predict ``level`` for every row.

    Args:
        fitted: a robust fit of the linear predictor.
        noise: a robust variance of the response about that fit.
    """
    weights = np.ones(len(columns)) if leverage is None else leverage
    standard, change = orthonormalise(columns * weights[:, None])
    centre = change @ (standard.T @ weights / len(columns)) * level
    spread = np.sqrt(noise + np.mean((weights * (fitted - columns @ centre)) ** 2))
    scales = _WIDTH * spread * np.linalg.norm(change, axis=1)
    centre[np.abs(centre) < 1e-7 * scales] = 0
    return [dist.Normal(float(a), float(b), validate_args=False) for a, b in zip(centre, scales, strict=True)]


def residual_prior(estimate: float, scale: float = _RESIDUAL_SCALE) -> Distribution:
    """Nearly Jeffreys's 1 / v, under which intervals are Student's."""
    return dist.LogNormal(float(np.log(estimate)) + _RESIDUAL_SHIFT, scale, validate_args=False)


def effect_priors(
    terms: Sequence[RandomTerm], residual: float, variances: Mapping[str, float], rows: np.ndarray
) -> list[Distribution]:
    """Nearly Jeffreys's 1 / (v + c), where c is the sampling variance of one level's effect.

    Args:
        residual: the residual variance of rows that are scaled by ``rows``.
        variances: what the effects of each grouping add to the variance of such a row.
    """
    priors: list[Distribution] = []
    for term in terms:
        finer = [other for other in terms if _is_nested(other, term)]
        shares = (orthonormalise(term.columns * rows[:, None])[1] ** 2).sum(1)
        for name, share in zip(term.names, shares, strict=True):
            # The same effect of a nested grouping is noise to this one.
            noise = sum(variances[other.group] / len(other.levels) for other in finer if name in other.names)
            scale = share * len(term.levels) * (residual / len(rows) + noise)
            priors.append(Lomax(_EXTRA_POWER, float(scale), validate_args=False))
    return priors


def _is_nested(inner: RandomTerm, outer: RandomTerm) -> bool:
    parents = np.zeros(len(inner.levels), int)
    parents[inner.index] = outer.index
    return len(inner.levels) > len(outer.levels) and bool((parents[inner.index] == outer.index).all())


def half_cauchy_priors(
    terms: Sequence[RandomTerm], noise: float, residual: float = 1.0
) -> list[Distribution]:
    """On variances, as in the paper and up to release 0.3. Any effect could explain all ``noise``.

    ``residual`` is the unit of the residual variance.
    """
    shares = [share for term in terms for share in (orthonormalise(term.columns)[1] ** 2).sum(1)]
    return [dist.HalfCauchy(float(noise * share), validate_args=False) for share in (*shares, residual)]
