"""Solve summary(θ, u) = goal in every lane at once."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.base.trees import take
from robabc_jax.core import linalg
from robabc_jax.core.estimation import Target
from robabc_jax.jit.hardware import is_wide

# On |η|, so in posterior standard deviations. The Newton step from there is taken too, at no cost.
_TOLERANCE = 5e-3
# From here one more secant step nearly always reaches the tolerance.
_NEAR = 0.015
_SAFE = 0.1
_MOST_SECANT_STEPS = 9
_MOST_EVALUATIONS = 60
_SMALLEST_DAMPING = 2.0**-14
# In an unbalanced design many u have no root, and their steps keep leaving the simulator's domain while all
# other lanes wait. Steps towards a root seldom do. Auxiliary roots near that edge have hardly any weight.
_EXITS, _AUXILIARY_EXITS = 8, 2
# A log prior this far below θ̃'s counts as beyond the support, whose edge free coordinates never reach.
_NEGLIGIBLE = 20.0
# Once no more than one lane in this many is unfinished, those go on alone.
_LANES_A_STRAGGLER = 8
_FEWEST_LANES_TO_SPLIT = 64
# An accelerator waits for the host at each pass of a loop whose length it does not know. So every lane takes
# these secant and Newton steps, and the stragglers take several more in each pass.
_FIXED_SECANT_STEPS, _FIXED_STEPS, _STEPS_A_PASS = 7, 2, 6
# Sums of so few terms are fastest written out, in one pass over the lanes.
_WRITTEN_OUT = 16


# Positions ``(d, lanes)`` -> whether a root there would be of any use.
Wanted = Callable[[Array], Array]


class Roots(NamedTuple):
    position: Array
    evaluated: Array  # the last point before it, at which the determinant was taken
    log_determinant: Array  # of ∂η/∂θ, up to a constant
    distance: Array  # |η|² there
    converged: Array
    outside: Array  # the iteration ended beyond the support, or at its edge and pointing outwards


class _State(NamedTuple):
    position: Array
    step: Array
    distance: Array  # |η|²
    log_determinant: Array
    damping: Array
    exits: Array  # how many more steps may leave the simulator's domain


def _precondition(target: Target, slope: Array, value: Array) -> tuple[Array, Array]:
    """slope⁻¹ value, and log |det H⁻¹ slope|."""
    inverse = target.inverse_sensitivity
    return linalg.solve_with_determinant(jnp.tensordot(inverse, slope, 1), inverse @ value)


def _distance(target: Target, excess: Array) -> Array:
    return ((target.whitener @ excess) ** 2).sum(0)


def _keep_better(state: _State, trial: _State) -> _State:
    """One evaluation is one step of each lane's own line search, so no lane waits for another's."""
    better = (trial.distance < state.distance) & jnp.isfinite(trial.step.sum(0))
    trial = trial._replace(damping=jnp.minimum(2 * state.damping, 1))
    halved = state._replace(damping=state.damping / 2, exits=state.exits - jnp.isnan(trial.distance))
    return jax.tree.map(lambda a, b: jnp.where(better, a, b), trial, halved)


def _unfinished(state: _State) -> Array:
    return (state.distance > _TOLERANCE**2) & (state.damping >= _SMALLEST_DAMPING) & (state.exits > 0)


def _at(position: Array, exits: int) -> _State:
    zeros = jnp.zeros_like(position[0])
    return _State(position, jnp.zeros_like(position), zeros + jnp.inf, zeros, zeros + 1, zeros + exits)


class _Secant(NamedTuple):
    """Broyden's iteration, in coordinates in which the mean Jacobian is the identity."""

    point: Array
    step: Array
    distance: Array
    damping: Array


# The count; the inverse Jacobian (d, d, lanes); the two vectors of its next update, which wait in the carry
# so that XLA does not compute them again for each entry; the state.
_Secants = tuple[Array, Array, Array, Array, _Secant]


def _contract(arrays: Array, vectors: Array) -> Array:
    """``(j, ..., lanes)`` times ``(j, lanes)``, summed over j."""
    if arrays.ndim > 2 and len(vectors) <= _WRITTEN_OUT:
        return sum(map(jnp.multiply, arrays[1:], vectors[1:]), arrays[0] * vectors[0])
    products = arrays * vectors.reshape(len(vectors), *[1] * (arrays.ndim - 2), -1)
    return linalg.column_sums(products.reshape(len(vectors), -1)).reshape(arrays.shape[1:])


def _repeat(iterate: Callable[[Any], Any], carry: Any, until: int | Callable[[Any], Array]) -> Any:
    """So many times, or for as long as a condition holds."""
    if isinstance(until, int):
        return lax.fori_loop(0, until, lambda _, carry: iterate(carry), carry)
    return lax.while_loop(until, iterate, carry)


