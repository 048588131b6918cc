"""θ̃: the root of the estimating equations, by damped Newton steps with autodiff Jacobians."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.core.problem import Problem
from robabc_jax.core.trees import full_precision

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


class _State(NamedTuple):
    point: Array
    step: Array
    inverse: Array  # of the Jacobian at ``point``
    damping: Array
    evaluations: Array
    root: Root


@full_precision
def find_root(problem: Problem, start: Array, constrained: Array) -> Root:
    """Solve Ψ(y; θ) = 0 from ``start``.

    With ``constrained``, a root beyond the support becomes the boundary point at which the equations
    push straight outwards. Both are zeros of Robinson's normal map Ψ(Πv) − (v − Πv), with Π the
    projection on the support, so one iteration finds either and never leaves the support.
    """
    parameters, weighting = problem.parameters, problem.functions.extensions.weighting

    def equations(*pieces: Array) -> tuple[Array, tuple[Array, Root]]:
        projected = zip(parameters.project(*pieces), pieces, strict=True)
        inside = [jnp.where(constrained, near, piece) for near, piece in projected]
        theta = parameters.constrain(*inside)
        observed, correction = problem.psi(theta, problem.y), problem.correction(theta)
        weights = 1.0 if weighting is None else weighting(theta, correction, problem.data)
        position = jnp.concatenate(inside)
        excess = jnp.concatenate(pieces) - position
        value = weights * (observed - correction) - excess
        return value, (
            value,
            Root(position, jnp.any(excess != 0), observed, correction, value / weights, jnp.array(False)),
        )

    def evaluate(point: Array) -> tuple[Array, Array, Root]:
        pieces = parameters.split(point)
        parts = [jax.jacfwd(equations, i, has_aux=True)(*pieces) for i in range(len(pieces))]
        value, root = parts[0][1]
        return value, jnp.concatenate([jacobian for jacobian, _ in parts], 1), root

    def iterate(state: _State) -> _State:
        point = state.point - state.damping * state.step
        value, jacobian, root = evaluate(point)
        if weighting is not None:
            # Weighted equations have a Jacobian near −I. This keeps a root that is not unique in place.
            jacobian -= jnp.finfo(start.dtype).eps ** 0.58 * jnp.eye(start.size, dtype=start.dtype)
        inverse = jnp.linalg.inv(jacobian)
        step = inverse @ value
        root = root._replace(flat=~jnp.all(jnp.isfinite(inverse)))
        # Deuflhard's test compares steps, not equations, so the scale of the equations does not matter.
        closer = jnp.linalg.norm(state.inverse @ value) < jnp.linalg.norm(state.step)
        keep = (state.evaluations == 0) | (closer & jnp.all(jnp.isfinite(step)))
        count = state.evaluations + 1
        moved = _State(point, step, inverse, jnp.minimum(4 * state.damping, 1), count, root)
        halved = state._replace(damping=state.damping / 2, evaluations=count)
        return jax.tree.map(lambda a, b: jnp.where(keep, a, b), moved, halved)

    def unfinished(state: _State) -> Array:
        resolution = jnp.finfo(start.dtype).eps ** 0.8 * jnp.abs(state.point)
        if problem.functions.extensions.standardised:
            resolution += jnp.finfo(start.dtype).eps ** 0.7
        moving = jnp.any(jnp.abs(state.step) > resolution) & (state.damping >= _SMALLEST_DAMPING)
        return (state.evaluations == 0) | (moving & (state.evaluations < _MOST_EVALUATIONS))

    zeros = jnp.zeros_like(start)
    nowhere = Root(start, jnp.array(False), zeros, zeros, zeros, jnp.array(False))
    first = _State(start, zeros, jnp.diag(zeros), jnp.ones((), start.dtype), jnp.array(0), nowhere)
    return lax.while_loop(unfinished, iterate, first).root
