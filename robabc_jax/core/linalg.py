"""Linear algebra on many small matrices at once.

The last axis holds *lanes*: chains or simulated samples that advance together. With lanes last every
operation below is a wide elementwise one, where LAPACK would be called once for each tiny matrix.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Written out entry by entry up to this size; the program grows with its cube.
_UNROLLED = 3
# Elimination across lanes beats LAPACK up to about these sizes: general, Cholesky's, and triangular.
_ELIMINATED, _FACTORISED, _SUBSTITUTED = 24, 10, 64


def column_sums(a: Array) -> Array:
    """Σ over the rows of ``(rows, lanes)``. On a CPU a product is several times faster than a reduction."""
    return (jnp.ones((1, len(a)), a.dtype) @ a)[0]


def transpose(a: Array) -> Array:
    """Transpose matrices shaped ``(blocks, m, k, lanes)``."""
    return jnp.swapaxes(a, 1, 2)


def identity(like: Array) -> np.ndarray:
    """The identity for matrices or vectors shaped ``(blocks, m, ..., lanes)``."""
    return np.eye(like.shape[1], dtype=like.dtype)[..., None]


def log_determinant(factor: Array) -> Array:
    """log |LLᵀ| summed over the blocks, ``(lanes,)``, for ``factor`` ``(blocks, m, m, lanes)``."""
    return 2 * column_sums(jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).mT.reshape(-1, factor.shape[3]))


def multiply(a: Array, b: Array) -> Array:
    """``(blocks, i, j, lanes) × (blocks, j, k, lanes)``; either side may have a single lane."""
    if a.shape[2] <= _UNROLLED:
        products = [a[:, :, j, None] * b[:, None, j] for j in range(a.shape[2])]
        return sum(products[1:], products[0])
    if a.shape[3] == 1:
        return jnp.einsum("bij,bjkc->bikc", a[..., 0], b)
    return jnp.einsum("bijc,bjkc->bikc", a, b)


def apply(a: Array, v: Array) -> Array:
    """``(blocks, i, j, lanes) × (blocks, j, lanes)``."""
    return multiply(a, v[:, :, None])[:, :, 0]


def flat_outer(v: Array) -> Array:
    """The entries of vvᵀ, ``(blocks, m², lanes)``, for ``v`` ``(blocks, m, lanes)``."""
    # The gradient of a broadcast is a sum, which a CPU takes slowly.
    if 1 < v.shape[1] <= _UNROLLED:
        entries = jnp.unstack(v, axis=1)
        return jnp.stack([a * b for a in entries for b in entries], 1)
    return (v[:, :, None] * v[:, None]).reshape(len(v), -1, v.shape[2])


def cholesky(a: Array) -> Array:
    """Lower factors of ``(blocks, m, m, lanes)``; NaN where a matrix is not positive definite."""
    size = a.shape[1]
    if _UNROLLED < size <= _FACTORISED and a.shape[3] > 1:
        return lax.fori_loop(0, size, _cholesky_column, a)
    if size > _UNROLLED:
        return jnp.moveaxis(jnp.linalg.cholesky(jnp.moveaxis(a, 3, 0)), 0, 3)
    factor = [[jnp.zeros_like(a[:, 0, 0])] * size for _ in range(size)]
    for j in range(size):
        for i in range(j, size):
            rest = a[:, i, j]
            for k in range(j):
                rest = rest - factor[i][k] * factor[j][k]
            factor[i][j] = jnp.sqrt(rest) if i == j else rest / factor[j][j]
    return jnp.stack([jnp.stack(row, 1) for row in factor], 1)


def _cholesky_column(j: Array, a: Array) -> Array:
    """Before column j, ``a`` holds the factor; from there on, what is left of the matrix."""
    index = jnp.arange(a.shape[1])[:, None]
    column = jnp.where(index >= j, a[:, :, j] * lax.rsqrt(a[:, None, j, j]), 0)[:, :, None]
    return jnp.where(index == j, column, a - column * transpose(column))


def solve_lower(factor: Array, b: Array, *, transposed: bool = False) -> Array:
    """L⁻¹b, or L⁻ᵀb, for ``factor`` ``(blocks, m, m, lanes)`` and ``b`` ``(blocks, m, k, lanes)``."""
    size = factor.shape[1]
    triangle = transpose(factor) if transposed else factor
    if size > _UNROLLED:
        b = jnp.broadcast_to(b, (*b.shape[:3], factor.shape[3]))
    if _UNROLLED < size <= _SUBSTITUTED and factor.shape[3] > 1:

        def substitute(count: Array, b: Array) -> Array:
            j = size - 1 - count if transposed else count
            row = b[:, None, j] / triangle[:, None, None, j, j]
            return jnp.where(jnp.arange(size)[:, None, None] == j, row, b - triangle[:, :, j, None] * row)

        return lax.fori_loop(0, size, substitute, b)
    if size > _UNROLLED:
        solved = lax.linalg.triangular_solve(
            jnp.moveaxis(factor, 3, 0),
            jnp.moveaxis(b, 3, 0),
            left_side=True,
            lower=True,
            transpose_a=transposed,
        )
        return jnp.moveaxis(solved, 0, 3)
    rows: dict[int, Array] = {}
    for i in reversed(range(size)) if transposed else range(size):
        rest = b[:, i]
        for j, row in rows.items():
            rest = rest - triangle[:, i, j, None] * row
        rows[i] = rest / triangle[:, i, i, None]
    return jnp.stack([rows[i] for i in range(size)], 1)


def solve_with_determinant(a: Array, b: Array) -> tuple[Array, Array]:
    """a⁻¹b and log |det a| for ``a`` ``(d, d, lanes)`` and ``b`` ``(d, lanes)``.

    Small systems are not pivoted, so ``a`` should be preconditioned towards ± the identity.
    """
    size = a.shape[0]
    if size > _ELIMINATED:
        factors = jax.scipy.linalg.lu_factor(jnp.moveaxis(a, 2, 0))
        solved = jax.scipy.linalg.lu_solve(factors, b.T[..., None])[..., 0].T
        return solved, jnp.log(jnp.abs(jnp.diagonal(factors[0], axis1=1, axis2=2))).sum(1)

    def eliminate(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        system, total = carry
        pivot = system[i, i]
        row = system[i] / pivot
        is_pivot_row = (jnp.arange(size) == i)[:, None, None]
        system = jnp.where(is_pivot_row, row, system - system[:, i, None] * row)
        return system, total + jnp.log(jnp.abs(pivot))

    start = jnp.concatenate([a, b[:, None]], 1), jnp.zeros_like(b[0])
    system, total = lax.fori_loop(0, size, eliminate, start)
    return system[:, -1], total


def inverse_root(a: Array) -> Array:
    """The symmetric a^(-1/2) of matrices on the last two axes."""
    return lax.rsqrt(a) if a.shape[-1] == 1 else _spectral(lax.rsqrt, _inverse_root_slopes, a)


def positive_part(a: Array) -> Array:
    """The nearest positive semi-definite matrices; a matrix that already is one comes back unchanged."""
    if a.shape[-1] == 1:
        return jnp.where(a > 0, a, 0)
    negative = _spectral(jax.nn.relu, _positive_part_slopes, -a)
    return a + negative


def _inverse_root_slopes(a: Array, b: Array) -> Array:
    return -1 / (jnp.sqrt(a * b) * (jnp.sqrt(a) + jnp.sqrt(b)))


def _positive_part_slopes(a: Array, b: Array) -> Array:
    return (jax.nn.relu(a) + jax.nn.relu(b)) / jnp.maximum(jnp.abs(a) + jnp.abs(b), jnp.finfo(a.dtype).tiny)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _spectral(function: Callable[[Array], Array], slopes: Callable[[Array, Array], Array], a: Array) -> Array:
    values, vectors = jnp.linalg.eigh(a)
    return (vectors * function(values)[..., None, :]) @ vectors.mT


@_spectral.defjvp
def _spectral_derivative(
    function: Callable[[Array], Array],
    slopes: Callable[[Array, Array], Array],
    primals: tuple[Array],
    tangents: tuple[Array],
) -> tuple[Array, Array]:
    # The derivative of ``eigh`` is NaN at repeated eigenvalues. The Daleckii–Krein formula needs only
    # the divided differences of the function, which ``slopes`` gives in a form free of 0 / 0.
    values, vectors = jnp.linalg.eigh(primals[0])
    rotated = vectors.mT @ tangents[0] @ vectors * slopes(values[..., :, None], values[..., None, :])
    return (vectors * function(values)[..., None, :]) @ vectors.mT, vectors @ rotated @ vectors.mT
