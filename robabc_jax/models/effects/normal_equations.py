"""Draws of coefficients and random effects given the rows' weights, in many lanes at once.

Rows are ``(n, lanes)``, effects ``(levels, k, lanes)``, and their matrices ``(levels, k, k, lanes)``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.core import linalg
from robabc_jax.jit.streams import Stream
from robabc_jax.models.effects.columns import Columns

# Relative to the diagonal. It holds a coefficient whose rows have all been set aside.
_RIDGE = 1e-12
# Up to so many columns, their products are summed across lanes, and not by a matrix product in each.
_NARROW = 8


@pytree
class PlainColumns(Columns):
    """One grouping factor's Z, in the basis that it is given in."""

    count: int = static()  # of the levels

    @property
    def levels(self) -> int:
        return self.count

    @property
    def size(self) -> int:
        return self.count * self.basis.shape[1]

    def products(self, columns: Array, weights: Array) -> Array:
        """Each row's part in ZᵀWD, ``(n, k, j, lanes)``, where D has these ``columns`` ``(n, j)``."""
        return (self.basis[:, :, None] * columns[:, None])[..., None] * weights[:, None, None]

    def cross(self, other: "PlainColumns", weights: Array) -> Array:
        """ZᵀW times the other's Z, ``(levels, k, other.size, lanes)``."""
        cells, products = self.index * other.count + other.index, self.products(other.basis, weights)
        summed = jax.ops.segment_sum(products, cells, self.count * other.count)
        summed = summed.reshape(self.count, other.count, *summed.shape[1:]).swapaxes(1, 2)
        return summed.reshape(self.count, self.basis.shape[1], other.size, -1)


class Term(NamedTuple):
    """One factor's part in the equations, about its present effects, and with their prior."""

    columns: PlainColumns
    slope: Array
    precision: Array


class Change(NamedTuple):
    coefficients: Array  # (p, lanes)
    effects: list[Array]  # of each term
    fitted: Array
    root: Array  # (1, p, p, lanes) Cholesky's, of the coefficients' precision given the outer effects
    inner_root: Array | None  # of each inner level's, given the rest


def draw_change(fixed: Array, terms: Sequence[Term], weights: Array, pulls: Array, stream: Stream) -> Change:
    """Of the coefficients, an *inner* first term whose levels are eliminated one by one, and *outer* ones.

    ``pulls`` are the rows' ``weights`` times their residuals.
    """
    size, lanes, outer = fixed.shape[1], weights.shape[1], terms[1:]

    def couplings(term: Term) -> Array:
        own = term.columns
        blocks = [_diagonal(term) if each is term else own.cross(each.columns, weights) for each in outer]
        return jnp.concatenate([own.sum_by_level(own.products(fixed, weights)), *blocks], 2)

    dense, slope = jnp.tensordot(fixed.T, fixed[..., None] * weights[:, None], 1), fixed.T @ pulls
    if outer:
        rows = jnp.concatenate([couplings(each).reshape(each.columns.size, -1, lanes) for each in outer])
        dense = jnp.concatenate([jnp.concatenate([dense, rows[:, :size].swapaxes(0, 1)], 1), rows])
        slope = jnp.concatenate([slope, *(each.slope.reshape(-1, lanes) for each in outer)])
    dense += np.eye(len(dense))[..., None] * (_RIDGE * dense + _RIDGE**2 * weights.max(0))
    inner_root = None
    if terms:
        inner_root = linalg.cholesky(terms[0].precision)
        both = jnp.concatenate([couplings(terms[0]), terms[0].slope[:, :, None]], 2)
        whitened = linalg.solve_lower(inner_root, both)
        taken = _gram(whitened.reshape(terms[0].columns.size, -1, lanes))
        dense, slope = dense - taken[:-1, :-1], slope - taken[:-1, -1]

    root, change = dense[None], slope
    if len(dense):
        root = linalg.cholesky(root)
        normals = jnp.concatenate(
            [stream.normal(each, lanes) for each in (size, *(a.columns.size for a in outer))]
        )
        half = linalg.solve_lower(root, slope[None, :, None]) + normals[:, None]
        change = linalg.solve_lower(root, half, transposed=True)[0, :, 0]
    coefficients, *pieces = jnp.split(change, np.cumsum([size, *(each.columns.size for each in outer)])[:-1])
    effects = [piece.reshape(each.slope.shape) for piece, each in zip(pieces, outer, strict=True)]
    if inner_root is not None:
        rest = (
            whitened[:, :, -1] - (whitened[:, :, :-1] * change).sum(2) + stream.normal(*terms[0].slope.shape)
        )
        effects.insert(0, linalg.solve_lower(inner_root, rest[:, :, None], transposed=True)[:, :, 0])
    fitted = sum(
        (term.columns.expand(own) for term, own in zip(terms, effects, strict=True)), fixed @ coefficients
    )
    return Change(coefficients, effects, fitted, root[:, :size, :size], inner_root)


def _diagonal(term: Term) -> Array:
    levels, size, _, lanes = term.precision.shape
    blocks = term.precision[:, :, None] * np.eye(levels)[:, None, :, None, None]
    return blocks.reshape(levels, size, levels * size, lanes)


def _gram(columns: Array) -> Array:
    """``(j, j, lanes)`` from ``(m, j, lanes)``."""
    count, width, lanes = columns.shape
    if width > _NARROW or lanes == 1:
        return jnp.einsum("mal,mbl->abl", columns, columns)
    products = columns[:, :, None] * columns[:, None]
    return linalg.column_sums(products.reshape(count, -1)).reshape(width, width, lanes)
