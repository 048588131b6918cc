"""Samples of N(0, V(θ)) that stay smooth in θ where a variance crosses zero.

σ_b·Zu + σε has the right distribution, but it folds at σ_b = 0: the exact sampler would meet several
roots there. So random effects *inflate* the noise that their span already holds, by a Cholesky factor
of a matrix that stays positive definite somewhat beyond the boundary. A ``Part`` does this in closed
form for one factor, and then by a small dense factorisation for factors with few linked levels. Large
crossed factors are separate parts, each with its own noise and an equal share of the residual variance.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.core import linalg
from robabc_jax.models.effects import structure
from robabc_jax.models.effects.grouping import Factor, Grouping, Layout, combine, transform

# The widest dense factorisation that is made for each lane.
_WIDEST_OUTER = 24
# The likelihood factorises a matrix this wide many times for each solve.
_WIDEST_WHOLE = 128


@pytree
class Outer:
    """Factors with few linked levels, in an orthonormal basis O of their span.

    ``coupling`` and ``remainder`` have lanes too, where those weight the rows differently.
    """

    layout: Layout
    patterns: Array  # (j, blocks, width, width): Oᵀ(∂V/∂θⱼ)O
    coupling: Array  # (levels, k, width): QᵀO for each level of the inner factor
    block: Array  # (levels,) the block that each level of the inner factor meets
    remainder: Array  # (blocks, width, width): Oᵀ(I − QQᵀ)O
    factors: tuple[int, ...] = static()

    def own(self, grouping: Grouping, variances: Array) -> Array:
        """The variance parameters that go with ``patterns``, ``(j, lanes)``."""
        return jnp.stack([variances[j] for i in self.factors for j in grouping.factors[i].parameters])

    def summed(self, left: Array, right: Array) -> Array:
        """Σ leftᵀright over the inner levels of each block, for ``(levels, k, m, lanes)``."""
        if self.layout.shape[0] == 1:  # Crossed factors: one product, and no matrix for each level.
            return jnp.einsum("lkic,lkjc->ijc", left, right)[None]
        products = linalg.multiply(linalg.transpose(left), right)
        return jax.ops.segment_sum(products, self.block, self.layout.shape[0])

    def inflated(self, found: "Inflation") -> dict[int, Array]:
        """What is added to each factor, so that the coefficient on O has the covariance Λ⁻¹ + D."""
        added = linalg.multiply(found.factor, found.normals) - found.normals
        change = linalg.solve_lower(found.lower, added, transposed=True)[:, :, 0]
        change = transform(self.layout.gram_root_inverse, change)
        return dict(zip(self.factors, self.layout.part(change), strict=True))


@pytree
class Part:
    outer: Outer | None
    inner: int = static()


class Noise(NamedTuple):
    """Standard normals, taken apart as far as is possible without θ."""

    rest: Array  # (n, lanes), orthogonal to every random effect
    coefficients: Array | None  # (blocks, width, lanes), of what the parts leave in other factors' span
    inner: tuple[Array, ...]  # for each part (levels, k, lanes)
    outer: tuple[Array | None, ...]  # for each part (blocks, width, lanes), in the layout of its ``Outer``


def noise_rows(parts: Sequence[Part]) -> int:
    """Standard normals needed for each row."""
    return max(1, len(parts))


def take_apart(grouping: Grouping, part: Part, rows: Array) -> tuple[Array, Array, Array | None]:
    """Qᵀv for the inner factor, the rest v − QQᵀv, and Oᵀ of that rest; shaped as in ``Noise``."""
    factor = grouping.factors[part.inner]
    inner = factor.project(rows)
    rest = rows - factor.expand(inner)
    if part.outer is None:
        return inner, rest, None
    projected = part.outer.layout.join([grouping.factors[i].project(rest) for i in part.outer.factors])
    return inner, rest, transform(part.outer.layout.gram_root_inverse, projected, transposed=True)


def prepare(grouping: Grouping, parts: Sequence[Part], normals: Array) -> Noise:
    """From ``(noise_rows, n, lanes)`` standard normals."""
    if not parts:
        return Noise(normals[0], None, (), ())
    pieces = [take_apart(grouping, part, own) for part, own in zip(parts, normals, strict=True)]
    inner, rests, outer = zip(*pieces, strict=True)
    if len(grouping.factors) == 1:
        return Noise(rests[0], None, inner, outer)
    rest, coefficients = grouping.split(sum(rests[1:], rests[0]) / len(parts) ** 0.5)
    return Noise(rest, coefficients, inner, outer)


def deviations(
    grouping: Grouping, parts: Sequence[Part], variances: Array, noise: Noise
) -> tuple[Array, Array]:
    """σ and coefficients t such that σ·rest + Qt ~ N(0, V), for ``(c, lanes)`` variance parameters.

    σ is ``(lanes,)`` and t is ``(blocks, width, lanes)``.
    """
    sigma = jnp.sqrt(variances[-1])
    if not parts:
        return sigma, jnp.zeros((1, 1, 1), sigma.dtype)
    share = variances[-1] / len(parts)
    pieces: dict[int, Array] = {}
    for part, inner, outer in zip(parts, noise.inner, noise.outer, strict=True):
        factor = grouping.factors[part.inner]
        root = linalg.cholesky(factor.covariance(variances) + share * linalg.identity(inner))
        pieces[part.inner] = linalg.apply(root, inner)
        if part.outer is not None and outer is not None:
            own, rest = part.outer.own(grouping, variances), outer / jnp.sqrt(share)
            found = inflation(part.outer, own, share, root, inner[:, :, None], rest[:, :, None])
            pieces.update(part.outer.inflated(found))
    coefficients = grouping.layout.join([pieces[i] for i in sorted(pieces)])
    return sigma, coefficients if noise.coefficients is None else coefficients + sigma * noise.coefficients


class Inflation(NamedTuple):
    """What takes N(0, V₁), of the inner factor and the residuals, to N(0, V₁ + ODOᵀ).

    The least-squares coefficient of a sample e on O has precision Λ = OᵀV₁⁻¹O, and is independent of the
    rest of e. Each array is ``(blocks, width, ..., lanes)``.
    """

    lower: Array  # L, with LLᵀ = Λ
    normals: Array  # L⁻¹OᵀV₁⁻¹e: that coefficient, standardised
    factor: Array  # Cholesky's, of I + LᵀDL

    def added_to(self, log_determinant: Array, forms: Array) -> tuple[Array, Array]:
        """From log |V₁| and the samples' products eᵀV₁⁻¹e, those with ODOᵀ added to V₁."""
        change = gram(linalg.solve_lower(self.factor, self.normals)) - gram(self.normals)
        return log_determinant + linalg.log_determinant(self.factor), forms + change


