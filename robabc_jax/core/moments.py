"""The sensitivity H and the variability J, by batched simulation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.base.trees import fewest_lanes
from robabc_jax.core.summary import Summary

# Numbers simulated at once: enough to fill vector units, few enough to stay in cache.
_BLOCK = 2**15
_TUNING_ROUNDS = 24
_TUNING_SAMPLES = 128
_FEW_SAMPLES, _FEW_ROWS = 8, 200_000


class Moments(NamedTuple):
    sensitivity: Array  # H, as the slope of E_θ Σψ(Y; θ̃): −E ∂Ψ/∂θ for an unbiased Ψ
    variability: Array  # J, as a covariance
    mean: Array  # of Σψ


def _simulate(
    summary: Summary, position: Array, key: Array, samples: int, measure: Callable[..., Any]
) -> Any:
    """Apply ``measure(positions, noise)`` to blocks of samples, and stack what it returns."""
    lanes = min(samples, max(fewest_lanes(summary, summary.noise_size), _BLOCK // summary.noise_size))
    positions = jnp.broadcast_to(position[:, None], (position.size, lanes))

    def block(key: Array) -> Any:
        normals = jax.random.normal(key, (summary.noise_size, lanes), position.dtype)
        return measure(positions, summary.prepare(normals))

    return lax.map(block, jax.random.split(key, -(-samples // lanes)))


def _moments(values: Array, slopes: Array) -> Moments:
    flat = jnp.moveaxis(values, 1, 0).reshape(values.shape[1], -1)
    centred = flat - flat.mean(1, keepdims=True)
    return Moments(slopes.mean(0), centred @ centred.T / (flat.shape[1] - 1), flat.mean(1))


def by_autodiff(summary: Summary, position: Array, key: Array, samples: int) -> Moments:
    """Right only where the summary is continuous in θ for fixed noise."""

    def measure(positions: Array, noise: Any) -> tuple[Array, Array]:
        value, slope = summary.value_and_slope(positions, noise)
        return value, slope.mean(-1)

    return _moments(*_simulate(summary, position, key, samples, measure))


def by_differences(summary: Summary, position: Array, key: Array, samples: int, steps: Array) -> Moments:
    """From central differences of the simulated mean, so step-like ψ and discrete data do no harm."""

    def measure(positions: Array, noise: Any) -> tuple[Array, Array]:
        shifts = jnp.concatenate([jnp.zeros_like(steps)[None], jnp.diag(steps), -jnp.diag(steps)])
        values = lax.map(lambda shift: summary.value(positions + shift[:, None], noise), shifts)
        up, down = jnp.split(values[1:], 2)
        return values[0], (up - down).mean(-1).T / (2 * steps)

    return _moments(*_simulate(summary, position, key, samples, measure))


def with_few_slopes(summary: Summary, position: Array, key: Array, samples: int) -> Moments:
    """For a continuous summary of standardised positions. H varies far less between samples than J needs."""

    def measure(positions: Array, noise: Any) -> Array:
        return summary.value(positions, noise)

    steps = jnp.full_like(position, jnp.finfo(position.dtype).eps ** 0.4)
    few = by_differences(summary, position, key, max(_FEW_SAMPLES, _FEW_ROWS // summary.noise_size), steps)
    return _moments(_simulate(summary, position, key, samples, measure), few.sensitivity[None])


def better_steps(moments: Moments, steps: Array) -> Array:
    """Move each step towards the one that shifts the equations by half their standard deviation."""
    spread = jnp.sqrt(jnp.diag(moments.variability))[:, None]
    shift = jnp.max(jnp.abs(moments.sensitivity) * steps / jnp.where(spread > 0, spread, jnp.inf), axis=0)
    return steps * jnp.where(jnp.isfinite(shift), jnp.clip(0.5 / shift, 0.03, 10), 0.1)


def first_steps(position: Array) -> Array:
    return 0.01 * jnp.where(position == 0, 1, jnp.abs(position))


def difference_steps(summary: Summary, position: Array, key: Array) -> Array:
    """Steps for ``by_differences``, whatever the units of the parameters."""

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, steps, _ = carry
        better = better_steps(by_differences(summary, position, key, _TUNING_SAMPLES, steps), steps)
        return count + 1, better, jnp.max(jnp.abs(jnp.log(better / steps))) < 0.3

    start = jnp.array(0), first_steps(position), jnp.array(False)
    return lax.while_loop(lambda carry: (carry[0] < _TUNING_ROUNDS) & ~carry[2], improve, start)[1]
