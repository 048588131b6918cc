"""Weighted least squares with penalised random effects (Henderson's equations), block by block. NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from robabc_jax.models.linear.grouping import Layout
from robabc_jax.models.linear.structure import Effects, block_products, slots_of


class Sparsity:
    """Where each row's random effects lie among the blocks."""

    def __init__(self, effects: Sequence[Effects], layout: Layout, rows: int) -> None:
        self.shape = layout.shape
        self.size = layout.shape[0] * layout.shape[1]
        self.slots = [slots[: len(own.levels)] for own, slots in zip(effects, slots_of(layout), strict=False)]
        located = [slots[own.index] for own, slots in zip(effects, self.slots, strict=True)]
        self.positions = np.concatenate([np.zeros((rows, 0), int), *located], 1)
        self.columns = np.concatenate([np.zeros((rows, 0)), *(own.columns for own in effects)], 1)

    def expand(self, values: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Zb, for the Z whose rows hold ``values``."""
        return np.einsum("nk,nk...->n...", values, coefficients[self.positions])

    def project(self, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Zᵀv."""
        return np.bincount(self.positions.ravel(), (values * rows[:, None]).ravel(), self.size)


class Shares(NamedTuple):
    """The variance of each estimated residual and effect, as a share of the true one's."""

    rows: np.ndarray
    effects: np.ndarray
    effects_if_fixed_known: np.ndarray


class Henderson:
    """Minimises Σ wᵢ(yᵢ − xᵢᵀβ − zᵢᵀb)² + |b|². The scale of b is in ``values``, that of y in ``weights``."""

    def __init__(
        self, sparsity: Sparsity, values: np.ndarray, fixed: np.ndarray, weights: np.ndarray
    ) -> None:
        self.sparsity, self.values, self.weights = sparsity, values, weights
        self._weighted = values * weights[:, None]
        gram = block_products(sparsity.positions, self._weighted, values, sparsity.shape)
        gram += np.eye(sparsity.shape[1])
        self._inverse = 1 / gram if sparsity.shape[1] == 1 else np.linalg.inv(gram)
        self._coupling = np.array([self._effects(x) for x in fixed.T]).reshape(-1, sparsity.size).T
        self._fixed = fixed - sparsity.expand(values, self._coupling)
        schur = (self._fixed.T * weights) @ self._fixed + self._coupling.T @ self._coupling
        self._covariance = np.linalg.inv(schur)

    def _effects(self, y: np.ndarray) -> np.ndarray:
        projected = self.sparsity.project(self._weighted, y).reshape(self.sparsity.shape)
        return (self._inverse @ projected[..., None]).ravel()

    def solve(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """β and b."""
        coefficients = self._covariance @ (self._fixed.T @ (self.weights * y))
        return coefficients, self._effects(y) - self._coupling @ coefficients

    def shares(self) -> Shares:
        positions, width = self.sparsity.positions, self.sparsity.shape[1]
        inverse = self._inverse.reshape(-1, width)
        fitted = np.einsum("np,np->n", self._fixed @ self._covariance, self._fixed)
        for i in range(positions.shape[1]):
            fitted += self.values[:, i] * (
                inverse[positions[:, i, None], positions % width] * self.values
            ).sum(1)
        informed = 1 - np.einsum("bii->bi", self._inverse).ravel()
        absorbed = np.einsum("mp,mp->m", self._coupling @ self._covariance, self._coupling)
        return Shares(np.maximum(1 - self.weights * fitted, 0), np.maximum(informed - absorbed, 0), informed)


def standardise(values: np.ndarray, share: np.ndarray) -> np.ndarray:
    """``values`` over √share; 0 for what the fit determines exactly, or knows nothing of."""
    return values / np.sqrt(np.where(share > 1e-9, share, np.inf))


def unweighted(scores: np.ndarray, shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each score as it would be at full weight, and so standard normal for clean data.

    The fit moves away from what it weights down, which exaggerates the score, most of all in small groups.
    """
    return scores * (shares + (1 - shares) * weights)
