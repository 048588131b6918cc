"""The default estimating function: each observation's score, standardised and clipped.

Row i has a distribution with arguments φᵢ(θ), a score tᵢ in them, and information LᵢLᵢᵀ. Then

    ψᵢ = (∂φᵢ/∂θ)ᵀ Lᵢ (hᵢ − E hᵢ),    hᵢ = vᵢ min(1, c √rᵢ / |vᵢ|),    vᵢ = Lᵢ⁻¹ tᵢ,

where rᵢ = E |vᵢ|² counts the arguments. This is Hampel's clipped score, standardised row by row so that
the few rows of a small group are not mistaken for outliers. With c = ∞ it is the score itself.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.models.from_numpyro.laws.quadrature import nodes_and_weights
from robabc_jax.models.from_numpyro.tracing.program import Observed, Program, unchecked

# The arguments may be redundant, as the logits of a categorical are.
_RIDGE = 1e-6
_ROWS_AT_ONCE = 1024
# Stands in for an infinite constant, whose derivative would be NaN.
_NO_CLIP = 1e15
# Scores this close are those of one count, told apart only by rounding.
_TIE = 1e-4

Arguments = tuple[Array, ...]


class Law(NamedTuple):
    """What quadrature says of one row."""

    root: Array  # L
    whitener: Array  # L⁻¹
    radius: Array  # c √r
    mean: Array  # E h
    variance: Array  # Var h
    slope: Array  # E h vᵀ


class Frame(NamedTuple):
    """All of ψ for one observed site that does not depend on y. Rows are last, except in ``arguments``."""

    arguments: Arguments
    whitener: Array
    radius: Array
    loading: Array  # (∂φ/∂θ)ᵀ L, ``(d, r, rows)``, and 0 for a row that is not used
    correction: Array  # ``(d,)``
    table: Array | None = None  # ``(d, categories, rows)``: every term that a categorical site can have


def _replaced(site: Observed, arguments: Arguments, flat: Array) -> Arguments:
    """One row's arguments, with those that vary taken from a flat vector."""
    changed, offset = list(arguments), 0
    for index in site.varying:
        size = arguments[index].size
        changed[index] = flat[offset : offset + size].reshape(arguments[index].shape)
        offset += size
    return tuple(changed)


def _varying(site: Observed, arguments: Arguments, rows: tuple[int, ...] = ()) -> Array:
    return jnp.concatenate([arguments[index].reshape(*rows, -1) for index in site.varying], -1)


def _build(site: Observed, arguments: Arguments) -> Any:
    assert site.family.recipe is not None
    return site.family.recipe.build(iter(arguments))


def _score(site: Observed, arguments: Arguments, y: Array) -> Array:
    def log_density(flat: Array) -> Array:
        with unchecked():
            return site.family.log_density(_build(site, _replaced(site, arguments, flat)), y)

    return jax.grad(log_density)(_varying(site, arguments))


def _shrinkage(scores: Array, radius: Array) -> Array:
    """min(1, radius / |v|) for scores on the first axis, with a derivative at v = 0."""
    return radius * lax.rsqrt(jnp.maximum((scores**2).sum(0), radius**2))


