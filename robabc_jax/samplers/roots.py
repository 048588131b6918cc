"""Solve summary(θ, u) = goal in every lane at once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.core import linalg
from robabc_jax.core.estimation import Target
from robabc_jax.samplers.kernel import tiled

# On |η|, so in posterior standard deviations. The Newton step from there is taken too, at no cost.
_TOLERANCE = 5e-3
_FIXED_STEPS = 3
_MOST_EVALUATIONS = 60
_SMALLEST_DAMPING = 2.0**-14
# A log prior this far below θ̃'s counts as beyond the support, whose edge free coordinates never reach.
_NEGLIGIBLE = 20.0
# Once no more than one lane in this many is unfinished, those go on alone.
_STRAGGLERS = 8
_FEWEST_LANES_TO_SPLIT = 64


class Roots(NamedTuple):
    position: Array
    log_determinant: Array  # of ∂η/∂θ, up to a constant
    converged: Array
    outside: Array  # the iteration ended beyond the support, or at its edge and pointing outwards


class _State(NamedTuple):
    position: Array
    step: Array
    distance: Array  # |η|²
    log_determinant: Array
    damping: Array


def precondition(target: Target, slope: Array, value: Array) -> tuple[Array, Array]:
    """slope⁻¹ value, and log |det H⁻¹ slope|."""
    inverse = target.inverse_sensitivity
    return linalg.solve_with_determinant(jnp.tensordot(inverse, slope, 1), inverse @ value)


def _distance(target: Target, excess: Array) -> Array:
    return ((target.whitener @ excess) ** 2).sum(0)


def _keep_better(state: _State, trial: _State) -> _State:
    """One evaluation is one step of each lane's own line search, so no lane waits for another's."""
    better = (trial.distance < state.distance) & jnp.isfinite(trial.step.sum(0))
    trial = trial._replace(damping=jnp.minimum(2 * state.damping, 1))
    halved = state._replace(damping=state.damping / 2)
    return jax.tree.map(lambda a, b: jnp.where(better, a, b), trial, halved)


def _unfinished(state: _State) -> Array:
    return (state.distance > _TOLERANCE**2) & (state.damping >= _SMALLEST_DAMPING)


def _at(position: Array) -> _State:
    zeros = jnp.zeros_like(position[0])
    return _State(position, jnp.zeros_like(position), zeros + jnp.inf, zeros, zeros + 1)


def _first_guess(target: Target, noise: Any, goal: Array) -> Array:
    """A few steps with the mean Jacobian H, at one pass over the data each."""

    def iterate(_: Array, state: _State) -> _State:
        position = state.position - state.damping * state.step
        excess = target.summary.value(position, noise) - goal
        trial = state._replace(
            position=position, step=target.inverse_sensitivity @ excess, distance=_distance(target, excess)
        )
        return _keep_better(state, trial)

    return lax.fori_loop(0, _FIXED_STEPS, iterate, _at(tiled(target.position, goal.shape[1]))).position


def _newton(target: Target, noise: Any, goal: Array, state: _State, spared: int) -> _State:
    """Damped Newton steps until at most ``spared`` lanes are unfinished."""

    def iterate(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        count, state = carry
        position = state.position - state.damping * state.step
        value, slope = target.summary.value_and_slope(position, noise)
        step, log_determinant = precondition(target, slope, value - goal)
        trial = _State(position, step, _distance(target, value - goal), log_determinant, state.damping)
        # A finished lane stays as it is, so that its root does not depend on its neighbours.
        moved = jax.tree.map(
            lambda a, b: jnp.where(_unfinished(state), a, b), _keep_better(state, trial), state
        )
        return count + 1, moved

    def going(carry: tuple[Array, _State]) -> Array:
        return (carry[0] < _MOST_EVALUATIONS) & (_unfinished(carry[1]).sum() > spared)

    return lax.while_loop(going, iterate, (jnp.array(0), state))[1]


def solve_lanes(target: Target, noise: Any, goal: Array) -> Roots:
    lanes = goal.shape[1]
    spared = lanes // _STRAGGLERS if lanes >= _FEWEST_LANES_TO_SPLIT else 0
    state = _newton(target, noise, goal, _at(_first_guess(target, noise, goal)), spared)
    if spared:
        slow = lax.top_k(_unfinished(state).astype(goal.dtype), spared)[1]
        few_noise, few_goals, few = jax.tree.map(lambda leaf: leaf[..., slow], (noise, goal, state))
        few = _newton(target, few_noise, few_goals, few, 0)
        state = jax.tree.map(lambda leaf, part: leaf.at[..., slow].set(part), state, few)
    position = state.position - state.step
    points = [state.position, state.position - state.step / 64, target.position[:, None]]
    log_priors = target.parameters.log_prior(jnp.concatenate(points, 1))
    outside = jnp.minimum(log_priors[:lanes], log_priors[lanes:-1]) <= log_priors[-1] - _NEGLIGIBLE
    return Roots(position, state.log_determinant, state.distance <= _TOLERANCE**2, outside)
