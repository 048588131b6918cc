"""NUTS on a model's ``Remainder``, with a new screening before each step."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from robabc_jax.base.trees import take
from robabc_jax.core.remainder import Chain, Remainder, Screening
from robabc_jax.jit.compiling import jitted
from robabc_jax.samplers.engine.kernel import Info, Kernel, Step


def _in_a_lane(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], tree)


@partial(jitted, static=(0,))
def _init(screening: Screening, remainder: Remainder) -> Chain:
    return _in_a_lane(screening.start(remainder, remainder.points[-1]))


@dataclass(frozen=True)
class ScreeningNuts(Kernel):
    """A block is one chain, because trees of different depths gain nothing from sharing it."""

    screening: Screening
    size: int  # of a position

    def init(self, target: Remainder, lanes: int) -> Chain:
        return _init(self.screening, target)

    def build(self, target: Remainder) -> Step:
        def step(key: Array, state: Chain, tuning: Any) -> tuple[Chain, Info]:
            state = _in_a_lane(self.screening.step(target, take(state, (..., 0)), key))
            nuts = state.nuts
            return state, Info(nuts.accept_prob, jnp.ones_like(nuts.diverging), nuts.diverging)

        return step

    def observe(self, target: Remainder, state: Chain) -> Array:
        return target.point(state.nuts.z[:, 0])[: self.size, None]
