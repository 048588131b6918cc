"""Weak default priors that follow a robust location and scale of the data."""

from collections.abc import Sequence

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from robabc_jax.models.arrays import orthonormalise
from robabc_jax.models.design import RandomTerm

# Prior standard deviations, in those that one observation alone would leave.
_WIDTH = 10.0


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


def variance_priors(terms: Sequence[RandomTerm], noise: float, residual: float = 1.0) -> list[Distribution]:
    """Half-Cauchy on variances, as in the paper, scaled so that any effect could explain all ``noise``.

    ``residual`` is the unit of the residual variance.
    """
    shares = [share for term in terms for share in (orthonormalise(term.columns)[1] ** 2).sum(1)]
    return [dist.HalfCauchy(float(noise * share), validate_args=False) for share in (*shares, residual)]
