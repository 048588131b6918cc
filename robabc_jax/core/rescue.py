"""A start for Newton's method where it failed from the model's own."""

from typing import Any

import jax.numpy as jnp
import optax
from jax import Array, lax

from robabc_jax.base.trees import as_key
from robabc_jax.core import moments
from robabc_jax.core.problem import Problem
from robabc_jax.core.summary import summary_at
from robabc_jax.jit.compiling import jitted

_ITERATIONS = 150
_SETTLED = 1e-3  # in standard errors


@jitted
def rescue(problem: Problem, key_data: Array, needed: Array) -> Array:
    """Follow the scoring direction H⁻¹Ψ with Rprop.

    Far from the root every residual is clipped, and for a step-like ψ that is so everywhere: the
    Jacobian is zero, but H and the sign of Ψ still point the way. Rprop uses only that sign. It
    lengthens its steps while the sign holds and bisects when it flips.

    Under ``vmap`` every fit comes here; one that has not ``needed`` it takes no step.
    """
    parameters = problem.parameters
    optimiser = optax.rprop(0.05, eta_minus=0.5, eta_plus=1.3, min_step_size=1e-9, max_step_size=0.5)
    samples = max(64, 4 * parameters.size)
    rows = problem.y.size**0.5

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, position, previous, steps, state, _ = carry
        theta = parameters.theta(position)
        found = moments.by_differences(
            summary_at(problem, position), position, as_key(key_data), samples, steps
        )
        inverse = jnp.linalg.inv(found.sensitivity)
        direction = inverse @ (problem.observed_psi(theta) - problem.correction(theta))
        errors = jnp.sqrt(jnp.diag(inverse @ found.variability @ inverse.T))
        usable = jnp.all(jnp.isfinite(direction / errors))
        update, state = optimiser.update(jnp.where(usable, -direction / errors, 0), state)
        # One unit is the spread of an estimate from a single observation.
        moved = parameters.nearest(position + update * errors * rows)
        settled = usable & jnp.all(jnp.abs(direction) < _SETTLED * errors)
        following = jnp.where(usable, jnp.where(settled, position, moved), (position + previous) / 2)
        kept = jnp.where(usable, position, previous)
        return count + 1, following, kept, moments.better_steps(found, steps), state, settled

    start = problem.start
    first = jnp.array(0), start, start, moments.first_steps(start), optimiser.init(start), ~needed
    return lax.while_loop(lambda carry: (carry[0] < _ITERATIONS) & ~carry[5], iterate, first)[2]
