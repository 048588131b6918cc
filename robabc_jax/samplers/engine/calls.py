"""The compiled calls behind one round of some fits: their work cut into items, and the results joined."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import jax
import numpy as np

from robabc_jax.base.trees import on_host, seed_key, take
from robabc_jax.jit.workers import Function, Workers
from robabc_jax.samplers.engine.independent import Independent, Stretch, cut
from robabc_jax.samplers.engine.kernel import Kernel, Round
from robabc_jax.samplers.engine.loop import Advance, Advanced, Block
from robabc_jax.samplers.engine.shapes import Shape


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
        for independent in (True, False):
            if alike := [each for each in orders if self._is_independent(each) == independent]:
                items = list(map(self._items, alike))
                done = self.workers.map(*self._call(items), self.kernel.options)
                edges = pairwise(np.cumsum([0, *(len(own.fit) for own in items)]))
                for order, own, (low, high) in zip(alike, items, edges, strict=True):
                    made[order.fit] = self._joined(order, own, take(done, slice(low, high)))
        return made

    def prepare(self, order: Order) -> None:
        """Start to compile what this order needs."""
        self.workers.prepare(*self._call([self._items(order)])[:3], self.kernel.options)

    def _is_independent(self, order: Order) -> bool:
        return self.kernel.is_independent(order.round.tuning)

    def _items(self, order: Order) -> Block | Stretch:
        shape = self.shape
        if self._is_independent(order):
            sharing = self.workers.count if self.workers.width is None else 1
            edges = cut(-(-order.round.draws * shape.chains // shape.width), shape.steps, sharing)
            common = self._repeated((order.fit, seed_key(*order.stream), order.round.tuning), len(edges) - 1)
            return Stretch._make([*common, edges[:-1], np.diff(edges)])
        keys = np.array([seed_key(*order.stream, block) for block in range(shape.blocks)])
        fit, tuning, draws, thin = self._repeated((order.fit, *order.round), shape.blocks)
        return Block(fit, order.states, keys, tuning, draws, thin)

    def _joined(self, order: Order, items: Block | Stretch, done: Advanced) -> Made:
        chains, count = self.shape.chains, order.round.draws
        if isinstance(items, Stretch):
            flat = done.draws[np.arange(self.shape.steps) < items.steps[:, None]].transpose(1, 0, 2)
            flat = flat.reshape(len(flat), -1)
            draws = flat[:, : flat.shape[1] // chains * chains].reshape(len(flat), chains, -1)
            return Made(order.states, draws.transpose(1, 2, 0), flat.shape[1], *_sums(done))
        draws = done.draws[:, :count].transpose(2, 0, 3, 1).reshape(-1, chains, count)
        return Made(done.state, draws.transpose(1, 2, 0), count * order.round.thin * chains, *_sums(done))

    def _repeated(self, values: tuple[Any, ...], count: int) -> Any:
        def repeated(leaf: np.ndarray) -> np.ndarray:
            return leaf.astype(np.int32 if leaf.dtype.kind == "i" else leaf.dtype)[None].repeat(count, 0)

        return jax.tree.map(repeated, on_host(values, self._dtype))

    def _call(self, each: Sequence[Block | Stretch]) -> tuple[Function, Any, Any, Callable[[Any], Any]]:
        """The arguments of ``Workers.map``."""
        items, shape = jax.tree.map(lambda *leaves: np.concatenate(leaves), *each), self.shape
        function: Function = Advance(self.kernel, shape.ahead)
        if isinstance(items, Stretch):
            function = Independent(self.kernel, shape.width, shape.steps)
        if self._shared is not None:
            return function, self._shared, items, type(items).idle
        carried = take(self.targets, items.fit[:, None]), items._replace(fit=0 * items.fit)
        return Carrying(function), None, carried, lambda own: (own[0], own[1].idle())


def _sums(done: Advanced) -> tuple[float, float]:
    return float(done.accepted.sum(dtype=float)), float(done.failed.sum(dtype=float))
