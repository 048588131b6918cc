"""The compiled calls behind one round of some fits: their work cut into items, and the results joined."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from robabc_jax.core.trees import on_host, seed_key, take
from robabc_jax.samplers.independent import Independent, Stretch, cut
from robabc_jax.samplers.kernel import Kernel, Round
from robabc_jax.samplers.loop import Advance, Advanced, Block
from robabc_jax.samplers.shapes import Shape
from robabc_jax.samplers.workers import Function, Workers


class Order(NamedTuple):
    fit: int  # which of the stacked targets
    stream: tuple[int, ...]  # the integers that alone decide the random numbers
    states: Any  # blocks first
    round: Round


class Made(NamedTuple):
    states: Any
    draws: np.ndarray  # (chain, draw, k); independent ones may be more than were ordered
    steps: int  # over all chains
    accepted: float
    failed: float


@dataclass(frozen=True)
class Carrying:
    """For an item that carries its own target."""

    function: Function

    def __call__(self, _: None, item: tuple[Any, Any]) -> Advanced:
        return self.function(*item)


class Calls:
    def __init__(self, kernel: Kernel, shape: Shape, targets: Any, workers: Workers) -> None:
        self.kernel, self.shape, self.targets, self.workers = kernel, shape, targets, workers
        self._dtype = next(leaf.dtype for leaf in jax.tree.leaves(targets) if leaf.dtype.kind == "f")
        # Shared targets would make their number part of the compiled program, which a width rules out.
        self._shared = workers.share(targets) if workers.width is None else None

    def make(self, orders: Sequence[Order]) -> dict[int, Made]:
        """By fit."""
        made: dict[int, Made] = {}
        for independent, run in ((True, self._independent), (False, self._chains)):
            if alike := [
                each for each in orders if self.kernel.is_independent(each.round.tuning) == independent
            ]:
                made |= dict(zip((each.fit for each in alike), run(alike), strict=True))
        return made

    def _chains(self, orders: list[Order]) -> list[Made]:
        shape = self.shape

        def blocks(order: Order) -> Block:
            keys = np.array([seed_key(*order.stream, block) for block in range(shape.blocks)])
            fit, tuning, draws, thin = self._repeated((order.fit, *order.round), shape.blocks)
            return Block(fit, order.states, keys, tuning, draws, thin)

        def joined(order: Order, done: Advanced) -> Made:
            count = order.round.draws
            draws = done.draws[:, :count].transpose(2, 0, 3, 1).reshape(-1, shape.chains, count)
            return Made(
                done.state, draws.transpose(1, 2, 0), count * order.round.thin * shape.chains, *_sums(done)
            )

        return list(
            map(joined, orders, self._run(Advance(self.kernel, shape.ahead), list(map(blocks, orders))))
        )

    def _independent(self, orders: list[Order]) -> list[Made]:
        shape, sharing = self.shape, self.workers.count if self.workers.width is None else 1

        def stretches(order: Order) -> Stretch:
            edges = cut(-(-order.round.draws * shape.chains // shape.width), shape.steps, sharing)
            common = self._repeated((order.fit, seed_key(*order.stream), order.round.tuning), len(edges) - 1)
            return Stretch._make([*common, edges[:-1], np.diff(edges)])

        def joined(order: Order, items: Stretch, done: Advanced) -> Made:
            flat = done.draws[np.arange(shape.steps) < items.steps[:, None]].transpose(1, 0, 2)
            flat = flat.reshape(len(flat), -1)
            draws = flat[:, : flat.shape[1] // shape.chains * shape.chains].reshape(
                len(flat), shape.chains, -1
            )
            return Made(order.states, draws.transpose(1, 2, 0), flat.shape[1], *_sums(done))

        items = list(map(stretches, orders))
        return list(
            map(joined, orders, items, self._run(Independent(self.kernel, shape.width, shape.steps), items))
        )

    def _repeated(self, values: tuple[Any, ...], count: int) -> Any:
        def repeated(leaf: np.ndarray) -> np.ndarray:
            return leaf.astype(np.int32 if leaf.dtype.kind == "i" else leaf.dtype)[None].repeat(count, 0)

        return jax.tree.map(repeated, on_host(values, self._dtype))

    def _run(self, function: Function, each: Sequence[Block | Stretch]) -> list[Advanced]:
        items, options = jax.tree.map(lambda *leaves: np.concatenate(leaves), *each), self.kernel.options
        if self._shared is None:
            carried = take(self.targets, items.fit[:, None]), items._replace(fit=0 * items.fit)
            done = self.workers.map(
                Carrying(function), None, carried, lambda own: (own[0], own[1].idle()), options
            )
        else:
            done = self.workers.map(function, self._shared, items, type(items).idle, options)
        edges = np.cumsum([0, *(len(own.fit) for own in each)])
        return [take(done, slice(low, high)) for low, high in pairwise(edges)]


def _sums(done: Advanced) -> tuple[float, float]:
    return float(done.accepted.sum(dtype=float)), float(done.failed.sum(dtype=float))
