"""Samples of N(0, V) where each lane has its own residual variance for every row.

This follows ``simulator``, on rows that are first brought to variance 1. The bases of the random effects are
then no longer orthonormal, and each lane makes them so again.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core import linalg
from robabc_jax.models.linear import simulator
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.grouping import Grouping, transform
from robabc_jax.models.linear.simulator import Outer, Part


class Weighted(NamedTuple):
    """A part under the row precisions P of each lane."""

    grouping: Grouping
    part: Part  # its ``Outer`` has lanes
    lower: Array  # (levels, k, k, lanes) L, with LLᵀ = QᵀPQ for the inner factor
    root: Array  # Cholesky's, of the covariance in the basis P^(1/2)QL⁻ᵀ

    @classmethod
    def of(cls, grouping: Grouping, part: Part, variances: Array, precisions: Array) -> "Weighted":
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


def deviations(data: LinearData, variances: Array, normals: Array) -> tuple[Array, Array]:
    """Rows e and coefficients t such that e + Qt ~ N(0, V), from ``(noise_rows, n, lanes)`` normals."""
    assert data.unequal is not None
    sds = jnp.sqrt(data.unequal.at(variances) / len(normals))
    if not data.parts:
        return sds * normals[0], jnp.zeros((1, 1, 1), sds.dtype)
    pieces: dict[int, Array] = {}
    for part, own in zip(data.parts, normals, strict=True):
        weighted = Weighted.of(data.grouping, part, variances, sds**-2)
        inner, rest = weighted.take_apart((own / sds)[:, None])
        added = linalg.multiply(weighted.root, inner) - inner
        pieces[part.inner] = linalg.solve_lower(weighted.lower, added, transposed=True)[:, :, 0]
        if part.outer is not None and rest is not None:
            pieces.update(part.outer.inflated(weighted.inflation(variances, inner, rest)))
    return sds * sum(normals[1:], normals[0]), data.grouping.layout.join([pieces[i] for i in sorted(pieces)])


def prepare(data: LinearData, normals: Array) -> Array:
    normals = normals.reshape(simulator.noise_rows(data.parts), -1, normals.shape[-1])
    return normals if data.present is None else normals * data.present[:, None]
