"""A bounded statistic for each parameter: Laplace's scores at the anchor, with rows and levels clipped.

The effects' modes come from a fixed number of sweeps. They need not converge, and the scores need not be
unbiased: any function of the counts gives a valid posterior, and only efficiency is at stake.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.core import linalg
from robabc_jax.core.covariances import as_rows
from robabc_jax.jit.hardware import is_wide
from robabc_jax.models.effects.nesting import hand_up
from robabc_jax.models.glmm.data import MOST_SWEEPS, MixedData


class _Modes(NamedTuple):
    predictor: Array  # (n, lanes)
    effects: list[Array]  # for each factor (levels, k, lanes)
    roots: list[Array]  # Cholesky's, of their precisions


def _solve(root: Array, right: Array) -> Array:
    return linalg.solve_lower(root, linalg.solve_lower(root, right), transposed=True)


def _modes(data: MixedData, y: Array) -> _Modes:
    def sweep(_: Array, state: _Modes) -> _Modes:
        predictor, effects, roots = state.predictor, list(state.effects), []
        for i, factor in enumerate(data.factors):
            law, weights = data.anchored(predictor), data.weights[:, None]
            scores, clipped = law.scores(y), law.clipped_scores(y, data.c1)
            shares = jnp.where(jnp.abs(clipped) < jnp.abs(scores), jnp.abs(clipped / scores), 1)
            pull, curvature = factor.sums(weights * clipped, weights * shares * jnp.abs(law.steepness(y)))
            roots.append(linalg.cholesky(linalg.identity(curvature) + curvature))
            step = _solve(roots[i], (pull - effects[i])[:, :, None])[:, :, 0]
            predictor, effects[i] = predictor + factor.expand(step), effects[i] + step
        return _Modes(predictor, hand_up(data.nestings, effects), roots)

    shapes = [factor.shape for factor in data.factors]
    start = _Modes(
        jnp.broadcast_to(data.base[:, None], y.shape),
        [jnp.zeros((*shape, y.shape[1]), y.dtype) for shape in shapes],
        [jnp.zeros((*shape, shape[1], y.shape[1]), y.dtype) for shape in shapes],
    )
    if not shapes:
        return start
    if not is_wide():
        return lax.fori_loop(0, data.sweeps, sweep, start)

    # An accelerator waits for the host at each pass of a loop whose length it does not know.
    def if_wanted(count: Array, state: _Modes) -> _Modes:
        return jax.tree.map(partial(jnp.where, count < data.sweeps), sweep(count, state), state)

    return lax.fori_loop(0, MOST_SWEEPS, if_wanted, start)


def statistic(data: MixedData, y: Array) -> Array:
    """``(d, lanes)`` from counts ``(n, lanes)``."""
    modes, lanes = _modes(data, y), y.shape[1]
    coefficients, excess, by_term = (
        jnp.zeros((data.fixed.shape[1], lanes), y.dtype),
        jnp.zeros((), y.dtype),
        {},
    )
    for factor, effects, root in zip(data.factors, modes.effects, modes.roots, strict=True):
        doubt = _solve(root, jnp.broadcast_to(linalg.identity(root), root.shape))
        expected = jnp.maximum(sum(1 - doubt[:, i, i] for i in range(factor.shape[1])), 1e-12)
        reach = data.c2 * jnp.sqrt(expected) * lax.rsqrt((effects**2).sum(1) + 1e-20)
        clipped = effects * jnp.minimum(reach, 1)[:, None]
        coefficients += jnp.tensordot(factor.coupling, clipped, ((0, 1), (0, 1)))
        excess += factor.expand(effects - clipped)
        products = doubt + clipped[:, :, None] * clipped[:, None]
        squares, low = linalg.column_sums(products.reshape(len(products), -1)).reshape(root.shape[1:]), 0
        for term in factor.terms:
            own = slice(low, low := low + data.terms[term])
            by_term[term] = as_rows(squares[None, own, own])

    # The rows of a level that lies far out would vary far more than the others.
    law, weights = data.anchored(modes.predictor), data.weights[:, None] * jnp.exp(-jnp.abs(excess) / 2)
    coefficients += data.within.T @ (weights * law.clipped_scores(y, data.c1))
    coefficients = jnp.concatenate([data.separated @ y, coefficients[len(data.separated) :]])
    shape = [data.laws.shape_scores(law, y, data.c1, weights)] if len(data.shape) else []
    pieces = [coefficients, *shape, *(by_term[term] for term in range(len(data.terms)))]
    if data.dispersion is not None:
        scores = weights * law.clipped_dispersion_scores(y, data.c2)
        pieces.append(data.dispersion * linalg.column_sums(scores)[None])
    return jnp.concatenate(pieces)
