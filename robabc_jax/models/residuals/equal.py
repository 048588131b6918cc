"""Every row has the same residual variance. The span of the random effects then splits off once for all."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.core import linalg
from robabc_jax.jit.streams import Stream
from robabc_jax.models.effects import simulator
from robabc_jax.models.effects.grouping import Grouping, transform
from robabc_jax.models.residuals.interface import Arrays, Residuals, Whitening, beside


@pytree
class SymmetricRoot(Whitening):
    """V^(-1/2). Its blocks are N, with V^(-1/2)Q = QNᵀ."""

    def apply(self, grouping: Grouping, rest: Array, coefficients: Array) -> Array:
        whitened = transform(self.blocks, coefficients, transposed=True)
        return grouping.add_expanded(rest * jax.lax.rsqrt(self.variances[-1]), whitened)

    def transposed(self, grouping: Grouping, rows: Array) -> Array:
        return self.of(grouping, rows)

    def scale_scores(self, grouping: Grouping, clipped: Array) -> Array:
        forms = grouping.quadratic_forms(transform(self.blocks, grouping.project(clipped)))
        return _with_residual(forms, linalg.column_sums(clipped * clipped), self.variances)


class _Statistics(NamedTuple):
    """Of W = [X, y − Xβ̃]: only the last of its columns for a sample, and the others once for all."""

    rest: Array  # (p + 1, lanes): Wᵀ(I − QQᵀ) times the column, with Q that of the inner factor
    inner: Array | None  # (levels, k, lanes): Qᵀ times the column
    outer: Array | None  # (blocks, width, lanes): Oᵀ(I − QQᵀ) times the column


@pytree
class Equal(Residuals):
    @classmethod
    def of(cls, rows: int) -> "Equal":
        return cls(np.array([float(rows)]))

    def at(self, variances: Any) -> Any:
        return variances[-1]

    def slopes(self, variances: Any) -> Any:
        return np.ones((1, 1), variances.dtype)

    def redrawn(self, scores: Array, kept: Array, drift: Array, stream: Stream) -> Array:
        return (linalg.column_sums(scores**2) / stream.chi_square(linalg.column_sums(kept)))[None]

    def whitening(self, variances: Array, arrays: Arrays) -> tuple[Whitening, Array]:
        grouping, layout = arrays.grouping, arrays.grouping.layout
        blocks = root = linalg.inverse_root(grouping.reduced_covariance(variances))
        if layout.gram_root is not None and layout.gram_root_inverse is not None:
            root = layout.gram_root.mT @ root  # of QᵀV⁻¹Q
            blocks = root @ layout.gram_root_inverse.mT
        traces = [form.sum() for form in grouping.quadratic_forms(root)]
        return SymmetricRoot(variances, blocks, None), _with_residual(traces, arrays.counts[-1], variances)

    def prepare(self, normals: Array, arrays: Arrays) -> simulator.Noise:
        return simulator.prepare(arrays.grouping, arrays.parts, normals)

    def deviations(self, variances: Array, noise: simulator.Noise, arrays: Arrays) -> tuple[Array, Array]:
        sigma, coefficients = simulator.deviations(arrays.grouping, arrays.parts, variances, noise)
        return sigma * noise.rest, coefficients

    def log_likelihood(self, variances: Array, residuals: Array, arrays: Arrays) -> Array:
        grouping = arrays.grouping
        rest, coefficients = grouping.split(residuals)
        factor = linalg.cholesky(grouping.reduced_covariance(variances)[..., None] / variances[-1])
        whitened = linalg.solve_lower(factor, transform(grouping.layout.gram_root, coefficients)[:, :, None])
        squares = (rest**2).sum() + (whitened**2).sum()
        log_root = jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum()
        return -log_root - (arrays.counts[-1] * jnp.log(variances[-1]) + squares / variances[-1]) / 2

    def statistics(self, samples: Array, arrays: Arrays) -> _Statistics:
        inner, rest, outer = None, samples, None
        if arrays.whole is not None:
            inner, rest, outer = simulator.take_apart(arrays.grouping, arrays.whole, samples)
        return _Statistics(
            jnp.concatenate([arrays.fixed.T @ rest, linalg.column_sums(rest**2)[None]]), inner, outer
        )

    def forms(self, variances: Array, of_fixed: Any, statistics: Any, arrays: Arrays) -> tuple[Array, Array]:
        upper, residual = beside(of_fixed.rest[None, :-1], statistics.rest[None, :-1])[0], variances[-1]
        forms = jnp.concatenate([upper, statistics.rest[None]]) / residual
        log_determinant = arrays.counts[-1] * jnp.log(residual)
        if arrays.whole is None:
            return log_determinant, forms
        covariance = arrays.grouping.factors[arrays.whole.inner].covariance(variances)
        root = linalg.cholesky(covariance + residual * linalg.identity(covariance))
        inner = linalg.solve_lower(root, beside(of_fixed.inner, statistics.inner))
        found = (
            log_determinant + linalg.log_determinant(root / jnp.sqrt(residual)),
            forms + simulator.gram(inner),
        )
        if (outer := arrays.whole.outer) is None:
            return found
        own, rest = outer.own(arrays.grouping, variances), beside(of_fixed.outer, statistics.outer) / residual
        return simulator.inflation(outer, own, residual, root, inner, rest).added_to(*found)


def _with_residual(forms: list[Array], total: Array, variances: Array) -> Array:
    # Σ θⱼVⱼ = V, so the residual variance's entry follows from the others and the total.
    for form, variance in zip(forms, variances, strict=False):
        total = total - variance * form
    return jnp.stack([*forms, total / variances[-1]])
