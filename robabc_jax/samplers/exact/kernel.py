"""The exact sampler: draw the noise, solve for the θ that reproduces θ̃, and weight the root."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core.estimation import Target
from robabc_jax.jit.compiling import BRIEF, HOT_LOOP, Options
from robabc_jax.jit.noise import standard_normals
from robabc_jax.samplers.engine.kernel import Info, Kept, Kernel, Step, log_uniform, metropolis, tiled
from robabc_jax.samplers.engine.resampling import weighted_ess
from robabc_jax.samplers.exact.proposal import LOST, lost, propose, renewed


class Tuning(NamedTuple):
    rho: Any
    # If 1, ρ is 0 and there is no Markov chain: every root is kept with its weight, and the draws are
    # resampled from them all.
    weighted: Any
    bandwidth: Any


class State(NamedTuple):
    normals: Array  # (noise, lanes) u; with a bandwidth ξ; with a screen, the normal that picks its goal
    position: Array  # (d, lanes)
    log_weight: Array  # (lanes,)


@dataclass(frozen=True)
class Exact(Kernel):
    """Samples π(θ | θ̃); with ``smoothed``, the paper's ABC posterior."""

    smoothed: bool = False
    brief: bool = False  # the run is far shorter than its compilation

    @property
    def options(self) -> Options:  # type: ignore[override]
        return BRIEF if self.brief else HOT_LOOP

    def _normals(self, target: Target) -> int:
        return target.summary.noise_size + self.smoothed * target.parameters.size + target.picks

    def init(self, target: Target, lanes: int) -> State:
        dtype = target.position.dtype
        normals, nothing = (
            np.zeros((self._normals(target), lanes), dtype),
            np.full(lanes, -np.inf, dtype),
        )
        return State(normals, tiled(target.position, lanes), nothing)  # type: ignore[arg-type]

    def build(self, target: Target) -> Step:
        size = self._normals(target)

        def step(key: Array, state: State, tuning: Tuning) -> tuple[State, Info]:
            chex.assert_shape(state.normals, (size, None))
            weighted = tuning.weighted > 0
            fresh = standard_normals(
                key, (size + target.picks + 2, state.normals.shape[1]), state.normals.dtype
            )

            normals = renewed(target, state.normals, fresh, state.log_weight, tuning.rho, searching=~weighted)
            bandwidth = tuning.bandwidth if self.smoothed else None
            _, root, log_jacobian = propose(target, normals, bandwidth, brief=self.brief)
            log_weight = target.parameters.log_prior(root.position) + log_jacobian
            usable = root.converged & (log_weight < jnp.inf)
            inside = usable & (log_weight > LOST)

            # Any root of positive weight beats any other. Until it has one, a chain works towards θ̃.
            away = (((root.position - target.position[:, None]) / target.errors[:, None]) ** 2).sum(0)
            log_weight = jnp.where(inside, log_weight, lost(jnp.where(usable, away, jnp.inf)))
            proposal = State(normals, jnp.where(inside, root.position, state.position), log_weight)
            log_ratio, failed = log_weight - state.log_weight, ~usable & ~root.outside
            log_ratio = jnp.where(weighted, jnp.inf, log_ratio)
            state, info = metropolis(log_ratio, log_uniform(fresh[-2:]), proposal, state, failed)
            return state, info._replace(
                probability=info.probability * inside, accepted=info.accepted & inside
            )

        return step

    def observe(self, target: Target, state: State) -> Array:
        return jnp.concatenate([state.position, state.log_weight[None]])

    def is_independent(self, tuning: Tuning) -> bool:
        return bool(tuning.weighted)

    def finish(self, observed: np.ndarray, tuning: Tuning) -> Kept:
        positions, log_weights = observed[..., :-1], observed[..., -1]
        return Kept(positions, weighted_ess(log_weights), log_weights) if tuning.weighted else Kept(positions)
