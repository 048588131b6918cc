"""Independent residuals whose variances r differ between rows, however they depend on the parameters.

The rows are first brought to variance 1 by A = diag(r)^(-1/2). The bases of the random effects are then no
longer orthonormal, and each lane makes them so again.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.core import linalg
from robabc_jax.models.effects import simulator
from robabc_jax.models.effects.grouping import Grouping, transform
from robabc_jax.models.effects.simulator import Outer, Part
from robabc_jax.models.residuals.interface import Arrays, Residuals, Whitening, beside


@pytree
class WeightedRoot(Whitening):
    """W = (AVA)^(-1/2)A. Its blocks are the symmetric M for which Wv = A(v + QMQᵀA²v)."""

    scales: Array  # (n, 1) the diagonal of A
    slopes: Array  # (size, n) of r; 0 in the padding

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


class _WeightedPart(NamedTuple):
    """A part under the row precisions P of each lane."""

    grouping: Grouping
    part: Part  # its ``Outer`` has lanes
    lower: Array  # (levels, k, k, lanes) L, with LLᵀ = QᵀPQ for the inner factor
    root: Array  # Cholesky's, of the covariance in the basis P^(1/2)QL⁻ᵀ

    @classmethod
    def of(cls, grouping: Grouping, part: Part, variances: Array, precisions: Array) -> "_WeightedPart":
        factor = grouping.factors[part.inner]
        lower = linalg.cholesky(factor.gram(precisions))
        spread = linalg.multiply(
            linalg.transpose(lower), linalg.multiply(factor.covariance(variances), lower)
        )
        if (outer := part.outer) is not None:
            others, layout = _others(grouping, outer), outer.layout
            positions, values = others.entries()
            products = factor.basis[:, :, None, None] * values[:, None, :, None] * precisions[:, None, None]
            at = factor.index[:, None, None], np.arange(lower.shape[1])[:, None], positions[:, None]
            coupling = jnp.zeros((*outer.coupling.shape, precisions.shape[1]), precisions.dtype)
            coupling = coupling.at[at[0], at[1], at[2] % layout.shape[1]].add(products)
            assert layout.gram_root_inverse is not None
            if layout.shape[0] == 1:
                coupling = jnp.einsum("lkic,ij->lkjc", coupling, layout.gram_root_inverse[0])
            else:
                coupling = jnp.einsum("lkic,lij->lkjc", coupling, layout.gram_root_inverse[outer.block])
            coupling = linalg.solve_lower(lower, coupling)
            remainder = others.gram(precisions) - outer.summed(coupling, coupling)
            part = replace(part, outer=replace(outer, coupling=coupling, remainder=remainder))
        return cls(grouping, part, lower, linalg.cholesky(linalg.identity(lower) + spread))

    def take_apart(self, weighted: Array) -> tuple[Array, Array | None]:
        """As ``simulator.take_apart`` gives the inner and the outer, from Pv ``(n, m, lanes)``."""
        flat, shape, outer = weighted.reshape(len(weighted), -1), weighted.shape[1:], self.part.outer
        inner = self.grouping.factors[self.part.inner].project(flat)
        inner = linalg.solve_lower(self.lower, inner.reshape(*inner.shape[:2], *shape))
        if outer is None:
            return inner, None
        projected = _others(self.grouping, outer).project(flat)
        projected = transform(outer.layout.gram_root_inverse, projected, transposed=True)
        return inner, projected.reshape(*outer.layout.shape, *shape) - outer.summed(outer.coupling, inner)

    def inflation(self, variances: Array, inner: Array, rest: Array) -> simulator.Inflation:
        assert self.part.outer is not None
        own = self.part.outer.own(self.grouping, variances)
        return simulator.inflation(self.part.outer, own, 1.0, self.root, inner, rest)


def _others(grouping: Grouping, outer: Outer) -> Grouping:
    return Grouping(tuple(grouping.factors[i] for i in outer.factors), outer.layout)


class Weighted(Residuals):
    """A subclass gives ``at``, ``slopes`` and ``redrawn``."""

    def whitening(self, variances: Array, arrays: Arrays) -> tuple[Whitening, Array]:
        grouping, scales = arrays.grouping, jax.lax.rsqrt(self.at(variances))[:, None]
        basis, image, covariance = _Reduced.at(variances, scales**2, grouping)
        root, precisions = linalg.inverse_root(covariance), scales[:, 0] ** 2
        slopes = self.slopes(variances) * (1 if arrays.present is None else arrays.present)
        rooted = basis @ root
        inverse = rooted @ rooted.mT - basis @ basis.mT  # like M, for V⁻¹ = A²(A⁻² + Q·inverse·Qᵀ)A²
        diagonal = precisions + precisions**2 * grouping.row_forms(inverse)
        traces = *(form.sum()[None] for form in grouping.quadratic_forms(image @ root)), slopes @ diagonal
        return WeightedRoot(variances, (rooted - basis) @ basis.mT, None, scales, slopes), jnp.concatenate(
            traces
        )

    def prepare(self, normals: Array, arrays: Arrays) -> Array:
        return normals

    def deviations(self, variances: Array, noise: Array, arrays: Arrays) -> tuple[Array, Array]:
        sds = jnp.sqrt(self.at(variances) / len(noise))
        if not arrays.parts:
            return sds * noise[0], jnp.zeros((1, 1, 1), sds.dtype)
        pieces: dict[int, Array] = {}
        for part, own in zip(arrays.parts, noise, strict=True):
            weighted = _WeightedPart.of(arrays.grouping, part, variances, sds**-2)
            inner, rest = weighted.take_apart((own / sds)[:, None])
            added = linalg.multiply(weighted.root, inner) - inner
            pieces[part.inner] = linalg.solve_lower(weighted.lower, added, transposed=True)[:, :, 0]
            if part.outer is not None and rest is not None:
                pieces.update(part.outer.inflated(weighted.inflation(variances, inner, rest)))
        return sds * sum(noise[1:], noise[0]), arrays.grouping.layout.join(
            [pieces[i] for i in sorted(pieces)]
        )

    def log_likelihood(self, variances: Array, residuals: Array, arrays: Arrays) -> Array:
        grouping, precisions = arrays.grouping, 1 / self.at(variances)[:, None]
        basis, _, covariance = _Reduced.at(variances, precisions, grouping)
        factor = linalg.cholesky(covariance[..., None])
        inside = transform(basis, grouping.project(precisions * residuals), transposed=True)
        rest = grouping.add_expanded(residuals, -transform(basis, inside))
        squares = (precisions * rest**2).sum() + (linalg.solve_lower(factor, inside[:, :, None]) ** 2).sum()
        logs = jnp.log(precisions[:, 0]) * (1 if arrays.present is None else arrays.present)
        return (logs.sum() - linalg.log_determinant(factor)[0] - squares) / 2

    def forms(self, variances: Array, of_fixed: Any, statistics: Any, arrays: Arrays) -> tuple[Array, Array]:
        precisions, fixed = 1 / self.at(variances), arrays.fixed
        weighted, logs = beside(fixed[None], statistics[None])[0] * precisions[:, None], -jnp.log(precisions)
        log_determinant = linalg.column_sums(logs) if arrays.present is None else arrays.present @ logs
        # The products of X with itself are the same in every lane, which makes them one matrix product.
        square = jnp.tensordot(fixed[:, :, None] * fixed[:, None], precisions, (0, 0))
        last = jnp.concatenate([fixed.T @ weighted[:, -1], (statistics * weighted[:, -1]).sum(0)[None]])
        forms = jnp.concatenate([jnp.concatenate([square, last[:-1, None]], 1), last[None]])
        if arrays.whole is None:
            return log_determinant, forms
        part = _WeightedPart.of(arrays.grouping, arrays.whole, variances, precisions)
        plain, rest = part.take_apart(weighted)
        inner = linalg.solve_lower(part.root, plain)
        forms += simulator.gram(inner) - simulator.gram(plain)
        found = log_determinant + linalg.log_determinant(part.root), forms
        return found if rest is None else part.inflation(variances, inner, rest).added_to(*found)
