"""Draws of coefficients and random effects given weights, in many lanes at once. NumPy.

Lanes are first here. Effects are ``(lanes, levels, k)``, and their matrices ``(lanes, levels, k, k)``.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from robabc_jax.models.effects.columns import SparseColumns

# Relative to the diagonal. It holds a coefficient whose rows have all been set aside.
_RIDGE = 1e-12


def _pairs(*entries: Any) -> np.ndarray:
    """2 × 2 matrices by rows. LAPACK takes ten times as long over so small ones."""
    found = np.empty((*np.shape(entries[0]), 4))
    found[..., 0], found[..., 1], found[..., 2], found[..., 3] = entries
    return found.reshape(*found.shape[:-1], 2, 2)


def cholesky(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 2 and (first := matrices[..., 0, 0]).min() > 0:
        below = matrices[..., 1, 0] / (first := np.sqrt(first))
        if (rest := matrices[..., 1, 1] - below**2).min() > 0:
            return _pairs(first, 0, below, np.sqrt(rest))
    return np.sqrt(matrices) if matrices.shape[-1] == 1 else np.linalg.cholesky(matrices)


def inverse(matrices: np.ndarray) -> np.ndarray:
    if matrices.shape[-1] == 2:
        a, b, c, d = (matrices[..., i, j] for i in range(2) for j in range(2))
        if (determinant := a * d - b * c).min() > 0:
            return _pairs(d / determinant, -b / determinant, -c / determinant, a / determinant)
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if vectors.shape[-1] > 2:
        return (matrices @ vectors[..., None])[..., 0]
    found = matrices[..., 0] * vectors[..., :1]
    return found if vectors.shape[-1] == 1 else found + matrices[..., 1] * vectors[..., 1:]


def log_diagonal(matrices: np.ndarray) -> np.ndarray:
    """Summed in each lane."""
    return np.log(np.diagonal(matrices, axis1=-2, axis2=-1)).reshape(len(matrices), -1).sum(1)


class FactorInLanes:
    """One grouping factor's Z, for rows ``(lanes, n)``."""

    def __init__(self, index: np.ndarray, columns: np.ndarray, levels: int) -> None:
        self.index, self.columns, self.shape = index, columns, (levels, columns.shape[1])
        self.size, size = levels * columns.shape[1], columns.shape[1]
        self.positions = index[:, None] * size + np.arange(size)
        self._z = SparseColumns(columns, self.positions, self.size)
        self._own = self.products(columns, np.arange(size)[None], size)

    def products(self, values: np.ndarray, positions: np.ndarray, width: int) -> SparseColumns:
        """What takes weights to ZᵀWD, for the D of this ``width`` that has ``values`` at ``positions``."""
        cells = self.positions[:, :, None] * width + positions[:, None]
        return SparseColumns(self.columns[:, :, None] * values[:, None], cells, self.size * width)

    def summed(self, products: SparseColumns, weights: np.ndarray) -> np.ndarray:
        return products.project(weights.T).T.reshape(len(weights), *self.shape, -1)

    def project(self, rows: np.ndarray) -> np.ndarray:
        return self.summed(self._z, rows)[..., 0]

    def information(self, weights: np.ndarray) -> np.ndarray:
        return self.summed(self._own, weights)

    def expand(self, effects: np.ndarray) -> np.ndarray:
        return self._z.expand(effects.reshape(len(effects), -1).T).T


class Prior(NamedTuple):
    """Of one factor's effects, about their present values."""

    precision: np.ndarray
    pull: np.ndarray  # the precision times the way to the prior's mean


class Change(NamedTuple):
    coefficients: np.ndarray
    effects: list[np.ndarray]  # of the inner factor, then of each outer one
    fitted: np.ndarray
    root: np.ndarray  # (lanes, p, p) Cholesky's, of the coefficients' precision given the outer effects
    whitener: np.ndarray  # the inverse of that of each inner level's, given the rest


class Block:
    """The coefficients, an *inner* factor whose levels are eliminated one by one, and small *outer* ones."""

    def __init__(self, fixed: np.ndarray, factors: Sequence[FactorInLanes]) -> None:
        self._fixed, self._factors = fixed, factors
        self._edges = np.cumsum([fixed.shape[1], *(each.size for each in factors[1:])])
        values = np.concatenate([fixed, *(each.columns for each in factors[1:])], 1)
        outer = (each.positions + edge for each, edge in zip(factors[1:], self._edges, strict=False))
        positions = np.concatenate([np.broadcast_to(np.arange(fixed.shape[1]), fixed.shape), *outer], 1)
        self._products = [each.products(values, positions, self._edges[-1]) for each in factors]

    def draw(
        self, weights: np.ndarray, pulls: np.ndarray, priors: Sequence[Prior], generator: Generator
    ) -> Change:
        """``pulls`` are the rows' ``weights`` times their residuals, both ``(lanes, n)``."""
        fixed, factors, lanes, size = self._fixed, self._factors, len(weights), self._fixed.shape[1]
        couplings = [a.summed(b, weights) for a, b in zip(factors, self._products, strict=True)]
        slopes = [each.project(pulls) + prior.pull for each, prior in zip(factors, priors, strict=True)]
        dense = np.zeros((lanes, self._edges[-1], self._edges[-1]))
        dense[:, :size, :size] = (fixed.T * weights[:, None]) @ fixed
        for each, low, coupling, prior in zip(
            factors[1:], self._edges, couplings[1:], priors[1:], strict=False
        ):
            dense[:, low : low + each.size] = coupling.reshape(lanes, each.size, -1)
            slots = low + np.arange(each.size).reshape(each.shape)
            dense[:, slots[:, :, None], slots[:, None]] += prior.precision
        dense[:, :size, size:] = dense[:, size:, :size].mT
        slope = np.concatenate([pulls @ fixed, *(each.reshape(lanes, -1) for each in slopes[1:])], 1)
        diagonal = np.einsum("lii->li", dense)
        diagonal += _RIDGE * diagonal + _RIDGE**2 * weights.max(1, keepdims=True)
        whitener = np.empty(0)
        if factors:
            whitener = inverse(cholesky(factors[0].information(weights) + priors[0].precision))
            whitened = couplings[0] * whitener if whitener.shape[-1] == 1 else whitener @ couplings[0]
            coupling, inner = whitened.reshape(lanes, factors[0].size, -1), times(whitener, slopes[0])
            dense -= coupling.mT @ coupling
            slope -= times(coupling.mT, inner.reshape(lanes, -1))
        root = np.linalg.cholesky(dense)
        slope += times(root, generator.standard_normal(slope.shape))
        change = np.linalg.solve(dense, slope[..., None])[..., 0]
        coefficients, outer = change[:, :size], [change[:, a:b] for a, b in pairwise(self._edges)]
        effects = []
        if factors:
            inner += generator.standard_normal(inner.shape) - times(coupling, change).reshape(inner.shape)
            effects = [
                times(whitener.mT, inner),
                *(a.reshape(lanes, *b.shape) for a, b in zip(outer, factors[1:], strict=True)),
            ]
        fitted = coefficients @ fixed.T
        for each, own in zip(factors, effects, strict=True):
            fitted += each.expand(own)
        return Change(coefficients, effects, fitted, root[:, :size, :size], whitener)
