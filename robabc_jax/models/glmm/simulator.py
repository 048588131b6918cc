"""Counts from normal noise. The random effects are part of that noise, and no parameters."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.core import linalg
from robabc_jax.models.count_quantiles import gamma_parts, unit_gamma
from robabc_jax.models.glm.counts import LARGEST_PREDICTOR
from robabc_jax.models.glmm.data import MixedData, count_effects


class Noise(NamedTuple):
    rows: Array  # (n, lanes) normal; logistic for binary rows
    gammas: Array | None  # (3, n, lanes), for a negative binomial
    effects: list[Array]


def noise_size(data: MixedData) -> int:
    return len(data.base) * (1 if data.dispersion is None else 4) + count_effects(data)


def prepare(data: MixedData, normals: Array) -> Noise:
    edge = len(normals) - count_effects(data)
    rows = normals[:edge].reshape(-1, len(data.base), normals.shape[1])
    first = rows[0]
    if data.binary:
        tail = lax.erfc(jnp.abs(first) * 0.5**0.5) / 2
        first = jnp.sign(first) * jnp.log((1 - tail) / tail)
    return Noise(
        first, None if data.dispersion is None else gamma_parts(rows[1:]), data.split(normals[edge:])
    )


def sample(data: MixedData, positions: Array, noise: Noise) -> Array:
    """``(n, lanes)``. For fixed noise, each count rises with its own mean."""
    size = data.fixed.shape[1]
    predictor = data.base[:, None] + data.fixed @ positions[:size]
    for factor, root, normals in zip(data.factors, data.roots(positions[size:]), noise.effects, strict=True):
        predictor += factor.expand(linalg.apply(root, normals))
    if data.binary:
        return (predictor + noise.rows > 0).astype(predictor.dtype)
    counts = data.counts(predictor, None)
    if noise.gammas is not None:
        rate = counts.rate * unit_gamma(data.dispersion * jnp.maximum(positions[-1], 0), noise.gammas)
        counts = counts._replace(rate=jnp.clip(rate, 1e-30, jnp.exp(LARGEST_PREDICTOR)))
    return counts.simulate(noise.rows)
