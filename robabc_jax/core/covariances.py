"""Covariance matrices as rows of their free entries. ``terms`` holds the size of each matrix in a stack."""

import itertools
import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core import linalg

_WRITTEN_OUT = 3  # A larger matrix takes long to compile entry by entry.


def entries(size: int) -> list[tuple[int, int]]:
    """The free entries of a covariance matrix in the order they are reported: variances first."""
    return [(i, i) for i in range(size)] + list(itertools.combinations(range(size), 2))


def spans(terms: tuple[int, ...], low: int = 0) -> Iterator[tuple[slice, int]]:
    """The rows and the size of each matrix, when the first begins at row ``low``."""
    for size in terms:
        yield slice(low, low + len(entries(size))), size
        low += len(entries(size))


def as_matrices(rows: Array, size: int) -> Array:
    """``(entries, lanes)`` as symmetric matrices ``(1, size, size, lanes)``."""
    table = np.zeros((size, size), int)
    for position, (i, j) in enumerate(entries(size)):
        table[i, j] = table[j, i] = position
    if size > _WRITTEN_OUT:
        return rows[table][None]
    return jnp.stack([jnp.stack([rows[position] for position in row]) for row in table])[None]


def as_rows(matrices: Array) -> Array:
    """The inverse of ``as_matrices``. Off the diagonal it reads the lower triangle."""
    if (size := matrices.shape[1]) > _WRITTEN_OUT:
        return matrices.reshape(size**2, *matrices.shape[3:])[np.array(entries(size)) @ [1, size]]
    return jnp.stack([matrices[0, j, i] for i, j in entries(matrices.shape[1])])


def clamped_factor(rows: Array, size: int, least: float, most_explained: float) -> Array:
    """A Cholesky factor ``(1, size, size, lanes)``, whatever the entries are.

    Variances are raised to ``least``, and correlations lowered until they explain at most that share.
    """
    matrix = as_matrices(rows, size)[0]
    factor = [[jnp.zeros_like(rows[0])] * size for _ in range(size)]
    for i in range(size):
        left = jnp.maximum(matrix[i, i], least)
        for j in range(i):
            rest, bound = (
                matrix[i, j] - sum(factor[i][m] * factor[j][m] for m in range(j)),
                most_explained * left,
            )
            factor[i][j] = jnp.clip(rest / factor[j][j], -jnp.sqrt(bound), jnp.sqrt(bound))
            left -= factor[i][j] ** 2
        factor[i][i] = jnp.sqrt(left)
    return jnp.stack([jnp.stack(row) for row in factor])[None]


def to_polar(rows: Array, terms: tuple[int, ...]) -> Array:
    """Log standard deviations and Fisher's z of partial correlations; both ``(entries, lanes)``.

    In these coordinates a variance near 0 does not confine its covariances to a funnel.
    """
    polar = []
    for span, size in spans(terms):
        factor = linalg.cholesky(as_matrices(rows[span], size))[0]
        polar += list(jnp.log(rows[span][:size]) / 2)
        for j, i in entries(size)[size:]:
            polar.append(jnp.arcsinh(factor[i, j] / jnp.sqrt((factor[i, j + 1 : i + 1] ** 2).sum(0))))
    return jnp.stack(polar)


def from_polar(polar: Array, terms: tuple[int, ...]) -> Array:
    """The inverse of ``to_polar``."""
    pieces = []
    for span, size in spans(terms):
        own = dict(zip(entries(size), polar[span], strict=True))
        factor = [[jnp.zeros_like(polar[0])] * size for _ in range(size)]
        for i in range(size):
            left = jnp.exp(own[i, i])
            for j in range(i):
                factor[i][j], left = left * jnp.tanh(own[j, i]), left / jnp.cosh(own[j, i])
            factor[i][i] = left
        pieces += [sum(factor[i][m] * factor[j][m] for m in range(i + 1)) for i, j in entries(size)]
    return jnp.stack(pieces)


def log_polar_volume(polar: Array, terms: tuple[int, ...]) -> Array:
    """log |det| of the Jacobian of ``from_polar``, up to a constant."""
    # Those of the Cholesky factor and of each of its rows' spherical coordinates, collected by coordinate.
    powers = [(size + 1, 0) if i == j else (0, i - size) for size in terms for i, j in entries(size)]
    of_sds, of_coshes = np.array(powers, polar.dtype).T
    return of_sds @ polar + of_coshes @ (jnp.logaddexp(polar, -polar) - math.log(2))
