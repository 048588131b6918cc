"""Owen's empirical likelihood of estimating equations, for independent observations.

R(θ) is the largest Π n pᵢ over probabilities with Σ pᵢ gᵢ(θ) = 0. It is 0 unless zero lies inside the
convex hull of the gᵢ, and by duality −log R = max Σ log(1 + λᵀgᵢ) over λ.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.core.linalg import solve_with_determinant
from robabc_jax.core.problem import Problem

_MOST_STEPS = 500
# Below this Newton decrement a full step is safe, and convergence is quadratic.
_FULL_STEP = 0.25


def _rows(problem: Problem, position: Array) -> Array:
    return jnp.asarray(
        problem.functions.estimating_function(
            problem.parameters.theta(position), problem.screening, problem.data
        )
    )


def has_contributions(problem: Problem) -> bool:
    """Whether the equations are known to be a sum over independent observations."""
    if problem.functions.extensions.contributions is not None:
        return True
    return jax.eval_shape(_rows, problem, problem.start).ndim == 2


def contributions(problem: Problem, position: Array) -> Array:
    """The gᵢ, ``(n, d)``. A correction that is given as a sum is shared equally."""
    functions, theta = problem.functions, problem.parameters.theta(position)
    if functions.extensions.contributions is not None:
        return functions.extensions.contributions(theta, problem.screening, problem.data)
    rows = _rows(problem, position)
    if functions.correction is None:
        return rows
    correction = jnp.asarray(functions.correction(theta, problem.data))
    return rows - (correction if correction.ndim == 2 else correction / len(rows))


class _Ascent(NamedTuple):
    steps: Array
    tilts: Array  # λᵀgᵢ
    log_ratio: Array  # an upper bound on log R, which falls to it
    running: Array


def log_ratio(terms: Array, floor: Array) -> tuple[Array, Array]:
    """log R for ``terms`` ``(n, d, lanes)``, or −∞ where it is below ``floor``; and where the solver gave up.

    The dual is self-concordant, so Newton steps damped by 1 + decrement keep every pᵢ positive and need no
    line search. Outside the hull it grows without bound, and so passes any floor. A row of zeros, as in
    padding, changes nothing.
    """
    limits = jnp.finfo(terms.dtype)
    # R does not depend on the units of the equations.
    terms = terms / jnp.maximum(jnp.abs(terms).max(0), limits.tiny)
    # Once every residual is clipped, equations can be collinear.
    ridge = 64 * limits.eps * jnp.eye(terms.shape[1], dtype=terms.dtype)[..., None]

    def ascend(last: _Ascent) -> _Ascent:
        weighted = terms / (1 + last.tilts[:, None])
        gradient, curvature = weighted.sum(0), (weighted[:, :, None] * weighted[:, None]).sum(0)
        step, _ = solve_with_determinant(curvature + ridge * (curvature + limits.eps**2), gradient)
        decrement = jnp.sqrt(jnp.abs((gradient * step).sum(0)))
        step = step / jnp.where(decrement < _FULL_STEP, 1, 1 + decrement)
        tilts = jnp.where(last.running, last.tilts + (terms * step).sum(1), last.tilts)
        value = -jnp.log1p(tilts).sum(0)
        unsettled = decrement > limits.eps**0.25
        separated = unsettled & (tilts >= 0).all(0)  # by a plane through zero, which is thus not in the hull
        value = jnp.where((value >= floor) & ~separated, value, -jnp.inf)
        value = jnp.where(last.running, value, last.log_ratio)
        return _Ascent(last.steps + 1, tilts, value, last.running & unsettled & (value > -jnp.inf))

    usable = jnp.isfinite(terms).all((0, 1)) & (floor <= 0)
    start = jnp.where(usable, jnp.zeros_like(terms[0, 0]), -jnp.inf)
    done = lax.while_loop(
        lambda last: last.running.any() & (last.steps < _MOST_STEPS),
        ascend,
        _Ascent(jnp.array(0), jnp.zeros_like(terms[:, 0]), start, usable),
    )
    return jnp.where(done.running, -jnp.inf, done.log_ratio), done.running | (~usable & (floor <= 0))
