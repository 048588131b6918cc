"""Weighted draws that need no chain, so that any number of them can be made at once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import as_key, take
from robabc_jax.samplers.engine.kernel import Kernel
from robabc_jax.samplers.engine.loop import Advanced, totals_of


class Stretch(NamedTuple):
    """Some of the steps of one fit's round. A step's draws depend on the key and its number alone."""

    fit: Any  # which of the stacked targets
    key_data: Any  # (2,)
    tuning: Any  # the kernel's
    first: Any
    steps: Any

    def idle(self) -> "Stretch":
        return self._replace(steps=0 * self.steps)


@dataclass(frozen=True)
class Independent:
    """``(stacked targets, stretch) -> Advanced`` with no state, and draws ``(steps, k, width)``."""

    kernel: Kernel
    width: int
    steps_limit: int

    def __call__(self, targets: Any, stretch: Stretch) -> Advanced:
        target, key = take(jax.tree.map(jnp.asarray, targets), stretch.fit), as_key(stretch.key_data)
        step, shapes = self.kernel.build(target), jax.eval_shape(lambda: self.kernel.init(target, self.width))

        def draw(i: Any) -> tuple[Array, Array]:
            blank = jax.tree.map(jnp.zeros_like, shapes)
            state, info = step(jax.random.fold_in(key, stretch.first + i), blank, stretch.tuning)
            return self.kernel.observe(target, state), totals_of(info, True)

        if self.steps_limit == 1:  # An accelerator would wait for the host at each pass of a loop.
            observed, totals = draw(0)
            return Advanced(None, observed[None], *totals)

        def add(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            observed, totals = draw(i)
            return carry[0].at[i].set(observed), carry[1] + totals

        kept = jax.eval_shape(self.kernel.observe, target, shapes)
        empty = jnp.zeros((self.steps_limit, *kept.shape), kept.dtype)
        draws, totals = lax.fori_loop(0, stretch.steps, add, (empty, jnp.zeros(2)))
        return Advanced(None, draws, *totals)


def cut(steps: int, most: int, workers: int) -> np.ndarray:
    """The edges of stretches of at most ``most`` steps, which keep so many workers equally busy."""
    count = min(steps, -(-steps // (most * workers)) * workers)
    return (np.arange(count + 1) * steps // count).astype(np.int32)
