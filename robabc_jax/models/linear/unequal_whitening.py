"""A root W of V⁻¹ where the residual variances r differ. Shapes are as in ``data``.

With A = diag(r)^(-1/2), W is (AVA)^(-1/2)A: the rows are first brought to one variance. Then
Wv = A(v + QMQᵀA²v) for a symmetric M in blocks.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from robabc_jax.core import linalg
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.grouping import Grouping, transform


class UnequalWhitening(NamedTuple):
    """Its methods are those of ``Whitening``."""

    variances: Array  # (c,)
    blocks: Array  # (blocks, width, width) M
    instruments: Array  # (p, n)
    scales: Array  # (n, 1) the diagonal of A
    slopes: Array  # (k + m, n) of r; 0 in the padding

    def _spread(self, grouping: Grouping, rows: Array, source: Array) -> Array:
        return grouping.add_expanded(rows, transform(self.blocks, grouping.project(source)))

    def apply(self, grouping: Grouping, rest: Array, coefficients: Array) -> Array:
        rows = grouping.add_expanded(rest, coefficients)
        return self.scales * self._spread(grouping, rows, self.scales**2 * rows)

    def transposed(self, grouping: Grouping, rows: Array) -> Array:
        return self.scales**2 * self._spread(grouping, rows / self.scales, self.scales * rows)

    def scale_scores(self, grouping: Grouping, clipped: Array) -> Array:
        rows = self.transposed(grouping, clipped)
        forms = grouping.quadratic_forms(grouping.project(rows))
        return jnp.concatenate([*(form[None] for form in forms), self.slopes @ (rows * rows)])

    def row_scale_scores(self, clipped: Array) -> Array:
        return self.slopes.T * (self.scales * clipped) ** 2


class _Reduced(NamedTuple):
    """AVA on the span of AQ. Each is ``(blocks, width, width)``."""

    basis: Array  # T, such that AQT is orthonormal
    image: Array  # QᵀA²QT
    covariance: Array  # in that basis

    @classmethod
    def at(cls, variances: Array, precisions: Array, grouping: Grouping) -> "_Reduced":
        layout = grouping.layout
        identity = jnp.broadcast_to(
            jnp.eye(layout.shape[1], dtype=variances.dtype), (*layout.shape, layout.shape[1])
        )
        lower = linalg.cholesky(grouping.gram(precisions))
        basis = linalg.solve_lower(lower, identity[..., None], transposed=True)[..., 0]
        lower, effects = lower[..., 0], grouping.reduced_covariance(variances.at[-1].set(0))
        covariance = identity + lower.mT @ effects @ lower
        if layout.gram_root is None or layout.gram_root_inverse is None:
            return cls(basis, lower, covariance)
        return cls(layout.gram_root_inverse @ basis, layout.gram_root.mT @ lower, covariance)


class UnequalFactorisation(NamedTuple):
    """It stands in for a ``Factorisation``."""

    whitening: UnequalWhitening
    fixed: Array
    precision_root: Array
    inverse: Array  # like M, for V⁻¹ = A²(A⁻² + Q·inverse·Qᵀ)A²

    @classmethod
    def at(cls, variances: Array, data: LinearData) -> "UnequalFactorisation":
        assert data.unequal is not None
        grouping, scales = data.grouping, jax.lax.rsqrt(data.unequal.at(variances))[:, None]
        basis, image, covariance = _Reduced.at(variances, scales**2, grouping)
        root = linalg.inverse_root(covariance)
        slopes = data.unequal.slopes(variances) * (1 if data.present is None else data.present)
        rooted = basis @ root
        whitening = UnequalWhitening(variances, (rooted - basis) @ basis.mT, data.fixed, scales, slopes)
        nothing = jnp.zeros((*grouping.layout.shape, 1), variances.dtype)
        instruments = fixed = whitening.apply(grouping, data.fixed, nothing)
        if data.leverage is not None:
            instruments = whitening.apply(grouping, data.fixed * data.leverage[:, None], nothing)
        inverse = rooted @ rooted.mT - basis @ basis.mT
        return cls(whitening._replace(instruments=instruments.T), fixed, image @ root, inverse)

    def traces(self, data: LinearData) -> Array:
        whitening, grouping, precisions = self.whitening, data.grouping, self.whitening.scales[:, 0] ** 2
        forms = [form.sum()[None] for form in grouping.quadratic_forms(self.precision_root)]
        diagonal = precisions + precisions**2 * grouping.row_forms(self.inverse)
        orthonormal = self.fixed @ jnp.linalg.inv(jnp.linalg.cholesky(self.fixed.T @ self.fixed)).T
        taken = whitening.scale_scores(grouping, orthonormal).sum(1)
        return jnp.concatenate([*forms, whitening.slopes @ diagonal]) - taken


def log_likelihood(variances: Array, residuals: Array, data: LinearData) -> Array:
    """Of y − Xβ, ``(n, 1)``, up to a constant."""
    assert data.unequal is not None
    grouping, precisions = data.grouping, 1 / data.unequal.at(variances)[:, None]
    basis, _, covariance = _Reduced.at(variances, precisions, grouping)
    factor = linalg.cholesky(covariance[..., None])
    inside = transform(basis, grouping.project(precisions * residuals), transposed=True)
    rest = grouping.add_expanded(residuals, -transform(basis, inside))
    squares = (precisions * rest**2).sum() + (linalg.solve_lower(factor, inside[:, :, None]) ** 2).sum()
    logs = jnp.log(precisions[:, 0]) * (1 if data.present is None else data.present)
    return (logs.sum() - linalg.log_determinant(factor)[0] - squares) / 2
