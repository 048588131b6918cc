"""The exact sampler: draw the noise, solve for the θ that reproduces θ̃, and weight the root."""

from dataclasses import dataclass
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core.estimation import Target
from robabc_jax.samplers.kernel import Info, Kernel, Step, log_uniform, metropolis, tiled
from robabc_jax.samplers.roots import precondition, solve_lanes


class State(NamedTuple):
    normals: Array  # u, and with a bandwidth ξ after it
    position: Array
    log_weight: Array


@dataclass(frozen=True)
class Exact(Kernel):
    """Samples π(θ | θ̃); with ``smoothed``, the paper's ABC posterior. The tuning is ``[ρ, h]``."""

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
            fresh = jax.random.normal(key, (size + 2, state.normals.shape[1]), state.normals.dtype)

            # u′ = ρu + √(1 − ρ²)ξ leaves N(0, I) invariant. A chain without a root yet draws afresh.
            rho = jnp.where(state.log_weight > -jnp.inf, tuning[0], 0)
            normals = rho * state.normals + jnp.sqrt(1 - rho**2) * fresh[:size]
            noise = summary.prepare(normals[: summary.noise_size])

            # Solve η(g(θ, u′)) = 0, or √h·ξ.
            goal = tiled(target.observed, normals.shape[1])
            if self.smoothed:
                kernel_noise = jnp.sqrt(tuning[1]) * normals[summary.noise_size :]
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
            log_weight = jnp.where(usable, log_weight, -jnp.inf)

            proposal = State(normals, root.position, log_weight)
            failed = ~usable & ~root.outside
            return metropolis(
                log_weight - state.log_weight, log_uniform(fresh[size:]), proposal, state, failed
            )

        return step
