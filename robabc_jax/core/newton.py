"""θ̃: the root of the estimating equations, by damped Newton steps with autodiff Jacobians."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.core.problem import Problem

_MOST_EVALUATIONS = 80
_SMALLEST_DAMPING = 2.0**-12


class Root(NamedTuple):
    """Where the iteration stopped. ``estimation`` judges whether that is a root."""

    position: Array
    on_boundary: Array
    observed: Array  # Σψ(y; θ̃), without the correction
    correction: Array
    residual: Array  # what is left of the equations, apart from their push against the boundary
    flat: Array  # the Jacobian is singular here
    weights: Array  # (d,) of the equations in the normal map
    projection_slope: Array  # (d, d) of Π; the identity inside the support


class _State(NamedTuple):
    point: Array
    step: Array
    inverse: Array  # of the Jacobian at ``point``
    damping: Array
    evaluations: Array
    size: Array  # of the equations at ``point``
    relaxed: Array  # whether the second attempt is under way
    root: Root


def find_root(problem: Problem, start: Array, constrained: Array) -> Root:
    """Solve Ψ(y; θ) = 0 from ``start``.

    With ``constrained``, a root beyond the support becomes the boundary point at which the equations
    push straight outwards. Both are zeros of Robinson's normal map Ψ(Πv) − (v − Πv), with Π the
    projection on the support, so one iteration finds either and never leaves the support.

    Where a whole cell is clipped the Jacobian is nearly singular, and the line search can stall. Weighted
    equations then get a second attempt, by implicit steps along dv/dt = their value, which lengthen into
    Newton's as that value falls (pseudo-transient continuation).
    """
    parameters, weighting = problem.parameters, problem.functions.extensions.weighting

    def equations(data: Any, *pieces: Array) -> tuple[tuple[Array, Array], tuple[Any, ...]]:
        projected = zip(parameters.project(*pieces), pieces, strict=True)
        inside = [jnp.where(constrained, near, piece) for near, piece in projected]
        theta = parameters.constrain(*inside)
        shared = problem.factorised(theta) if data is None else replace(problem, data=data)
        observed, correction = shared.observed_psi(theta), shared.correction(theta)
        weights = jnp.ones_like(start) if weighting is None else weighting(theta, correction, problem.data)
        position = jnp.concatenate(inside)
        value = weights * (observed - correction) - (jnp.concatenate(pieces) - position)
        return (value, position), (shared.data, value, position, observed, correction, weights)

    def evaluate(point: Array) -> tuple[Array, Array, Root]:
        pieces, data, slopes = parameters.split(point), None, list[Any]()
        for place in range(len(pieces), 0, -1):
            slope, (data, *found) = jax.jacfwd(equations, place, has_aux=True)(data, *pieces)
            slopes.insert(0, slope)
        jacobian, projection = (jnp.concatenate(columns, 1) for columns in zip(*slopes, strict=True))
        value, position, observed, correction, weights = found
        beyond, flat = jnp.any(point != position), jnp.array(False)
        return (
            value,
            jacobian,
            Root(position, beyond, observed, correction, value / weights, flat, weights, projection),
        )

    precision, identity = jnp.finfo(start.dtype).eps, jnp.eye(start.size, dtype=start.dtype)

    def iterate(state: _State) -> _State:
        point = state.point - jnp.where(state.relaxed, 1, state.damping) * state.step
        value, jacobian, root = evaluate(point)
        size = jnp.linalg.norm(value)
        relaxed_damping = jnp.clip(state.damping * jnp.where(size < state.size, 1.5, 0.25), 0.05, 16)
        if weighting is not None:
            # Weighted equations have a Jacobian near −I. The first term holds a root that is not unique.
            jacobian -= (precision**0.58 + state.relaxed * jnp.minimum(size, 1) / relaxed_damping) * identity
        inverse = jnp.linalg.inv(jacobian)
        step = inverse @ value
        root = root._replace(flat=~jnp.all(jnp.isfinite(inverse)))
        # Deuflhard's test compares steps, not equations, so the scale of the equations does not matter.
        closer = jnp.linalg.norm(state.inverse @ value) < jnp.linalg.norm(state.step)
        keep = (state.evaluations == 0) | ((closer | state.relaxed) & jnp.all(jnp.isfinite(step)))
        count, damping = (
            state.evaluations + 1,
            jnp.where(state.relaxed, relaxed_damping, jnp.minimum(4 * state.damping, 1)),
        )
        moved = _State(point, step, inverse, damping, count, size, state.relaxed, root)
        halved = state._replace(
            step=state.step / (1 + state.relaxed), damping=state.damping / 2, evaluations=count
        )
        state = _choose(keep, moved, halved)
        if weighting is None:
            return state
        stalled = (
            ~state.relaxed
            & ~unfinished(state)
            & ~(state.size < precision**0.5 * (1 + jnp.abs(state.point).max()))
        )
        return _choose(stalled & constrained, first._replace(relaxed=jnp.array(True)), state)

    def unfinished(state: _State) -> Array:
        resolution = precision**0.8 * jnp.abs(state.point)
        if problem.functions.extensions.standardised:
            resolution += precision**0.7
        moving = jnp.any(jnp.abs(state.step) > resolution) & (state.damping >= _SMALLEST_DAMPING)
        return (state.evaluations == 0) | (moving & (state.evaluations < _MOST_EVALUATIONS))

    zeros, one, no = jnp.zeros_like(start), jnp.ones((), start.dtype), jnp.array(False)
    nowhere = Root(start, no, zeros, zeros, zeros, no, zeros, identity)
    first = _State(start, zeros, identity, one, jnp.array(0), one * jnp.inf, no, nowhere)
    return lax.while_loop(unfinished, iterate, first).root


def _choose(condition: Array, first: _State, second: _State) -> _State:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)
