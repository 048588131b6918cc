"""The covariance that random effects give the rows, as an operator, so that no n × n matrix is ever formed.

Within each level of a factor Z = QR with Q orthonormal. *Coefficients* are vectors t such that Qt is a
vector of rows. Levels that share rows, directly or through other levels, lie in one *block*, and V acts
on each block apart. Arrays of rows are ``(n, lanes)``, of coefficients ``(blocks, width, lanes)``.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.core import linalg
from robabc_jax.models.effects.columns import Columns

# Wv for ``(n, ..., lanes)``, where W links only rows that share all their levels.
Weigh = Callable[[Array], Array]


def _excess(columns: Array, weigh: Weigh) -> Array:
    """Each row's part in Qᵀ(W − I)Q, ``(n, k, k, lanes)``."""
    return columns[:, :, None, None] * (weigh(columns[..., None]) - columns[..., None])[:, None]


def combine(matrices: Array, weights: Array) -> Array:
    """Σⱼ weightsⱼ · matricesⱼ for ``(j, ...)`` and ``(j, lanes)``, with lanes last."""
    if len(matrices) == 1:
        return matrices[0][..., None] * weights[0]
    return jnp.tensordot(matrices, weights, (0, 0))


def transform(matrices: Array | None, coefficients: Array, *, transposed: bool = False) -> Array:
    """Apply one fixed matrix to each block, ``(blocks, width, width)``; ``None`` is the identity."""
    if matrices is None:
        return coefficients
    return linalg.apply((matrices.mT if transposed else matrices)[..., None], coefficients)


@pytree
class Factor(Columns):
    """All the random effects of one grouping factor. Its basis is Q."""

    patterns: Array  # (j, levels, k, k): Qᵀ(∂V/∂θⱼ)Q within each level
    parameters: tuple[int, ...] = static()  # where those θⱼ stand among the variance parameters

    @property
    def levels(self) -> int:
        return self.patterns.shape[1]

    def gram(self, weigh: Weigh) -> Array:
        """QᵀWQ, ``(levels, k, k, lanes)``; the identity where Q has no column."""
        products = _excess(self.basis, weigh)
        return linalg.identity(products) + self.sum_by_level(products)

    def covariance(self, variances: Array) -> Array:
        """RGRᵀ, ``(levels, k, k, lanes)``, for ``(c, lanes)`` variance parameters."""
        return combine(self.patterns, jnp.stack([variances[j] for j in self.parameters]))

    def quadratic_forms(self, projected: Array) -> Array:
        """vᵀ(∂V/∂θⱼ)v from Qᵀv, ``(j, lanes)``."""
        patterns = self.patterns.reshape(*self.patterns.shape[:2], -1)
        return jnp.tensordot(patterns, linalg.flat_outer(projected), 2)


def quadratic_forms(factors: Sequence[Factor], pieces: Sequence[Array]) -> list[Array]:
    """Those of each factor on its piece, in the order of the parameters."""
    forms: dict[int, Array] = {}
    for factor, piece in zip(factors, pieces, strict=False):
        forms.update(zip(factor.parameters, factor.quadratic_forms(piece), strict=True))
    return [forms[j] for j in sorted(forms)]


@pytree
class Layout:
    """Where the coefficients of several factors lie in blocks.

    Different factors overlap: their Gram matrix is Γ = QᵀQ = SᵀS. With one factor it is the identity,
    each level is a block, and the arrays here are ``None``. Where too many effects are linked to factorise
    Γ, they all lie in one block without its roots, and the layout is ``sparse``.
    """

    slots: tuple[Array, ...] | None  # for each factor (levels, k): positions in the flattened blocks
    order: Array | None  # the inverse: for each position, its place among the factors' coefficients
    gram_root: Array | None  # (blocks, width, width) S
    gram_root_inverse: Array | None  # S⁺, likewise
    gram_inverse: Array | None  # Γ⁺, likewise
    shape: tuple[int, int] = static()  # (blocks, width)

    @property
    def sparse(self) -> bool:
        return self.slots is not None and self.gram_root is None

    def join(self, pieces: Sequence[Array]) -> Array:
        """Each factor's ``(levels, k, lanes)`` as one ``(blocks, width, lanes)``. ``part`` undoes it."""
        if self.order is None:
            return pieces[0]
        lanes = pieces[0].shape[-1]
        flat = [piece.reshape(-1, lanes) for piece in pieces]
        return jnp.concatenate([*flat, jnp.zeros_like(flat[0][:1])])[self.order].reshape(*self.shape, lanes)

    def part(self, coefficients: Array) -> list[Array]:
        if self.slots is None:
            return [coefficients]
        flat = jnp.asarray(coefficients).reshape(-1, coefficients.shape[-1])
        return [flat[slots] for slots in self.slots]


