"""V^(-1/2), the symmetric root, where every row has the same residual variance. Shapes are as in ``data``."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from robabc_jax.core import linalg
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.grouping import Grouping, transform


class Whitening(NamedTuple):
    """All that the equations need of V."""

    variances: Array  # (c,)
    blocks: Array  # (blocks, width, width) N, with V^(-1/2)Q = QNᵀ
    instruments: Array  # (p, n) XᵀV^(-1/2), with the leverage weights on X; stored as it is multiplied

    def apply(self, grouping: Grouping, rest: Array, coefficients: Array) -> Array:
        """V^(-1/2)(rest + Qt), ``(n, lanes)``, for coefficients t ``(blocks, width, lanes)``."""
        whitened = transform(self.blocks, coefficients, transposed=True)
        return grouping.add_expanded(rest * jax.lax.rsqrt(self.variances[-1]), whitened)

    def scale_scores(self, grouping: Grouping, clipped: Array) -> Array:
        """ψᵀV^(-1/2)VⱼV^(-1/2)ψ for every variance parameter, ``(c, lanes)``, from ψ ``(n, lanes)``."""
        forms = grouping.quadratic_forms(transform(self.blocks, grouping.project(clipped)))
        return _with_residual(forms, linalg.column_sums(clipped * clipped), self.variances)

    def row_scale_scores(self, clipped: Array) -> Array:
        """A regression's, row by row: ``(n, c)`` from ``(n, 1)``."""
        return clipped**2 / self.variances


class Factorisation(NamedTuple):
    whitening: Whitening
    fixed: Array  # (n, p) V^(-1/2)X
    precision_root: Array  # (blocks, width, width) a square root of QᵀV⁻¹Q

    @classmethod
    def at(cls, variances: Array, data: LinearData) -> "Factorisation":
        grouping, layout = data.grouping, data.grouping.layout
        blocks = root = linalg.inverse_root(grouping.reduced_covariance(variances))
        if layout.gram_root is not None and layout.gram_root_inverse is not None:
            root = layout.gram_root.mT @ root
            blocks = root @ layout.gram_root_inverse.mT
        whitening = Whitening(variances, blocks, data.fixed)
        instruments = fixed = whitening.apply(grouping, *grouping.split(data.fixed))
        if data.leverage is not None:
            instruments = whitening.apply(grouping, *grouping.split(data.fixed * data.leverage[:, None]))
        return cls(whitening._replace(instruments=instruments.T), fixed, root)

    def traces(self, data: LinearData) -> Array:
        """tr(PVⱼ), ``(c,)``."""
        whitening, fixed, root = self
        grouping, size = data.grouping, fixed.shape[1]
        forms = [form.sum() for form in grouping.quadratic_forms(root)]
        if forms and size:
            # Of V⁻¹ − P = V⁻¹X(XᵀV⁻¹X)⁻¹XᵀV⁻¹ only a square root is needed.
            inverse = jnp.linalg.inv(jnp.linalg.cholesky(fixed.T @ fixed))
            taken = grouping.quadratic_forms(transform(whitening.blocks, grouping.project(fixed)) @ inverse.T)
            forms = [form - part.sum() for form, part in zip(forms, taken, strict=True)]
        return _with_residual(forms, data.counts[-1] - size, whitening.variances)


def _with_residual(forms: list[Array], total: Array, variances: Array) -> Array:
    # Σ θⱼVⱼ = V, so the residual variance's entry follows from the others and the total.
    for form, variance in zip(forms, variances, strict=False):
        total = total - variance * form
    return jnp.stack([*forms, total / variances[-1]])


def log_likelihood(variances: Array, residuals: Array, data: LinearData) -> Array:
    """Of y − Xβ, ``(n, 1)``, up to a constant."""
    grouping = data.grouping
    rest, coefficients = grouping.split(residuals)
    factor = linalg.cholesky(grouping.reduced_covariance(variances)[..., None] / variances[-1])
    whitened = linalg.solve_lower(factor, transform(grouping.layout.gram_root, coefficients)[:, :, None])
    squares = (rest**2).sum() + (whitened**2).sum()
    log_root = jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum()
    return -log_root - (data.counts[-1] * jnp.log(variances[-1]) + squares / variances[-1]) / 2
