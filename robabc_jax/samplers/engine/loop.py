"""The compiled loop: advance one block of chains, thinning on the device."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.base.trees import as_key, take
from robabc_jax.samplers.engine.kernel import Info, Kernel, Step

# Draws of one chain from one call. The count and the thinning are arguments, so neither recompiles.
MOST_DRAWS = 128


class Block(NamedTuple):
    """Chains of one fit that advance together, and what they are to do."""

    fit: Any  # which of the stacked targets
    state: Any  # the kernel's, with lanes last
    key_data: Any  # (2,)
    tuning: Any  # the kernel's
    draws: Any  # how many to keep
    thin: Any  # steps for each

    def idle(self) -> "Block":
        return self._replace(draws=0 * self.draws)


class Advanced(NamedTuple):
    state: Any
    draws: Any  # (MOST_DRAWS, k, lanes), filled from the start
    accepted: Any  # acceptance probabilities, summed over steps and lanes
    failed: Any  # failures, likewise


def totals_of(info: Info, counted: Any) -> Array:
    """``accepted`` and ``failed`` side by side, so that one reduction serves both."""
    return jnp.where(counted, jnp.stack([info.probability, info.failed]), 0).sum(1)


def _one_by_one(step: Step, key: Array, state: Any, tuning: Any, steps: Array) -> tuple[Any, Array]:
    def iterate(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
        state, info = step(jax.random.fold_in(key, i), carry[0], tuning)
        return state, carry[1] + totals_of(info, True)

    return lax.fori_loop(0, steps, iterate, (state, jnp.zeros(2)))


def _looking_ahead(
    ahead: int, step: Step, key: Array, state: Any, tuning: Any, steps: Array
) -> tuple[Any, Array]:
    """The same chain as ``_one_by_one`` makes, for a kernel that seldom accepts.

    Until it accepts, a chain proposes from one state. So ``ahead`` proposals are made at once, and those
    after the first acceptance are thrown away. A few long chains then fill the vector units.
    """
    chains = jax.tree.leaves(state)[0].shape[-1]

    def iterate(carry: tuple[Array, Array, Any, Array]) -> tuple[Array, Array, Any, Array]:
        i, left, state, totals = carry
        copies = jax.tree.map(lambda leaf: jnp.repeat(leaf, ahead, -1), state)
        proposed, info = step(jax.random.fold_in(key, i), copies, tuning)
        turns = jnp.arange(1, ahead + 1, dtype=left.dtype)
        used = jnp.minimum(jnp.where(info.accepted.reshape(chains, ahead), turns, ahead).min(1), left)
        last = jnp.arange(chains) * ahead + jnp.maximum(used, 1) - 1
        state = jax.tree.map(lambda new, old: jnp.where(used > 0, new[..., last], old), proposed, state)
        return i + 1, left - used, state, totals + totals_of(info, (turns <= used[:, None]).ravel())

    start = jnp.zeros_like(steps), jnp.full(chains, steps), state, jnp.zeros(2)
    return lax.while_loop(lambda carry: jnp.any(carry[1] > 0), iterate, start)[2:]


@dataclass(frozen=True)
class Advance:
    """``(stacked targets, block) -> Advanced``, a pure function for one kernel."""

    kernel: Kernel
    ahead: int = 1

    def __call__(self, targets: Any, block: Block) -> Advanced:
        target, key = take(jax.tree.map(jnp.asarray, targets), block.fit), as_key(block.key_data)
        step = self.kernel.build(target)
        run = _one_by_one if self.ahead == 1 else partial(_looking_ahead, self.ahead)

        def draw(i: Array, carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            state, draws, totals = carry
            state, added = run(step, jax.random.fold_in(key, i), state, block.tuning, block.thin)
            return state, draws.at[i].set(self.kernel.observe(target, state)), totals + added

        kept = jax.eval_shape(self.kernel.observe, target, block.state)
        empty = jnp.zeros((MOST_DRAWS, *kept.shape), kept.dtype)
        state, draws, (accepted, failed) = lax.fori_loop(
            0, block.draws, draw, (block.state, empty, jnp.zeros(2))
        )
        return Advanced(state, draws, accepted, failed)
