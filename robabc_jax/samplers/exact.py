"""The exact sampler: draw the noise, solve for the θ that reproduces θ̃, and weight the root."""

from dataclasses import dataclass
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core.estimation import Target
from robabc_jax.core.noise import standard_normals
from robabc_jax.samplers.kernel import Info, Kernel, Step, log_uniform, metropolis, tiled
from robabc_jax.samplers.resampling import resample, weighted_ess
from robabc_jax.samplers.roots import precondition, solve_lanes

# Log weights below this mark a chain that has found no root inside the prior's support yet.
_LOST = -1e30
_SEARCHING_RHO = 0.95


class State(NamedTuple):
    normals: Array  # u, and with a bandwidth ξ after it
    position: Array
    log_weight: Array


@dataclass(frozen=True)
class Exact(Kernel):
    """Samples π(θ | θ̃); with ``smoothed``, the paper's ABC posterior.

    The tuning is ``[ρ, weighted, h]``. Where ``weighted`` is 1, ρ is 0 and there is no Markov chain: every
    root is kept with its weight, and the draws are resampled from them all.
    """

    smoothed: bool = False

    def _normals(self, target: Target) -> int:
        return target.summary.noise_size + self.smoothed * target.parameters.size

    def init(self, target: Target, lanes: int) -> State:
        dtype = target.position.dtype
        normals, nothing = np.zeros((self._normals(target), lanes), dtype), np.full(lanes, -np.inf, dtype)
        return State(normals, tiled(target.position, lanes), nothing)  # type: ignore[arg-type]

    def build(self, target: Target) -> Step:
        summary, size = target.summary, self._normals(target)

        def step(key: Array, state: State, tuning: Array) -> tuple[State, Info]:
            chex.assert_shape(state.normals, (size, None))
            weighted = tuning[1] > 0
            fresh = standard_normals(key, (size + 2, state.normals.shape[1]), state.normals.dtype)

            # u′ = ρu + √(1 − ρ²)ξ leaves N(0, I) invariant. A lost chain mixes fresh draws and short steps.
            searching = jnp.where((state.log_weight > -jnp.inf) & (fresh[-1] > 0), _SEARCHING_RHO, 0)
            rho = jnp.where(weighted | (state.log_weight > _LOST), tuning[0], searching)
            normals = rho * state.normals + jnp.sqrt(1 - rho**2) * fresh[:size]
            noise = summary.prepare(normals[: summary.noise_size])

            # Solve η(g(θ, u′)) = 0, or √h·ξ.
            goal = tiled(target.observed, normals.shape[1])
            if self.smoothed:
                kernel_noise = jnp.sqrt(tuning[2]) * normals[summary.noise_size :]
                goal += target.kernel_root @ kernel_noise
            root = solve_lanes(target, noise, goal)

            # w = π(θ) |det ∂Ψ/∂t| / |det ∂η/∂θ|. The numerator's determinant turns conditioning on
            # Ψ = 0 into conditioning on θ̃, so it belongs only where θ̃ is a root.
            log_prior = target.parameters.log_prior(root.position)
            log_weight = log_prior - root.log_determinant
            if not self.smoothed:
                _, log_determinant = precondition(target, summary.anchor_slope(root.position, noise), goal)
                log_weight += jnp.where(target.on_boundary, 0, log_determinant)
            usable = root.converged & (log_weight < jnp.inf)
            inside = usable & (log_weight > _LOST)

            # Any root of positive weight beats any other. Until it has one, a chain works towards θ̃.
            away = (((root.position - target.position[:, None]) / target.errors[:, None]) ** 2).sum(0)
            log_weight = jnp.where(
                inside, log_weight, _LOST * (1 + jnp.where(usable & (away < 1e6), away, 1e6))
            )
            proposal = State(normals, jnp.where(inside, root.position, state.position), log_weight)
            log_ratio, failed = log_weight - state.log_weight, ~usable & ~root.outside
            log_ratio = jnp.where(weighted, jnp.inf, log_ratio)
            state, info = metropolis(log_ratio, log_uniform(fresh[size:]), proposal, state, failed)
            return state, info._replace(
                probability=info.probability * inside, accepted=info.accepted & inside
            )

        return step

    def observe(self, target: Target, state: State) -> Array:
        return jnp.concatenate([state.position, state.log_weight[None]])

    def finish(self, observed: np.ndarray, tuning: np.ndarray) -> np.ndarray:
        positions, log_weights = observed[..., :-1], observed[..., -1]
        return resample(positions, log_weights) if tuning[1] else positions

    def most_ess(self, observed: np.ndarray, tuning: np.ndarray) -> float:
        return weighted_ess(observed[..., -1]) if tuning[1] else np.inf