def inflation(
    outer: Outer, variances: Array, share: Any, root: Array, inner: Array, rest: Array
) -> Inflation:
    """``root`` is that of QᵀV₁Q, ``inner`` is root⁻¹Qᵀe, and ``rest`` is Oᵀ(I − QQᵀ)e / ``share``.

    They are ``(levels, k, k, lanes)``, ``(levels, k, m, lanes)`` and ``(blocks, width, m, lanes)``, for m
    samples e in each lane.
    """
    coupling, remainder = (a if a.ndim == 4 else a[..., None] for a in (outer.coupling, outer.remainder))
    whitened = linalg.solve_lower(root, coupling)
    lower = linalg.cholesky(remainder / share + outer.summed(whitened, whitened))
    spread = linalg.multiply(
        linalg.transpose(lower), linalg.multiply(combine(outer.patterns, variances), lower)
    )
    normals = linalg.solve_lower(lower, rest + outer.summed(whitened, inner))
    return Inflation(lower, normals, linalg.cholesky(linalg.identity(lower) + spread))


def plan(factors: Sequence[Factor], pad: structure.Padding, widest: int = _WIDEST_OUTER) -> tuple[Part, ...]:
    """Give the factor with most effects the closed form, and as many others as fit the dense one."""
    if not factors:
        return ()
    *others, inner = _smallest_first(factors)
    chosen: list[int] = []
    for candidate in others:
        if _width(factors, inner, (*chosen, candidate)) <= widest:
            chosen.append(candidate)
    outer = _outer(factors, inner, tuple(chosen), pad) if chosen else None
    return Part(outer, inner), *(Part(None, i) for i in others if i not in chosen)


def plan_by_nesting(factors: Sequence[Factor], pad: structure.Padding) -> tuple[Part, ...]:
    """Each coarse factor joins the finer one that it links least, whose noise is also most of its own."""
    order, joined = _smallest_first(factors), dict[int, tuple[int, ...]]()
    for place, own in enumerate(order):
        widths = {i: _width(factors, i, (*joined.get(i, ()), own)) for i in order[place + 1 :]}
        if own not in joined and min(widths.values(), default=np.inf) <= _WIDEST_OUTER:
            inner = min(widths, key=widths.__getitem__)
            joined[inner] = (*joined.get(inner, ()), own)
        else:
            joined.setdefault(own, ())
    return tuple(Part(_outer(factors, i, chosen, pad) if chosen else None, i) for i, chosen in joined.items())


def _smallest_first(factors: Sequence[Factor]) -> list[int]:
    return sorted(range(len(factors)), key=lambda i: np.prod(factors[i].patterns.shape[1:3]))


def _width(factors: Sequence[Factor], inner: int, chosen: Sequence[int]) -> int:
    """The most effects of the ``chosen`` factors that are linked, directly or through the ``inner`` one."""
    own = [factors[i] for i in chosen]
    return structure.component_sizes(own, structure.components([factors[inner], *own])[1:]).max()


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
    turn = _strata_basis(patterns)
    patterns = [turn.mT @ pattern @ turn for pattern in patterns]
    layout = replace(
        layout, gram_root=turn.mT @ layout.gram_root, gram_root_inverse=layout.gram_root_inverse @ turn
    )
    coupling = coupling.mT @ layout.gram_root_inverse[block]
    remainder = np.eye(width) - structure.sum_by(block, coupling.mT @ coupling, blocks)
    arrays: Any = np.stack(patterns), coupling, block, remainder
    return Outer(layout, arrays[0], arrays[1], arrays[2], arrays[3], chosen)


def _strata_basis(patterns: Sequence[np.ndarray]) -> np.ndarray:
    """Orthogonal ``(blocks, width, width)``, in which the patterns of a balanced design are all diagonal.

    In any other basis a Cholesky factor turns the noise as the variances change. With few levels the summary
    then folds, and solves fail.
    """
    # Unequal weights keep strata of one size apart. Squares count the pattern of a covariance as positive.
    squares = [pattern @ pattern for pattern in patterns]
    return np.linalg.eigh(sum(np.sqrt(j + 2) * each / (each.max() or 1) for j, each in enumerate(squares)))[1]


def gram(columns: Array) -> Array:
    """Σ over blocks of AᵀA, for ``(blocks, m, k, lanes)``."""
    return jnp.einsum("bmic,bmjc->ijc", columns, columns)


def whole_part(factors: Sequence[Factor], parts: Sequence[Part], pad: structure.Padding) -> Part | None:
    """One part for all the factors, unless they are too large for it or there are none."""
    if len(parts) > 1:
        parts = plan(factors, pad, _WIDEST_WHOLE)
    return parts[0] if len(parts) == 1 else None
