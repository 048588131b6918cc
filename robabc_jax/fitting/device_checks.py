"""Resampling, ESS and R-hat on an accelerator, for many fits at once.

They are those of ``samplers.resampling`` and ``results.diagnostics``, in float32. Draws are padded to a power
of two, so that a growing run compiles few programs.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from robabc_jax.base.trees import stack, take
from robabc_jax.jit.workers import Function, Workers
from robabc_jax.results.diagnostics import MIN_DRAWS

# Weights are counted in whole units of this total, so that their running sum is exact and never falls.
_UNITS = 2**30


class Padded(NamedTuple):
    values: Any  # the last axis is padded
    length: Any

    @classmethod
    def of(cls, values: np.ndarray, filling: float) -> "Padded":
        length = values.shape[-1]
        spare = [(0, 0)] * (values.ndim - 1) + [(0, max(1 << (length - 1).bit_length(), MIN_DRAWS) - length)]
        return cls(np.pad(values.astype(np.float32), spare, constant_values=filling), np.int32(length))


def choose_draws(workers: Workers, log_weights: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each fit, the flat indices of its resampled draws."""
    items = [Padded.of(np.maximum(each.ravel() - each.max(), -1e3), -np.inf) for each in log_weights]
    return [found[: item.length] for item, found in zip(items, _each(workers, _choose, items), strict=True)]


def diagnose_draws(workers: Workers, draws: Sequence[np.ndarray]) -> list[tuple[np.ndarray, np.ndarray]]:
    """ESS and R-hat for each fit's ``(chain, draw, k)``."""
    items = []
    for values in (column for each in draws for column in np.moveaxis(each, 2, 0)):
        half = values.shape[1] // 2
        with np.errstate(all="ignore"):  # Ranks do not depend on the units, and float32 does.
            split = np.concatenate([values[:, :half], values[:, values.shape[1] - half :]]) - values[0, 0]
            items.append(Padded.of(np.ldexp(split, -np.frexp(np.abs(split).max(initial=0))[1]), np.inf))
    found = np.array(_each(workers, _diagnose, items), float)
    return [
        (own[:, 0], own[:, 1]) for own in np.split(found, np.cumsum([each.shape[2] for each in draws])[:-1])
    ]


def _each(workers: Workers, function: Function, items: Sequence[Padded]) -> list[Any]:
    places, found = defaultdict(list), dict[int, Any]()
    for place, item in enumerate(items):
        places[item.values.shape].append(place)
    for alike in places.values():
        done = workers.map(function, None, stack([items[place] for place in alike]))
        found |= {place: take(done, row) for row, place in enumerate(alike)}
    return [found[place] for place in range(len(items))]


def _choose(_: None, item: Padded) -> Array:
    weights = jnp.exp(item.values)
    reach = jnp.cumsum(jnp.round(weights * (_UNITS / weights.sum())).astype(jnp.int32))
    marks = (jnp.arange(len(weights), dtype=jnp.float32) + 0.5) * (reach[-1] / item.length)
    return jnp.searchsorted(reach, jnp.minimum(marks.astype(jnp.int32), reach[-1] - 1), side="right")


def _diagnose(_: None, item: Padded) -> Array:
    """For ``(half chain, draw)`` of one quantity."""
    (chains, room), draws = item.values.shape, item.length.astype(jnp.float32)
    real, size, count = jnp.arange(room) < item.length, chains * draws, chains * item.length

    def scored(values: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The median; the normal scores less their chains' means; those means; W; and var⁺."""
        ordered = jnp.sort(values.ravel())
        below, up_to = (jnp.searchsorted(ordered, values, side=side) for side in ("left", "right"))
        rank = (below + up_to + 1).astype(jnp.float32) / 2
        lower = ndtri((jnp.minimum(rank, size + 1 - rank) - 0.375) / (size + 0.25))
        z = jnp.where(real, jnp.where(2 * rank > size + 1, -lower, lower), 0)
        means = z.sum(1) / draws
        z = jnp.where(real, z - means[:, None], 0)
        biased, median = (z**2).sum() / size, (ordered[(count - 1) // 2] + ordered[count // 2]) / 2
        return median, z, means, biased * draws / (draws - 1), biased + means.var(ddof=1)

    median, z, means, within, pooled = scored(item.values)
    within_folded, pooled_folded = scored(jnp.abs(item.values - median))[3:]
    ratio = jnp.maximum(pooled / within, jnp.where(within_folded > 1e-8, pooled_folded / within_folded, 0))

    covariances = jnp.fft.irfft((jnp.abs(jnp.fft.rfft(z, 2 * room)) ** 2).mean(0))[:room] / draws
    rho = jnp.where(jnp.arange(room) == 0, 1, (covariances + pooled - within) / pooled)
    pairs, place, last = rho[::2] + rho[1::2], jnp.arange(room // 2), jnp.maximum((item.length - 3) // 2, 0)
    ending = (pairs <= 0) & (place <= last)
    stop = jnp.where(ending.any(), ending.argmax(), last)
    time = 2 * jnp.where(place < stop, lax.cummin(pairs), 0).sum() - 1
    unended = jnp.maximum(time + rho[2 * stop], draws * means.var(ddof=1) / pooled)
    time = jnp.maximum(
        jnp.where(ending.any(), time + jnp.maximum(rho[2 * stop], 0), unended), 1 / jnp.log10(size)
    )
    moves = (real & (item.values != item.values[:, :1])).any()
    usable = moves & (jnp.isfinite(item.values) | ~real).all() & (2 * item.length >= MIN_DRAWS)
    return jnp.where(usable, jnp.stack([size / time, jnp.sqrt(ratio)]), jnp.array([0, jnp.inf]))
