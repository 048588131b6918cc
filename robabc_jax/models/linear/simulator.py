"""Samples of N(0, V(θ)) that stay smooth in θ where a variance crosses zero.

σ_b·Zu + σε has the right distribution, but it folds at σ_b = 0: the exact sampler would meet several
roots there. So random effects *inflate* the noise that their span already holds, by a Cholesky factor
of a matrix that stays positive definite somewhat beyond the boundary. A ``Part`` does this in closed
form for one factor, and then by a small dense factorisation for factors with few linked levels. Large
crossed factors are separate parts, each with its own noise and an equal share of the residual variance.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core import linalg
from robabc_jax.core.trees import pytree, static
from robabc_jax.models.linear import structure
from robabc_jax.models.linear.grouping import Factor, Grouping, Layout, combine, transform

# The widest dense factorisation that is made for each lane.
_WIDEST_OUTER = 24


@pytree
class Outer:
    """Factors with few linked levels, in an orthonormal basis O of their span."""

    layout: Layout
    patterns: Array  # (j, blocks, width, width): Oᵀ(∂V/∂θⱼ)O
    coupling: Array  # (levels, k, width): QᵀO for each level of the inner factor
    block: Array  # (levels,) the block that each level of the inner factor meets
    remainder: Array  # (blocks, width, width): Oᵀ(I − QQᵀ)O
    factors: tuple[int, ...] = static()


@pytree
class Part:
    outer: Outer | None
    inner: int = static()


class Noise(NamedTuple):
    """Standard normals, taken apart as far as is possible without θ."""

    rest: Array  # (n, lanes), orthogonal to every random effect
    coefficients: Array | None  # of what the parts' residuals leave in the other factors' span
    inner: tuple[Array, ...]
    outer: tuple[Array | None, ...]


def noise_rows(parts: Sequence[Part]) -> int:
    """Standard normals needed for each row."""
    return max(1, len(parts))


def prepare(grouping: Grouping, parts: Sequence[Part], present: Array | None, normals: Array) -> Noise:
    normals = normals.reshape(noise_rows(parts), -1, normals.shape[-1])
    if present is not None:
        normals = normals * present[:, None]
    if not parts:
        return Noise(normals[0], None, (), ())
    rests, inner = [], []
    outer: list[Array | None] = []
    for part, own in zip(parts, normals, strict=True):
        factor = grouping.factors[part.inner]
        inner.append(factor.project(own))
        rests.append(own - factor.expand(inner[-1]))
        if part.outer is None:
            outer.append(None)
        else:
            projected = part.outer.layout.join(
                [grouping.factors[i].project(rests[-1]) for i in part.outer.factors]
            )
            outer.append(transform(part.outer.layout.gram_root_inverse, projected, transposed=True))
    if len(grouping.factors) == 1:
        return Noise(rests[0], None, tuple(inner), tuple(outer))
    rest, coefficients = grouping.split(sum(rests[1:], rests[0]) / len(parts) ** 0.5)
    return Noise(rest, coefficients, tuple(inner), tuple(outer))


def deviations(
    grouping: Grouping, parts: Sequence[Part], variances: Array, noise: Noise
) -> tuple[Array, Array]:
    """σ and coefficients t such that σ·rest + Qt ~ N(0, V), for ``(c, lanes)`` variance parameters."""
    sigma = jnp.sqrt(variances[-1])
    if not parts:
        return sigma, jnp.zeros((1, 1, 1), sigma.dtype)
    share = variances[-1] / len(parts)
    pieces: dict[int, Array] = {}
    for part, inner, outer in zip(parts, noise.inner, noise.outer, strict=True):
        factor = grouping.factors[part.inner]
        root = linalg.cholesky(factor.covariance(variances) + share * _identity(inner))
        pieces[part.inner] = linalg.apply(root, inner)
        if part.outer is not None and outer is not None:
            own = jnp.stack(
                [variances[j] for i in part.outer.factors for j in grouping.factors[i].parameters]
            )
            inflation = _inflate(part.outer, own, share, root, inner, outer)
            pieces.update(zip(part.outer.factors, part.outer.layout.part(inflation), strict=True))
    coefficients = grouping.layout.join([pieces[i] for i in sorted(pieces)])
    return sigma, coefficients if noise.coefficients is None else coefficients + sigma * noise.coefficients


def _identity(vectors: Array) -> np.ndarray:
    return np.eye(vectors.shape[1], dtype=vectors.dtype)[..., None]


def _inflate(outer: Outer, variances: Array, share: Array, root: Array, inner: Array, rest: Array) -> Array:
    """What takes the inner sample e ~ N(0, V₁) to N(0, V₁ + ODOᵀ).

    The least-squares coefficient of e on O has precision Λ = OᵀV₁⁻¹O = LLᵀ and is independent of the
    rest of e. Replace it by one of covariance Λ⁻¹ + D, made from the same standard normals.
    """
    whitened = linalg.solve_lower(root, outer.coupling[..., None])
    across = linalg.transpose(whitened)
    blocks = outer.layout.shape[0]
    precision = outer.remainder[..., None] / share
    precision += jax.ops.segment_sum(linalg.multiply(across, whitened), outer.block, blocks)
    score = rest / jnp.sqrt(share) + jax.ops.segment_sum(linalg.apply(across, inner), outer.block, blocks)
    lower = linalg.cholesky(precision)
    normals = linalg.solve_lower(lower, score[:, :, None])
    spread = linalg.multiply(
        linalg.transpose(lower), linalg.multiply(combine(outer.patterns, variances), lower)
    )
    inflated = linalg.multiply(linalg.cholesky(_identity(rest) + spread), normals)
    change = linalg.solve_lower(lower, inflated - normals, transposed=True)[:, :, 0]
    return transform(outer.layout.gram_root_inverse, change)


def plan(factors: Sequence[Factor], pad: structure.Padding) -> tuple[Part, ...]:
    """Give the factor with most effects the closed form, and as many others as fit the dense one."""
    if not factors:
        return ()
    *others, inner = sorted(range(len(factors)), key=lambda i: np.prod(factors[i].patterns.shape[1:3]))
    chosen: list[int] = []
    for candidate in others:
        trial = [factors[i] for i in (*chosen, candidate)]
        labels = structure.components([factors[inner], *trial])
        if structure.component_sizes(trial, labels[1:]).max() <= _WIDEST_OUTER:
            chosen.append(candidate)
    outer = _outer(factors, inner, tuple(chosen), pad) if chosen else None
    return Part(outer, inner), *(Part(None, i) for i in others if i not in chosen)


def _outer(factors: Sequence[Factor], inner: int, chosen: tuple[int, ...], pad: structure.Padding) -> Outer:
    own: list[Any] = [factors[i] for i in chosen]
    fine: Any = factors[inner]
    layout: Any = structure.arrange(own, structure.components([fine, *own])[1:], pad)
    blocks, width = layout.shape
    levels, size = fine.patterns.shape[1:3]
    block, coupling, patterns = np.zeros(levels, np.int32), np.zeros((levels, width, size)), []
    for factor, slots in zip(own, layout.slots, strict=True):
        block[fine.index] = slots[factor.index, 0] // width
        np.add.at(
            coupling,
            (fine.index[:, None], slots[factor.index] % width),
            factor.basis[..., None] * fine.basis[:, None],
        )
        for pattern in factor.patterns:
            flat = np.zeros((blocks * width, width))
            flat[slots[:, :, None], slots[:, None, :] % width] = pattern
            patterns.append(layout.gram_root @ flat.reshape(blocks, width, width) @ layout.gram_root.mT)
    coupling = coupling.mT @ layout.gram_root_inverse[block]
    remainder = np.eye(width) - structure.sum_by(block, coupling.mT @ coupling, blocks)
    arrays: Any = np.stack(patterns), coupling, block, remainder
    return Outer(layout, arrays[0], arrays[1], arrays[2], arrays[3], chosen)
