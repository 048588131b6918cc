"""Screenings drawn and summarised on the devices, for many fits at once."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import on_host, stack, take
from robabc_jax.core.estimation import Target
from robabc_jax.core.parameters import Parameters
from robabc_jax.core.problem import Problem
from robabc_jax.core.screening import FEWEST_LANES, Drawing, Screen
from robabc_jax.core.summary import Summary
from robabc_jax.jit.compiling import Options
from robabc_jax.jit.streams import Stream, seed_of
from robabc_jax.jit.workers import Workers
from robabc_jax.samplers.engine.shapes import power_of_two

# Numbers that a block touches in one sweep, so that they stay in a CPU's cache; and in one call, after which
# the bar moves and a checkpoint may be written.
_SWEEP_WORK, _CALL_WORK = 2**14, 2**23
_MOST_LANES, _MOST_SWEEPS = 32, 128
# Of a single fit, for as many cores or devices.
_BLOCKS, _WIDE_BLOCKS = 2, 8


class _Fit(NamedTuple):
    drawing: Drawing
    problem: Problem
    summary: Summary
    position: Any


class _Block(NamedTuple):
    fit: _Fit | None  # None if all blocks share it
    state: Any
    seed: Any
    first: Any
    count: Any

    def idle(self) -> "_Block":
        return self._replace(count=0 * self.count)


@dataclass(frozen=True)
class _Summarise:
    """``(fit, block) -> (state, summaries)``, which are ``(sweeps, d, lanes)`` and filled from the start."""

    sweeps: int
    lanes: int

    def __call__(self, shared: _Fit | None, block: _Block) -> tuple[Any, Array]:
        drawing, problem, summary, position = block.fit or shared  # type: ignore[misc]

        def iterate(index: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            step = block.first + index
            state, responses = drawing.step(
                carry[0], index if drawing.supplied else step, Stream(block.seed, step)
            )
            # The first sweep only parts the branches, so its turn goes to the response that stands for all.
            responses = jnp.where(step == 0, problem.screening[:, None], responses)
            found = summary.of_responses(problem, position, responses)
            return state, lax.dynamic_update_index_in_dim(carry[1], found, index, 0)

        empty = jnp.zeros((self.sweeps, len(position), self.lanes))
        state, found = lax.fori_loop(0, block.count, iterate, (block.state, empty))
        return None if drawing.supplied else state, found


def _without_priors(node: Any) -> Any:
    return node.without_priors() if isinstance(node, Parameters) else node


class Screenings:
    """One fit's chains. Once burnt in they branch, since a wider sweep costs less for each screening."""

    def __init__(
        self,
        screen: Screen,
        problem: Problem,
        target: Target,
        stream: tuple[int, ...],
        *,
        alone: bool,
        wide: bool,
    ) -> None:
        lanes = power_of_two(min(_SWEEP_WORK / screen.work, _MOST_LANES))
        lanes = lanes if lanes >= FEWEST_LANES else 1
        blocks = max((_WIDE_BLOCKS if wide else _BLOCKS) if alone else 1, screen.chains // lanes)
        sweeps = power_of_two(min(_CALL_WORK / screen.work / lanes, screen.most_sweeps, _MOST_SWEEPS))
        self.screen, self.width, self.function = screen, blocks * lanes, _Summarise(sweeps, lanes)
        model = jax.tree.map(
            _without_priors, (problem, target.summary), is_leaf=lambda each: isinstance(each, Parameters)
        )
        arrays: Any = on_host((*model, target.position), np.float64)
        self.fit = _Fit(on_host(screen.drawing), *arrays)
        self.seeds = np.array([seed_of(*stream, block) for block in range(blocks)])
        chains = np.arange(self.width) * screen.chains // self.width
        self.states = stack([screen.begin(own) for own in chains.reshape(blocks, lanes)])
        self.summaries = np.zeros((self.width, 0, len(target.position)))

    @property
    def sweeps(self) -> int:
        """So far. The summaries of the first are all those of y + spread."""
        return self.summaries.shape[1]

    def blocks(self, count: int, shared: bool) -> _Block:
        fit = None if shared else jax.tree.map(lambda leaf: leaf[None].repeat(len(self.seeds), 0), self.fit)
        states = self.screen.supply(self.seeds, self.sweeps, count, self.function.sweeps, self.function.lanes)
        first, counts = (np.full(len(self.seeds), each, np.int32) for each in (self.sweeps, count))
        return _Block(fit, self.states if states is None else states, self.seeds, first, counts)

    def prepare(self, workers: Workers, options: Options) -> None:
        """Start to compile, for a single fit."""
        workers.prepare(self.function, self.fit, self.blocks(0, True), options)


def advance(orders: Sequence[tuple[Screenings, int]], workers: Workers, options: Options) -> None:
    """Fits of one shape, each towards so many sweeps. In a batch each block carries its fit."""
    first, shared = orders[0][0], workers.width is None
    counts = [min(wanted - own.sweeps, own.function.sweeps) for own, wanted in orders]
    blocks = [own.blocks(count, shared) for (own, _), count in zip(orders, counts, strict=True)]
    items = jax.tree.map(lambda *leaves: np.concatenate(leaves), *blocks)
    done = workers.map(
        first.function, workers.share(first.fit) if shared else None, items, _Block.idle, options
    )
    for place, ((own, _), count) in enumerate(zip(orders, counts, strict=True)):
        states, found = take(done, slice(place * len(own.seeds), (place + 1) * len(own.seeds)))
        found = found[:, :count].transpose(0, 3, 1, 2).reshape(own.width, count, -1)
        own.states, own.summaries = states, np.concatenate([own.summaries, found], 1)