@pytree
class Grouping:
    """Every factor of a model; none for a regression."""

    factors: tuple[Factor, ...]
    layout: Layout

    def project(self, rows: Array) -> Array:
        """Qᵀv, ``(blocks, width, lanes)``."""
        if not self.factors:
            return jnp.zeros((1, 1, rows.shape[1]), rows.dtype)
        return self.layout.join([factor.project(rows) for factor in self.factors])

    def add_expanded(self, rows: Array, coefficients: Array) -> Array:
        """v + Qt, ``(n, lanes)``."""
        for factor, piece in zip(self.factors, self.layout.part(coefficients), strict=False):
            rows = rows + factor.expand(piece)
        return rows

    def split(self, rows: Array) -> tuple[Array, Array]:
        """v = rest + Qt, with the rest orthogonal to every random effect unless the layout is sparse."""
        coefficients = transform(self.layout.gram_inverse, self.project(rows))
        return self.add_expanded(rows, -coefficients), coefficients

    def quadratic_forms(self, projected: Array) -> list[Array]:
        """vᵀ(∂V/∂θⱼ)v from Qᵀv: one ``(lanes,)`` for each random effects' parameter in order."""
        return quadratic_forms(self.factors, self.layout.part(projected))

    def covariance_times(self, variances: Array, rows: Array) -> Array:
        """ZGZᵀv, ``(n, lanes)``."""
        pieces = (f.expand(linalg.apply(f.covariance(variances), f.project(rows))) for f in self.factors)
        return sum(pieces, jnp.zeros_like(rows))

    def entries(self) -> tuple[Array, Array]:
        """Where in the flattened blocks each row of Q has entries, and those: both ``(n, effects)``."""
        slots = self.layout.slots or (jnp.arange(np.prod(self.layout.shape)).reshape(self.layout.shape),)
        positions = [jnp.asarray(own)[f.index] for own, f in zip(slots, self.factors, strict=True)]
        return jnp.concatenate(positions, 1), jnp.concatenate([f.basis for f in self.factors], 1)

    def gram(self, weigh: Weigh) -> Array:
        """As a factor's, in an orthonormal basis of the whole span: ``(blocks, width, width, lanes)``."""
        (blocks, width), inverse = self.layout.shape, self.layout.gram_root_inverse
        if inverse is None:
            return self.factors[0].gram(weigh) if self.factors else jnp.ones((1, 1, 1, 1))
        positions, values = self.entries()
        products = _excess(values, weigh)
        flat = jnp.zeros((blocks * width, width, products.shape[-1]), products.dtype)
        flat = flat.at[positions[:, :, None], positions[:, None] % width].add(products)
        half = linalg.multiply(inverse.mT[..., None], flat.reshape(blocks, width, width, -1))
        return linalg.identity(half) + linalg.multiply(inverse.mT[..., None], linalg.transpose(half))

    def row_forms(self, matrices: Array) -> Array | float:
        """The diagonal of QMQᵀ, ``(n,)``, for M ``(blocks, width, width)``."""
        if not self.factors:
            return 0.0
        (positions, values), width = self.entries(), self.layout.shape[1]
        own = matrices.reshape(-1, width)[positions[:, :, None], positions[:, None] % width]
        return (own * values[:, :, None] * values[:, None]).sum((1, 2))

    def reduced_covariance(self, variances: Array) -> Array:
        """V in an orthonormal basis of the random effects' span, ``(blocks, width, width)``."""
        layout = self.layout
        blocks, width = layout.shape
        matrices = [factor.covariance(variances[:, None])[..., 0] for factor in self.factors]
        residual = variances[-1] * np.eye(width, dtype=variances.dtype)[None]
        if layout.slots is None or layout.gram_root is None:
            return sum(matrices, residual)
        flat = jnp.zeros((blocks * width, width), variances.dtype)
        for slots, matrix in zip(layout.slots, matrices, strict=True):
            flat = flat.at[slots[:, :, None], slots[:, None, :] % width].set(matrix)
        return residual + layout.gram_root @ flat.reshape(blocks, width, width) @ layout.gram_root.mT