def _first_guess(target: Target, noise: Any, goal: Array, stragglers: int) -> Array:
    """Broyden steps from θ̃ and the mean Jacobian H. Each costs a quarter of a Newton step."""

    def position(point: Array) -> Array:
        return target.position[:, None] + target.sandwich_root @ point

    def iterate(carry: _Secants) -> _Secants:
        count, inverse, change, rows, state = carry
        inverse = inverse + change[:, None] * rows
        move = -state.damping * state.step
        eta = target.whitener @ (target.summary.value(position(state.point + move), noise) - goal)
        plain = _contract(inverse.swapaxes(0, 1), eta)
        predicted = plain - state.step
        rows = _contract(inverse, move)
        agreement, length = _contract(predicted, move), _contract(move, move)
        along, distance = _contract(rows, eta), _contract(eta, eta)
        going = state.distance > _NEAR**2
        better = going & (distance < state.distance)
        # The update is skipped where the secant is nearly at right angles to the step, and at the start.
        change = jnp.where(better & (agreement > 0.05 * length), (move - predicted) / agreement, 0)
        damping = jnp.minimum(2 * state.damping, 1)
        moved = _Secant(state.point + move, plain + change * along, distance, damping)
        kept = state._replace(damping=jnp.where(going, state.damping / 2, state.damping))
        return count + 1, inverse, change, rows, jax.tree.map(partial(jnp.where, better), moved, kept)

    def unfinished(carry: _Secants) -> Array:
        return (carry[0] < _MOST_SECANT_STEPS) & ((carry[-1].distance > _NEAR**2).sum() > stragglers)

    zeros = jnp.zeros_like(goal)
    identity = jnp.eye(len(goal), dtype=goal.dtype)[..., None] + zeros
    start = _Secant(zeros, zeros, zeros[0] + jnp.inf, zeros[0] + 1)
    first = jnp.array(0), identity, zeros, zeros, start
    found = _repeat(iterate, first, _FIXED_SECANT_STEPS if is_wide() else unfinished)[-1]
    # The last step is taken unseen only where it is short, so that the guess is never a bad point.
    return position(found.point - jnp.where(found.distance < _SAFE**2, found.step, 0))


def _newton(
    target: Target,
    wanted: Wanted | None,
    noise: Any,
    goal: Array,
    state: _State,
    stragglers: int = 0,
    steps: int = 0,
) -> _State:
    """So many damped Newton ``steps``, or else until at most ``stragglers`` lanes are unfinished."""

    def iterate(carry: tuple[Array, _State]) -> tuple[Array, _State]:
        count, state = carry
        position = state.position - state.damping * state.step
        value, slope = target.summary.value_and_slope(position, noise)
        step, log_determinant = _precondition(target, slope, value - goal)
        distance = _distance(target, value - goal)
        trial = _State(position, step, distance, log_determinant, state.damping, state.exits)
        # A finished lane stays as it is, so that its root does not depend on its neighbours.
        moved = jax.tree.map(
            lambda a, b: jnp.where(_unfinished(state), a, b), _keep_better(state, trial), state
        )
        if wanted is not None:
            moved = moved._replace(damping=jnp.where(wanted(moved.position), moved.damping, 0))
        return count + 1, moved

    def going(carry: tuple[Array, _State]) -> Array:
        return (carry[0] < _MOST_EVALUATIONS) & (_unfinished(carry[1]).sum() > stragglers)

    return _repeat(iterate, (jnp.array(0), state), steps or going)[1]


def _for_the_slow(
    solve: Callable[..., _State], noise: Any, goal: Array, state: _State, slow: Array, count: int
) -> tuple[_State, Array]:
    """``solve`` for the first ``count`` of the lanes that are marked ``slow``, and which those were."""
    rank = jnp.cumsum(slow, dtype=jnp.int32) - 1
    lanes = jnp.minimum((rank < jnp.arange(count)[:, None]).sum(1), len(slow) - 1)
    few, chosen = solve(*take((noise, goal, state), (..., lanes))), slow & (rank < count)
    return jax.tree.map(partial(jnp.where, chosen), take(few, (..., rank.clip(0, count - 1))), state), chosen


def _in_passes(
    newton: Callable[..., _State], noise: Any, goal: Array, state: _State, count: int, steps: int
) -> _State:
    """Each pass gives ``count`` of the unfinished lanes so many ``steps``."""

    def slow(carry: tuple[_State, Array]) -> Array:
        return _unfinished(carry[0]) & (carry[1] < _MOST_EVALUATIONS)

    def iterate(carry: tuple[_State, Array]) -> tuple[_State, Array]:
        state, chosen = _for_the_slow(partial(newton, steps=steps), noise, goal, carry[0], slow(carry), count)
        return state, carry[1] + steps * chosen

    start = state, jnp.zeros(goal.shape[1], jnp.int32)
    return lax.while_loop(lambda carry: slow(carry).any(), iterate, start)[0]


def solve_lanes(
    target: Target, noise: Any, goal: Array, wanted: Wanted | None = None, brief: bool = False
) -> Roots:
    """A lane stops, unconverged, once Newton's steps have led it where no root is ``wanted``.

    For a ``brief`` run the program holds Newton's step once, and not again for the stragglers.
    """
    lanes = goal.shape[1]
    stragglers = lanes // _LANES_A_STRAGGLER if lanes >= _FEWEST_LANES_TO_SPLIT else 0
    state = _at(
        _first_guess(target, noise, goal, stragglers // 2), _EXITS if wanted is None else _AUXILIARY_EXITS
    )
    newton = partial(_newton, target, wanted)
    if is_wide():
        state = newton(noise, goal, state, steps=_FIXED_STEPS)
        state = _in_passes(newton, noise, goal, state, stragglers or lanes, _STEPS_A_PASS)
    elif brief and stragglers:
        state = _in_passes(newton, noise, goal, state, 2 * stragglers, 1)
    else:
        state = newton(noise, goal, state, stragglers)
        if stragglers:
            state = _for_the_slow(newton, noise, goal, state, _unfinished(state), stragglers)[0]
    position = state.position - state.step
    # Steps that have kept leaving the domain, and still point well beyond the support, have no root in it.
    ahead = state.position - state.step * jnp.where(state.exits > 0, 1 / 64, 1 / 2)
    points = [state.position, ahead, target.position[:, None]]
    log_priors = target.parameters.log_prior(jnp.concatenate(points, 1))
    outside = jnp.minimum(log_priors[:lanes], log_priors[lanes:-1]) <= log_priors[-1] - _NEGLIGIBLE
    converged = state.distance <= _TOLERANCE**2
    return Roots(position, state.position, state.log_determinant, state.distance, converged, outside)
