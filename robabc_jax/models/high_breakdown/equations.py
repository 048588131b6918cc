"""Σ ψ(zᵢ) xᵢ = 0 and Σ ρ(zᵢ) = (n − p) E ρ(Z), over the rows that the fit has not rejected."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.stats import norm

from robabc_jax.base.trees import pytree, static
from robabc_jax.core.parameters import Theta
from robabc_jax.models.high_breakdown.losses import Loss


@pytree
class RegressionData:
    fixed: Any  # (n, p), standardised
    present: Any  # 0 in a padded row
    kept: Any  # 0 in a padded or a rejected row
    correction: Any
    c1: Any
    c2: Any
    loss: Loss = static()


def _mean_and_sd(theta: Theta, data: RegressionData) -> tuple[Array, Array]:
    return data.fixed @ theta["fixed"], jnp.sqrt(theta["variances"][0])


def _scores(theta: Theta, y: Array, data: RegressionData) -> tuple[Array, Array]:
    mean, sd = _mean_and_sd(theta, data)
    z = jnp.where(data.kept > 0, y - mean, 0) / sd
    return data.loss.psi(z, data.c1), data.loss.rho(z, data.c2)


def estimating_function(theta: Theta, y: Array, data: RegressionData) -> Array:
    location, scale = _scores(theta, y, data)
    return jnp.append(location @ data.fixed, scale.sum())


def correction(theta: Theta, data: RegressionData) -> Array:
    return data.correction


def contributions(theta: Theta, y: Array, data: RegressionData) -> Array:
    location, scale = _scores(theta, y, data)
    shares = data.kept[:, None] / data.kept.sum()
    return jnp.column_stack([location[:, None] * data.fixed, scale]) - shares * data.correction


def simulate(theta: Theta, noise: Array, data: RegressionData) -> Array:
    mean, sd = _mean_and_sd(theta, data)
    return mean + sd * noise


def log_likelihood(theta: Theta, y: Array, data: RegressionData) -> Array:
    return norm.logpdf(y, *_mean_and_sd(theta, data)) @ data.present
