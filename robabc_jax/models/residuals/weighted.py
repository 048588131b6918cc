"""Residuals whose covariance R changes its form with the parameters, and is known by a ``Root`` A.

The rows are first whitened by A. The bases of the random effects are then no longer orthonormal, and each
lane makes them so again. P is R⁻¹.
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
from robabc_jax.models.effects.grouping import Grouping, Weigh, transform
from robabc_jax.models.effects.simulator import Outer, Part
from robabc_jax.models.residuals.interface import Arrays, Residuals, Whitening, beside
from robabc_jax.models.residuals.roots import Root


@pytree
class WeightedRoot(Whitening):
    """W = (AVAᵀ)^(-1/2)A. Its blocks are the symmetric M for which Wv = A(v + QMQᵀPv)."""

    root: Root

    def _change(self, grouping: Grouping, source: Array) -> Array:
        return transform(self.blocks, grouping.project(source))

    def apply(self, grouping: Grouping, rest: Array, coefficients: Array) -> Array:
        rows = grouping.add_expanded(rest, coefficients)
        return self.root.whiten(grouping.add_expanded(rows, self._change(grouping, self.root.weigh(rows))))

    def transposed(self, grouping: Grouping, rows: Array) -> Array:
        turned = self.root.turned(rows)
        if not grouping.factors:
            return turned
        return turned + self.root.weigh(grouping.add_expanded(0 * rows, self._change(grouping, turned)))

    def scale_scores(self, grouping: Grouping, clipped: Array) -> Array:
        rows = self.transposed(grouping, clipped)
        forms = grouping.quadratic_forms(grouping.project(rows))
        return jnp.concatenate([*(form[None] for form in forms), self.root.forms(rows)])


class _Reduced(NamedTuple):
    """AVAᵀ on the span of AQ. Each is ``(blocks, width, width)``."""

    basis: Array  # T, such that AQT is orthonormal
    image: Array  # QᵀPQT
    covariance: Array  # in that basis

    @classmethod
    def at(cls, variances: Array, weigh: Weigh, grouping: Grouping) -> "_Reduced":
        layout = grouping.layout
        identity = jnp.broadcast_to(
            jnp.eye(layout.shape[1], dtype=variances.dtype), (*layout.shape, layout.shape[1])
        )
        lower = linalg.cholesky(grouping.gram(weigh).astype(variances.dtype))
        basis = linalg.solve_lower(lower, identity[..., None], transposed=True)[..., 0]
        lower, effects = lower[..., 0], grouping.reduced_covariance(jnp.append(variances, 0))
        covariance = identity + lower.mT @ effects @ lower
        if layout.gram_root is None or layout.gram_root_inverse is None:
            return cls(basis, lower, covariance)
        return cls(layout.gram_root_inverse @ basis, layout.gram_root.mT @ lower, covariance)


class _WeightedPart(NamedTuple):
    """A part under the precision P of each lane."""

    grouping: Grouping
    part: Part  # its ``Outer`` has lanes
    lower: Array  # (levels, k, k, lanes) L, with LLᵀ = QᵀPQ for the inner factor
    root: Array  # Cholesky's, of the covariance in the basis AQL⁻ᵀ

    @classmethod
    def of(cls, grouping: Grouping, part: Part, variances: Array, weigh: Weigh) -> "_WeightedPart":
        factor = grouping.factors[part.inner]
        lower = linalg.cholesky(factor.gram(weigh))
        spread = linalg.multiply(
            linalg.transpose(lower), linalg.multiply(factor.covariance(variances), lower)
        )
        if (outer := part.outer) is not None:
            others, layout = _others(grouping, outer), outer.layout
            positions, values = others.entries()
            products = factor.basis[:, :, None, None] * weigh(values[..., None])[:, None]
            at = factor.index[:, None, None], np.arange(lower.shape[1])[:, None], positions[:, None]
            coupling = jnp.zeros((*outer.coupling.shape, products.shape[-1]), products.dtype)
            coupling = coupling.at[at[0], at[1], at[2] % layout.shape[1]].add(products)
            assert layout.gram_root_inverse is not None
            if layout.shape[0] == 1:
                coupling = jnp.einsum("lkic,ij->lkjc", coupling, layout.gram_root_inverse[0])
            else:
                coupling = jnp.einsum("lkic,lij->lkjc", coupling, layout.gram_root_inverse[outer.block])
            coupling = linalg.solve_lower(lower, coupling)
            remainder = others.gram(weigh) - outer.summed(coupling, coupling)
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
    """For independent rows a subclass gives ``at``, ``slopes`` and ``redrawn``; otherwise its ``root``."""

    def root(self, variances: Array, present: Any, anchored: bool = False) -> Root:
        """At ``(c, lanes)`` parameters; or at ``(c,)``, and then if ``anchored`` with its slopes."""
        own = self.at(variances)
        rows = own.reshape(len(own), -1)
        rows = rows if present is None else jnp.where(present[:, None] > 0, rows, 1)
        slopes = self.slopes(variances) / own * (1 if present is None else present) if anchored else None
        return Root(jax.lax.rsqrt(rows), slopes)

    def times(self, variances: Array, rows: Array, arrays: Arrays) -> Array:
        return self.root(variances, arrays.present).times(rows)

    def whitening(self, variances: Array, arrays: Arrays) -> tuple[Whitening, Array]:
        root = self.root(variances, arrays.present, anchored=True)
        reduced = _Reduced.at(variances, root.weigh, arrays.grouping)
        half = linalg.inverse_root(reduced.covariance)
        blocks = (reduced.basis @ half - reduced.basis) @ reduced.basis.mT
        return WeightedRoot(variances, blocks, None, root), self.traces(
            variances, arrays, root, reduced, half
        )

    def traces(self, variances: Array, arrays: Arrays, root: Root, reduced: _Reduced, half: Array) -> Array:
        """tr(V⁻¹∂V/∂θⱼ), for independent rows. ``half`` is the inverse root of the reduced covariance."""
        grouping, (basis, image, _) = arrays.grouping, reduced
        inverse = basis @ half @ (basis @ half).mT - basis @ basis.mT  # V⁻¹ = P + PQ·inverse·QᵀP
        own = root.slopes @ (1 + root.scales[:, 0] ** 2 * grouping.row_forms(inverse))
        return jnp.concatenate([*(form.sum()[None] for form in grouping.quadratic_forms(image @ half)), own])

    def log_determinant(self, variances: Array, arrays: Arrays) -> Array:
        """Of V."""
        root = self.root(variances, arrays.present)
        covariance = _Reduced.at(variances, root.weigh, arrays.grouping).covariance
        return (root.log_determinant + linalg.log_determinant(linalg.cholesky(covariance[..., None])))[0]

    def prepare(self, normals: Array, arrays: Arrays) -> Array:
        return normals

    def deviations(self, variances: Array, noise: Array, arrays: Arrays) -> tuple[Array, Array]:
        root = self.root(variances, arrays.present)
        if not arrays.parts:
            return root.colour(noise[0]), jnp.zeros((1, 1, 1), noise.dtype)
        root = replace(root, scales=root.scales * len(noise) ** 0.5)  # Each part has its share of R.
        pieces: dict[int, Array] = {}
        for part, own in zip(arrays.parts, noise, strict=True):
            weighted = _WeightedPart.of(arrays.grouping, part, variances, root.weigh)
            inner, rest = weighted.take_apart(root.turned(own)[:, None])
            added = linalg.multiply(weighted.root, inner) - inner
            pieces[part.inner] = linalg.solve_lower(weighted.lower, added, transposed=True)[:, :, 0]
            if part.outer is not None and rest is not None:
                pieces.update(part.outer.inflated(weighted.inflation(variances, inner, rest)))
        coefficients = arrays.grouping.layout.join([pieces[i] for i in sorted(pieces)])
        return root.colour(sum(noise[1:], noise[0])), coefficients

    def log_likelihood(self, variances: Array, residuals: Array, arrays: Arrays) -> Array:
        grouping, root = arrays.grouping, self.root(variances, arrays.present)
        basis, _, covariance = _Reduced.at(variances, root.weigh, grouping)
        factor = linalg.cholesky(covariance[..., None])
        inside = transform(basis, grouping.project(root.weigh(residuals)), transposed=True)
        rest = root.whiten(grouping.add_expanded(residuals, -transform(basis, inside)))
        squares = (rest**2).sum() + (linalg.solve_lower(factor, inside[:, :, None]) ** 2).sum()
        return -((root.log_determinant + linalg.log_determinant(factor))[0] + squares) / 2

    def forms(self, variances: Array, of_fixed: Any, statistics: Any, arrays: Arrays) -> tuple[Array, Array]:
        root, fixed = self.root(variances, arrays.present), arrays.fixed
        weighted = root.weigh(beside(fixed[None], statistics[None])[0])
        # X is the same in every lane, which makes its part one matrix product.
        last = (statistics * weighted[:, -1]).sum(0)
        upper = jnp.tensordot(fixed, weighted, (0, 0))
        forms = jnp.concatenate([upper, jnp.concatenate([upper[:, -1], last[None]])[None]])
        if arrays.whole is None:
            return root.log_determinant, forms
        part = _WeightedPart.of(arrays.grouping, arrays.whole, variances, root.weigh)
        plain, rest = part.take_apart(weighted)
        inner = linalg.solve_lower(part.root, plain)
        forms += simulator.gram(inner) - simulator.gram(plain)
        found = root.log_determinant + linalg.log_determinant(part.root), forms
        return found if rest is None else part.inflation(variances, inner, rest).added_to(*found)
