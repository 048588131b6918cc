"""Ψ = Σ wᵢ (ψ(rᵢ) − E ψ(rᵢ)) √Vᵢ xᵢ for a canonical link, with Pearson residuals r and variances V."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from robabc_jax.core.parameters import Theta
from robabc_jax.core.psi import huber
from robabc_jax.models.glm.counts import LARGEST_PREDICTOR, Counts


class CountData(NamedTuple):
    fixed: Any  # (n, p), standardised
    rate: Any  # at position 0. Multiplying it loses less of float32 than adding to its logarithm would.
    trials: Any
    weights: Any  # for leverage; 0 in a padded row
    c: Any


def _counts(theta: Theta, data: CountData) -> Counts:
    shift = jnp.clip(data.fixed @ theta["fixed"], -LARGEST_PREDICTOR, LARGEST_PREDICTOR)
    return Counts(data.rate * jnp.exp(shift), data.trials)


def instruments(counts: Counts, fixed: Any, weights: Any) -> Any:
    """wᵢ √Vᵢ xᵢ."""
    return (weights * counts.variance**0.5)[:, None] * fixed


def sensitivity(counts: Counts, fixed: Any, weights: Any, slopes: Any) -> Any:
    """H, from ``slopes`` = E ψ(r) r."""
    return instruments(counts, fixed, weights).T @ instruments(counts, fixed, slopes)


def estimating_function(theta: Theta, y: Array, data: CountData) -> Array:
    counts = _counts(theta, data)
    return huber(counts.residuals(y), data.c) @ instruments(counts, data.fixed, data.weights)


def correction(theta: Theta, data: CountData) -> Array:
    counts = _counts(theta, data)
    return counts.psi_moments(data.c).mean @ instruments(counts, data.fixed, data.weights)


def contributions(theta: Theta, y: Array, data: CountData) -> Array:
    counts = _counts(theta, data)
    centred = huber(counts.residuals(y), data.c) - counts.psi_moments(data.c).mean
    return centred[:, None] * instruments(counts, data.fixed, data.weights)


def moments(theta: Theta, data: CountData) -> tuple[Array, Array]:
    """H and J as Cantoni and Ronchetti give them. Their J centres ψ on average, not row by row."""
    counts = _counts(theta, data)
    expected, rows = counts.psi_moments(data.c), instruments(counts, data.fixed, data.weights)
    centre = expected.mean @ rows
    variability = (rows.T * expected.square) @ rows - jnp.outer(centre, centre) / (data.weights > 0).sum()
    return sensitivity(counts, data.fixed, data.weights, expected.slope), variability


def simulate(theta: Theta, noise: Array, data: CountData) -> Array:
    return _counts(theta, data).simulate(noise)


def log_likelihood(theta: Theta, y: Array, data: CountData) -> Array:
    """Less its value at position 0, row by row, so that large counts do not swamp the sum."""
    ratios = _counts(theta, data).log_kernel(y) - Counts(data.rate, data.trials).log_kernel(y)
    return jnp.where(data.weights > 0, ratios, 0).sum()
