"""Weighted least squares with penalised random effects (Henderson's equations). NumPy."""

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.models.effects.columns import SparseColumns
from robabc_jax.models.effects.grouping import Layout
from robabc_jax.models.effects.iterative import IterativeInverse, Links
from robabc_jax.models.effects.structure import Effects, slots_of, sum_by

_ALL_ENTRIES = 2_000_000


class Sparsity:
    """Where each row's random effects lie among the blocks."""

    def __init__(self, effects: Sequence[Effects], layout: Layout, rows: int) -> None:
        self.shape = layout.shape
        self.size = layout.shape[0] * layout.shape[1]
        self.slots = [slots[: len(own.levels)] for own, slots in zip(effects, slots_of(layout), strict=False)]
        located = [slots[own.index] for own, slots in zip(effects, self.slots, strict=True)]
        self.positions = np.concatenate([np.zeros((rows, 0), int), *located], 1)
        self.columns = np.concatenate([np.zeros((rows, 0)), *(own.columns for own in effects)], 1)
        self.links = None
        if layout.sparse:
            self.links = Links(
                [own.index for own in effects], [i for i, own in enumerate(effects) for _ in own.names]
            )
            return

        # The factor with most effects is *inner*: its levels meet only through the *outer* effects.
        inner = max(range(len(effects)), key=lambda i: self.slots[i].size, default=None)
        self.is_inner = np.array([i == inner for i, slots in enumerate(self.slots) for _ in slots.T], bool)
        self.inner_slots = np.zeros((1, 0), int) if inner is None else self.slots[inner]
        self.inner_index = np.zeros(rows, int) if inner is None else effects[inner].index
        is_outer = np.zeros(self.size, bool)
        is_outer[self.positions[:, ~self.is_inner]] = True
        ranks = np.cumsum(is_outer.reshape(self.shape), 1).ravel() * is_outer
        self.outer_ranks = ranks[self.positions[:, ~self.is_inner]] - 1  # (n, outer columns) within a block
        # (blocks, width, most outer effects in a block): picks them out.
        self.selector = 1.0 * (ranks.reshape(*self.shape, 1) == np.arange(1, ranks.max() + 1))

    def with_columns(self, columns: np.ndarray) -> "Sparsity":
        """With other entries in the same places."""
        other = copy(self)
        other.columns = columns
        return other

    def affordable(self, most: int, fewest: int) -> int:
        """Of reweighted fits in turn. Among very many weights, some always creep on."""
        return int(np.clip(_ALL_ENTRIES // max(self.positions.size, 1), fewest, most))


class Shares(NamedTuple):
    """The variance of each estimated residual and effect, as a share of the true one's."""

    rows: np.ndarray
    effects: np.ndarray
    effects_if_fixed_known: np.ndarray


class _Inverse:
    """(I + ZᵀWZ)⁻¹ = A⁻¹ + GS⁻¹Gᵀ, with A the inner levels' own matrices and S their Schur complement."""

    def __init__(self, sparsity: Sparsity, values: np.ndarray, weighted: np.ndarray) -> None:
        self.sparsity, slots, selector = sparsity, sparsity.inner_slots, sparsity.selector
        flat = sparsity.size, selector.shape[2]
        products = weighted[:, sparsity.is_inner, None] * values[:, None, sparsity.is_inner]
        own = sum_by(sparsity.inner_index, products, len(slots)) + np.eye(slots.shape[1])
        self.own = 1 / own if slots.shape[1] == 1 else np.linalg.inv(own)
        outer = selector.ravel().copy()  # The outer columns of I + ZᵀWZ.
        for ranks, column in zip(sparsity.outer_ranks.T, values.T[~sparsity.is_inner], strict=True):
            cells = sparsity.positions.astype(int) * flat[1] + ranks[:, None]
            outer += np.bincount(cells.ravel(), (weighted * column[:, None]).ravel(), outer.size)
        self.left = selector.copy()  # G
        self.left.reshape(flat)[slots] = -self.own @ outer.reshape(flat)[slots]
        unused = np.eye(flat[1]) * (1 - selector.sum(1))[:, None]
        self.right = self.left @ np.linalg.inv(self.left.mT @ outer.reshape(selector.shape) + unused)  # GS⁻¹

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """For ``(size, m)``."""
        slots, blocks = self.sparsity.inner_slots, vectors.reshape(*self.sparsity.shape, vectors.shape[1])
        product = (self.right @ (self.left.mT @ blocks)).reshape(vectors.shape)
        product[slots] += np.einsum("lab,lbm->lam", self.own, vectors[slots])
        return product

    def diagonal(self) -> np.ndarray:
        diagonal = (self.left * self.right).sum(2).ravel()
        diagonal[self.sparsity.inner_slots] += np.einsum("laa->la", self.own)
        return diagonal

    def row_forms(self, values: np.ndarray) -> np.ndarray:
        """zᵀ(I + ZᵀWZ)⁻¹z for each row z with these ``values`` in the places of Z's."""
        sparsity = self.sparsity
        slots, inner = sparsity.inner_slots, values[:, sparsity.is_inner]
        left, right = (each.reshape(sparsity.size, each.shape[2]) for each in (self.left, self.right))
        within = self.own + right[slots] @ left[slots].mT
        forms = np.einsum("na,nab,nb->n", inner, within[sparsity.inner_index], inner)
        for ranks, column in zip(sparsity.outer_ranks.T, values.T[~sparsity.is_inner], strict=True):
            # Each pair of an inner and an outer effect stands twice in the form.
            forms += column * ((right[sparsity.positions, ranks[:, None]] * values) @ (1 + sparsity.is_inner))
        return forms


class _NoEffects:
    def times(self, vectors: np.ndarray) -> np.ndarray:
        return vectors

    def diagonal(self) -> np.ndarray:
        return np.zeros(0)

    def row_forms(self, values: np.ndarray) -> float:
        return 0.0


class Henderson:
    """Minimises Σ wᵢ(yᵢ − xᵢᵀβ − zᵢᵀb)² + |b|². The scale of b is in ``values``, that of y in ``weights``.

    With ``ridge``, that multiple of |β|² is added.
    """

    def __init__(
        self,
        sparsity: Sparsity,
        values: np.ndarray | list[np.ndarray],  # Z's entries in each row, or those of each factor
        fixed: np.ndarray,
        weights: np.ndarray,
        ridge: float = 0.0,
    ) -> None:
        values = (
            np.concatenate([np.zeros((len(weights), 0)), *values], 1) if isinstance(values, list) else values
        )
        self.sparsity, self.values, self.weights = sparsity, values, weights
        self.z = SparseColumns(values, sparsity.positions, sparsity.size)
        self._inverse: _Inverse | IterativeInverse | _NoEffects = _NoEffects()
        if sparsity.links is not None:
            self._inverse = IterativeInverse(
                sparsity.positions, sparsity.size, sparsity.links, values, weights
            )
        elif sparsity.size:
            self._inverse = _Inverse(sparsity, values, values * weights[:, None])
        # (effects, p): a change of β moves b by minus this.
        self.coupling = self.effects(fixed)
        self.within = fixed - self.z.expand(self.coupling) if sparsity.size else fixed
        schur = (self.within.T * weights) @ self.within + self.coupling.T @ self.coupling
        self.covariance = np.linalg.inv(schur + ridge * np.eye(len(schur)))

    def effects(self, responses: np.ndarray) -> np.ndarray:
        """b where β is 0, ``(effects, m)`` for ``(n, m)``."""
        return self._inverse.times(self.z.project(self.weights[:, None] * responses))

    def solve(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """β and b."""
        coefficients = self.covariance @ (self.within.T @ (self.weights * y))
        return coefficients, self.effects(y[:, None])[:, 0] - self.coupling @ coefficients

    def deviation(self, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Of β and b from their solution, drawn from their posterior: the solution for perturbed data."""
        prior = generator.standard_normal(self.sparsity.size)
        noise = generator.standard_normal(len(self.weights)) / np.sqrt(self.weights)
        coefficients, effects = self.solve(noise - self.z.expand(prior))
        return coefficients, prior + effects

    def fitted_variances(self, mixing: Any = None) -> np.ndarray:
        """Of the fitted values, or of a sparse matrix times them that links only rows of the same levels."""
        within, values = (each if mixing is None else mixing @ each for each in (self.within, self.values))
        return np.einsum("np,np->n", within @ self.covariance, within) + self._inverse.row_forms(values)

    def shares(self) -> Shares:
        fitted = self.fitted_variances()
        informed = 1 - self._inverse.diagonal()
        absorbed = np.einsum("mp,mp->m", self.coupling @ self.covariance, self.coupling)
        return Shares(np.maximum(1 - self.weights * fitted, 0), np.maximum(informed - absorbed, 0), informed)


def standardise(values: np.ndarray, share: np.ndarray) -> np.ndarray:
    """``values`` over √share; 0 for what the fit determines exactly, or knows nothing of."""
    return values / np.sqrt(np.where(share > 1e-9, share, np.inf))


def unweighted(scores: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each score as it would be at full weight, and so standard normal for clean data.

    The fit moves away from what it weights down, which exaggerates the score, most of all in small groups.
    """
    return scores * (shares + (1 - shares) * weights)
