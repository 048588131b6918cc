"""The screen's chains, run from several starts until their means can be read.

θ̃ follows from those means and is a function of the data alone. So the chains take no seed from the user,
and run on the host whatever device samples.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import take
from robabc_jax.core.screening import FEWEST_LANES
from robabc_jax.jit.compiling import BRIEF, HOT_LOOP, INTERPRETED, Options, is_repeated, jitted
from robabc_jax.jit.hardware import on_the_host, untraced
from robabc_jax.jit.remembering import remembered
from robabc_jax.jit.streams import Stream, seed_of
from robabc_jax.jit.threads import cores, taking_turns
from robabc_jax.models.linear.screen.starts import Start
from robabc_jax.models.linear.screen.sweeps import Means, Opening, Plan, State, sweep
from robabc_jax.models.screen.balancing import sums

# Sweeps. Where rows were peeled, the fit must leave them during the opening, before they are judged.
_OPENING, _SETTLING, _COMPARING = 3, 8, 6
_BURN_IN = _OPENING + _SETTLING + _COMPARING
_READING, _MORE_READING, _MOST_READING = 12, 6, 60
# Of the mean number of outliers among n units, over √n. It moves a variance by about twice as many errors.
_COUNT_ERROR = 0.06
# In log density. A lane this far below the best start, or so many of its own sds, is in a false mode.
_FALSE_MODE, _FALSE_MODE_SDS = 8.0, 4.0
# Up to so much work in a lane, one fit is read by NumPy sooner than XLA would compile its program.
_INTERPRETED_WORK = 2**14


class Reading(NamedTuple):
    state: State  # after the last sweep
    means: Means  # with padding


class _Stretch(NamedTuple):
    """What some sweeps leave."""

    state: State
    heights: Any  # (comparing, lanes)
    totals: Means  # over the sweeps and the lanes, with a last axis of 1
    counts: Any  # (kinds of unit, lanes): of outliers, over the roots of all units, summed over the sweeps


def _advance(plan: Plan, state: State, scores: Array, seed: Array, steps: Array) -> _Stretch:
    """``steps`` are the first sweep, the one that follows sweep 0, and the end."""

    def iterate(carry: tuple[Array, State, Array, Means]) -> tuple[Array, State, Array, Means]:
        step, state, heights, totals = carry
        opening = Opening(scores, step == 0, (step > 0) & (step < _OPENING))
        state, chances, height = sweep(plan, state, step, Stream(seed, step), opening)
        heights = lax.cond(
            (step >= _BURN_IN - _COMPARING) & (step < _BURN_IN),
            lambda: jnp.concatenate([heights[1:], height()[None]]),
            lambda: heights,
        )
        totals = jax.tree.map(jnp.add, totals, Means.of(plan, state, chances))
        return jnp.where(step == 0, steps[1], step + 1), state, heights, totals

    nothing = jax.tree.map(jnp.zeros_like, Means.of(plan, state, [each.labels for each in state.allocations]))
    start = steps[0], state, jnp.zeros((_COMPARING, scores.shape[1])), nothing
    _, state, heights, totals = lax.while_loop(lambda carry: carry[0] < steps[2], iterate, start)
    counts = [sums(a) * lax.rsqrt(sums(b.present)) for a, b in zip(totals.chances, plan.units, strict=True)]
    return _Stretch(
        state, heights, jax.tree.map(lambda each: each.sum(-1, keepdims=True), totals), jnp.stack(counts)
    )


def read(start: Start, work: float) -> Reading:
    """Burn in, abandon false modes, and average. ``work`` is that of a sweep in one lane."""
    if is_repeated():
        return _read(start, HOT_LOOP)
    options = {**BRIEF, **INTERPRETED} if work <= _INTERPRETED_WORK else HOT_LOOP
    return remembered((_read, start), lambda: untraced(partial(_read, start, options)))


def _read(start: Start, options: Options) -> Reading:
    plan, state, scores, origins = start
    lanes, second = len(origins), 1 if origins.min() < 0 else _OPENING

    @taking_turns(False)
    def advance(state: State, first: int, last: int) -> _Stretch:
        def of_block(block: int, own: Any) -> _Stretch:
            with on_the_host(True):
                steps = np.array([first, second, last], np.int32)
                return jax.tree.map(np.asarray, jitted(_advance, options)(plan, *own, seed_of(block), steps))

        if lanes >= FEWEST_LANES:
            return of_block(0, (state, scores))
        with ThreadPoolExecutor(min(cores(), lanes)) as threads:
            blocks = (take((state, scores), (..., [lane])) for lane in range(lanes))
            return jax.tree.map(
                lambda *each: np.concatenate(each, -1), *threads.map(of_block, range(lanes), blocks)
            )

    burnt = advance(state, 0, _BURN_IN)
    state = take(burnt.state, (..., _sound_lanes(burnt.heights, origins)))
    state, _, totals, counts = advance(state, _BURN_IN, _BURN_IN + (done := _READING))
    while done < _MOST_READING and (counts.std(1, ddof=1) / done / lanes**0.5).max() >= _COUNT_ERROR:
        more = advance(state, _BURN_IN + done, _BURN_IN + (done := done + _MORE_READING))
        state, totals, counts = more.state, jax.tree.map(np.add, totals, more.totals), counts + more.counts
    means = jax.tree.map(lambda each: each.sum(-1) / (done * lanes), totals)
    if not np.isfinite(means.fitted).all():
        raise np.linalg.LinAlgError("the screen's equations are singular")
    return Reading(state, means)


def _sound_lanes(heights: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Each lane itself, or a sound one in its place, from log densities ``(sweeps, lanes)``."""
    heights = np.nan_to_num(heights, nan=-1e150, neginf=-1e150)
    means = heights.mean(0)
    best = max(np.median(means[origins == origin]) for origin in set(origins.tolist()))
    margin = max(_FALSE_MODE, _FALSE_MODE_SDS * heights[:, means >= best].std(0).mean())
    sound = means >= best - margin
    lanes = np.arange(len(means))
    lanes[~sound] = np.resize(lanes[sound], (~sound).sum())
    return lanes
