"""A linear model's screenings: after each sweep, the response with a clean draw in place of each outlier."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import pytree, take
from robabc_jax.core import linalg
from robabc_jax.core.screening import Drawing, Screen
from robabc_jax.jit.streams import Stream
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.effects.columns import Columns
from robabc_jax.models.linear.screen.sweeps import Plan, State, sweep


@pytree
class Completing(Drawing):
    plan: Plan
    replaced: tuple[Any, ...]  # marks the units of each kind that a screening may set aside
    moved: Any  # (n, 1) marks the rows whose covariates are changed
    changes: Any  # (n, p) of those
    order: Any  # the place of each of the engine's rows among the chains'
    # The engine sees (y − origin) × factor, which is 0 in its padding.
    origin: Any
    factor: Any

    def step(self, state: State, step: Array, stream: Stream) -> tuple[State, Array]:
        state, plan = sweep(self.plan, state, step, stream).state, self.plan
        rows, *levels = ((a.labels > 0) & b for a, b in zip(state.allocations, self.replaced, strict=True))
        fresh = state.fitted + state.sigma * stream.normal(*rows.shape)
        y = jnp.where(rows | self.moved, fresh, plan.y) + self.changes @ state.coefficients
        # Each branch saves work, and keeps XLA from fusing the draws into a gather, where none is vectorised.
        for factor, own, out in zip(plan.factors, state.groups, levels, strict=True):
            if factor.judged:
                fresh = linalg.apply(linalg.cholesky(own.covariance), stream.normal(*own.effects.shape))
                moves = jnp.where(out[:, None], fresh - own.effects, 0)
                y = lax.cond(out.any(), _moved, lambda y, *_: y, y, factor.columns, moves)

        def for_engine() -> Array:
            return (y.at[self.order].get(mode="promise_in_bounds") - self.origin) * self.factor

        return state, lax.cond(step > 0, for_engine, lambda: jnp.zeros((len(self.order), y.shape[1])))


def _moved(y: Array, columns: Columns, effects: Array) -> Array:
    return y + columns.expand(effects)


@dataclass(frozen=True, eq=False)
class SweptScreen(Screen):
    """Chains that have been read."""

    drawing: Completing
    state: State

    @property
    def chains(self) -> int:
        return self.state.sigma.shape[-1]

    @property
    def inputs(self) -> Any:
        return self.drawing, self.state

    def begin(self, chains: np.ndarray) -> State:
        return take(self.state, (..., chains))

    def for_engine(self, centre: np.ndarray, origin: np.ndarray, scale: float) -> "SweptScreen":
        """Which sees (y − origin) / scale, padded as its ``centre`` is."""
        arrays = self.drawing.order, origin[:, None], np.full((len(origin), 1), 1 / scale)
        order, origin, factor = (padded(each, len(centre)) for each in arrays)
        return replace(
            self, centre=centre, drawing=replace(self.drawing, order=order, origin=origin, factor=factor)
        )
