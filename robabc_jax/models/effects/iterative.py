"""(I + ZᵀWZ)⁻¹ where too many effects are linked to factorise it: conjugate gradients. NumPy."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from robabc_jax.models.effects.columns import SparseColumns

_TOLERANCE, _MOST_ITERATIONS = 1e-5, 500
_ROUNDS, _LEAST_KEPT, _TINY = 4, 0.7, 1e-300


class Cells(NamedTuple):
    """The pairs of levels, one of each of two factors, that have rows."""

    of_rows: np.ndarray  # (n,) the cell of each row
    firsts: np.ndarray  # (cells,) one row of each


class Links:
    """How the columns of Z meet. ``owners`` gives each one's place among the factors' ``indices``."""

    def __init__(self, indices: Sequence[np.ndarray], owners: Sequence[int]) -> None:
        self._owners, self._cells = owners, {}
        for i, j in {(i, j) for i, j in combinations(owners, 2)}:
            codes = indices[i].astype(np.int64) * (indices[j].max() + 1) + indices[j]
            _, firsts, index = np.unique(codes, return_index=True, return_inverse=True)
            self._cells[i, j] = Cells(index, firsts)

    def __iter__(self) -> Iterator[tuple[int, int, Cells]]:
        for (a, i), (b, j) in combinations(enumerate(self._owners), 2):
            yield a, b, self._cells[i, j]


class IterativeInverse:
    """Products are exact. The diagonal and the rows' forms are approximate, and serve to scale scores."""

    def __init__(
        self, positions: np.ndarray, size: int, links: Links, values: np.ndarray, weights: np.ndarray
    ) -> None:
        self._positions, self._size, self._links, self._weights = positions, size, links, weights
        self._values = values * np.sqrt(weights)[:, None]
        self._own = np.bincount(positions.ravel(), (self._values**2).ravel(), size)

    @cached_property
    def _gram(self) -> np.ndarray:
        from scipy.sparse import csr_array

        z = SparseColumns(self._values, self._positions, self._size)
        return csr_array(z.transposed @ z.matrix)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        """For ``(size, m)``, preconditioned by the diagonal."""

        def dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.einsum("sm,sm->m", a, b)

        scale = 1 / (1 + self._own[:, None])
        found, residual = np.zeros_like(vectors), vectors.copy()
        direction = scale * residual
        first = size = dots(residual, direction)
        for _ in range(_MOST_ITERATIONS):
            if (size <= _TOLERANCE**2 * first).all():
                break
            image = direction + self._gram @ direction
            length = size / (dots(direction, image) + _TINY)
            found += length * direction
            residual -= length * image
            size, before = dots(residual, scaled := scale * residual), size
            direction = scaled + size / (before + _TINY) * direction
        return found

    @cached_property
    def _information(self) -> np.ndarray:
        """What the rows say of each effect, given the doubt about those that share them.

        This is belief propagation between cells, not rows. So it also holds for nested factors, whose rows
        all repeat one link.
        """
        values, own, links = self._values, np.maximum(self._own, _TINY), []
        for a, b, cells in self._links:
            aa, ab, bb = (
                np.bincount(cells.of_rows, values[:, i] * values[:, j]) for i, j in ((a, a), (a, b), (b, b))
            )
            here, there = self._positions[cells.firsts, a], self._positions[cells.firsts, b]
            links += [(here, there, aa, ab, bb), (there, here, bb, ab, aa)]
        information = own
        for _ in range(_ROUNDS):
            noise = np.ones(self._size)  # An estimate's variance, over that from its rows' noise alone.
            for here, there, aa, ab, bb in links:
                elsewhere = 1 + information[there] * np.maximum(1 - bb / own[there], 0)
                left = np.maximum(aa * bb - ab**2, 0) + aa * elsewhere
                kept = np.bincount(here, left / (elsewhere + bb), self._size)
                noise += np.divide(own, kept, out=np.ones(self._size), where=kept > 0) - 1
            information = own / np.maximum(noise, 1)
        return information

    def diagonal(self) -> np.ndarray:
        return 1 / (1 + self._information)

    def row_forms(self, _: np.ndarray) -> np.ndarray:
        """zᵀ(I + ZᵀWZ)⁻¹z. Each effect's degree of freedom goes to its rows, as far as they inform it."""
        information, squares = self._information[self._positions], self._values**2
        elsewhere = information * np.maximum(1 - squares / np.maximum(self._own, _TINY)[self._positions], 0)
        doubts = squares / (1 + elsewhere)
        parts = squares / (1 + (total := doubts.sum(1))[:, None] - doubts)
        parts /= np.bincount(self._positions.ravel(), parts.ravel(), self._size)[self._positions] + _TINY
        leverage = (parts * information / (1 + information)).sum(1)
        # A residual keeps much of the variance that it would have if the row's effects were independent.
        return np.minimum(leverage, 1 - _LEAST_KEPT / (1 + total)) / np.maximum(self._weights, _TINY)