def _factor(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor and its inverse, in arithmetic that vectorises over many tiny matrices."""
    columns, rows, rest = [], [], jnp.eye(len(matrix))
    for j in range(len(matrix)):
        scale = lax.rsqrt(matrix[j, j])
        columns.append(jnp.where(jnp.arange(len(matrix)) >= j, matrix[:, j] * scale, 0))
        rows.append(rest[j] * scale)
        matrix, rest = matrix - jnp.outer(columns[j], columns[j]), rest - jnp.outer(columns[j], rows[j])
    return jnp.stack(columns, 1), jnp.stack(rows)


def _quadrature(site: Observed, arguments: Arguments) -> tuple[Array, Array]:
    """One row's weights, and the score at each node."""
    with unchecked():
        nodes, weights = nodes_and_weights(site.family, _build(site, arguments))
    scores = jax.vmap(lambda y: _score(site, arguments, y), out_axes=1)(nodes)
    return weights, jnp.where(weights > 0, scores, 0)


def _law(site: Observed, arguments: Arguments, clip: Array) -> Law:
    weights, scores = _quadrature(site, arguments)
    information = (weights * scores) @ scores.T
    diagonal = jnp.diag(information)
    root, whitener = _factor(information + jnp.diag(jnp.where(diagonal > 0, _RIDGE * diagonal, 1)))
    scores = whitener @ scores
    squares = (scores**2).sum(0)
    # A row with no information, such as 0 successes in 0 trials, has no score to clip.
    rank = jnp.maximum(weights @ squares, 0.5)
    radius = jnp.minimum(clip, _NO_CLIP) * jnp.sqrt(rank)
    clipped = scores * _shrinkage(scores, radius)
    mean = clipped @ weights
    centred = weights * (clipped - mean[:, None])
    return Law(root, whitener, radius, mean, centred @ clipped.T, centred @ scores.T)


def _laws(site: Observed, arguments: Arguments, clip: Array) -> Law:
    """Every row's law, with its first derivative.

    That derivative is taken in the row's few arguments, so the quadrature is not repeated for each of
    the d parameters. Higher derivatives are not needed anywhere, and would be wrong.
    """

    def with_slope(row: Arguments) -> tuple[Law, Law]:
        def twice(flat: Array) -> tuple[Law, Law]:
            return (law := _law(site, _replaced(site, row, flat), clip)), law

        return jax.jacfwd(twice, has_aux=True)(_varying(site, row))

    slopes, laws = _map_rows(with_slope, lax.stop_gradient(arguments), site.count)
    flat = _varying(site, arguments, (site.count,))
    change = flat - lax.stop_gradient(flat)
    return jax.tree.map(lambda law, slope: law + jnp.einsum("n...r,nr->n...", slope, change), laws, slopes)


def _map_rows(function: Callable[[Any], Any], rows: Any, count: int) -> Any:
    if count <= _ROWS_AT_ONCE:
        return jax.vmap(function)(rows)
    # Repeating rows to fill the last block compiles the function once, not once more for the remainder.
    size = -(-count // _ROWS_AT_ONCE) * _ROWS_AT_ONCE
    filled = jax.tree.map(lambda leaf: leaf[jnp.arange(size) % count], rows)
    return jax.tree.map(lambda leaf: leaf[:count], lax.map(function, filled, batch_size=_ROWS_AT_ONCE))


def _informative(program: Program, values: list[Array]) -> list[tuple[Observed, Array]]:
    return [(site, value) for site, value in zip(program.observed, values, strict=True) if site.varying]


def _arguments(program: Program, position: Array) -> tuple[list[Array], list[Arguments]]:
    """For each informative site: the arguments that vary, side by side, and all the arguments."""
    sites = [(site, d) for site, d in program.sites(program.at(position)) if site.varying]
    found = [tuple(site.family.recipe.rows(d, site.rows)) for site, d in sites]  # type: ignore[union-attr]
    return [_varying(s, each, (s.count,)) for (s, _), each in zip(sites, found, strict=True)], found


def _parts(program: Program, position: Array, clip: Array, used: Array) -> list[tuple[Frame, Law]]:
    edges = np.cumsum([site.count for site in program.observed])[:-1]
    sites, parts = _informative(program, jnp.split(used, edges)), []
    jacobians, found = jax.jacfwd(partial(_arguments, program), has_aux=True)(position)
    for (site, kept), jacobian, arguments in zip(sites, jacobians, found, strict=True):
        law = _laws(site, arguments, clip)
        loading = jnp.einsum("nqd,nqr->drn", jacobian, law.root) * kept
        correction = jnp.einsum("drn,nr->d", loading, law.mean)
        frame = Frame(arguments, jnp.moveaxis(law.whitener, 0, -1), law.radius, loading, correction)
        if site.family.categorical:
            every = jnp.arange(arguments[0].shape[1], dtype=position.dtype)[:, None] + jnp.zeros(site.count)
            clipped = jax.vmap(partial(_clipped, site, frame))(every)
            frame = frame._replace(table=jnp.einsum("drn,krn->dkn", loading, clipped))
        parts.append((frame, law))
    return parts


def frames(program: Program, position: Array, clip: Array, used: Array) -> list[Frame]:
    return [frame for frame, _ in _parts(program, position, clip, used)]


def _standardised(site: Observed, frame: Frame, y: Array) -> Array:
    scores = jax.vmap(lambda row, value: _score(site, row, value), out_axes=1)(frame.arguments, y)
    return (frame.whitener * scores).sum(1)


def _clipped(site: Observed, frame: Frame, y: Array) -> Array:
    scores = _standardised(site, frame, y)
    return scores * _shrinkage(scores, frame.radius)


def total(program: Program, found: list[Frame], y: Array) -> Array:
    """Σψᵢ, corrected."""
    terms = []
    for (site, part), frame in zip(_informative(program, program.split(y)), found, strict=True):
        if frame.table is None:
            summed = jnp.tensordot(frame.loading, _clipped(site, frame, part))
        else:
            summed = jnp.tensordot(frame.table, 1.0 * (part == jnp.arange(frame.table.shape[1])[:, None]))
        terms.append(summed - frame.correction)
    return sum(terms[1:], terms[0])


def moments(program: Program, position: Array, clip: Array, used: Array) -> tuple[Array, Array]:
    """H and J."""
    parts = _parts(program, position, clip, used)

    def summed(middle: Callable[[Law], Array]) -> Any:
        return sum(jnp.einsum("drn,nrq,eqn->de", f.loading, middle(law), f.loading) for f, law in parts)

    return summed(lambda law: law.slope), summed(lambda law: law.variance)


class RowDiagnostics(NamedTuple):
    """For each observation."""

    weight: Array
    rarity: Array  # the probability of a larger score, with half of that of an equal one


def _rarity(site: Observed, arguments: Arguments, whitener: Array, size: Array) -> Array:
    weights, scores = _quadrature(site, arguments)
    sizes = jnp.linalg.norm(whitener @ scores, axis=0)
    return weights @ (0.5 * (sizes > size * (1 - _TIE)) + 0.5 * (sizes > size * (1 + _TIE)))


def row_diagnostics(program: Program, position: Array, clip: Array, y: Array) -> RowDiagnostics:
    parts = iter(_parts(program, position, clip, jnp.ones(program.count)))
    found = []
    for site, values in zip(program.observed, program.split(y), strict=True):
        if site.varying:
            found.append(_site_diagnostics(site, *next(parts), values))
        else:
            found.append(RowDiagnostics(jnp.ones(site.count), jnp.ones(site.count)))
    return RowDiagnostics(*map(jnp.concatenate, zip(*found, strict=True)))


def _site_diagnostics(site: Observed, frame: Frame, law: Law, y: Array) -> RowDiagnostics:
    scores = _standardised(site, frame, y)
    sizes = jnp.linalg.norm(scores, axis=0)
    rarity = _map_rows(lambda row: _rarity(site, *row), (frame.arguments, law.whitener, sizes), site.count)
    return RowDiagnostics(_shrinkage(scores, frame.radius), rarity)
