"""Weak default priors that follow a robust location and scale of the data."""

from collections.abc import Sequence

import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from robabc_jax.core.psi import huber_second_moment
from robabc_jax.models.design import Design, RandomTerm
from robabc_jax.models.linear.guard import RoughFit
from robabc_jax.models.linear.structure import orthonormalise

# Prior standard deviations, in those that one observation alone would leave.
_WIDTH = 10.0


def huber_variance(residuals: np.ndarray, c2: float) -> float:
    """The variance that Huber's scale equation finds. It breaks down sooner than the rough fit does, and
    a prior that did not widen with it would no longer be weak.
    """
    squares = np.sort(residuals**2)
    if np.isinf(c2):
        return float(squares.mean())
    # With the j smallest unclipped the equation is linear; the right j is the last whose own square is.
    room = len(squares) * huber_second_moment(c2) - c2**2 * np.arange(len(squares))[::-1]
    variances = np.cumsum(squares)[room > 0] / room[room > 0]
    return float(variances[np.flatnonzero(squares[room > 0] <= c2**2 * variances)[-1]])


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


def variance_priors(terms: Sequence[RandomTerm], noise: float) -> list[Distribution]:
    """Half-Cauchy on variances, as in the paper, scaled so that any effect could explain all ``noise``."""
    shares = [share for term in terms for share in (orthonormalise(term.columns)[1] ** 2).sum(1)]
    return [dist.HalfCauchy(float(noise * share), validate_args=False) for share in (*shares, 1.0)]


def mixed_priors(
    design: Design, rough: RoughFit, fitted: np.ndarray, y: np.ndarray, leverage: np.ndarray | None, c2: float
) -> tuple[list[Distribution], list[Distribution]]:
    """Of the coefficients and of the variances. ``y`` is the response that the equations will see."""
    bulk = rough.residual_variance + sum(variances.sum() for variances in rough.variances)
    noise, level = max(bulk, huber_variance(y - fitted, c2)), float(np.median(rough.guarded))
    return coefficient_priors(design.fixed, level, fitted, noise, leverage), variance_priors(
        design.random, noise
    )
