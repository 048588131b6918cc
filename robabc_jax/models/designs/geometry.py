"""Rows that have coefficients to themselves: separated rows, and those of a saturated model. NumPy."""

import numpy as np

from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.leverage import balanced_rows

_NEGLIGIBLE = 1e-6
_ROWS_A_ROUND = 300


class Geometry:
    """What the rows of a design span, which does not depend on their lengths."""

    def __init__(self, fixed: np.ndarray) -> None:
        self.rows, self.change = orthonormalise(balanced_rows(fixed))

    def _split(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, size = self.rows[chosen], len(self.change)
        _, values, vectors = np.linalg.svd(np.linalg.qr(np.vstack([rows, np.zeros((size, size))]), mode="r"))
        return vectors[values <= _NEGLIGIBLE].T, vectors[values > _NEGLIGIBLE].T

    def directions(self, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Coefficients, as columns: those that move none of the ``chosen`` rows, and the others."""
        free, determined = self._split(chosen)
        return self.change @ free, self.change @ determined

    def involved(self, directions: np.ndarray, share: float = _NEGLIGIBLE) -> np.ndarray:
        """Marks the coefficients that change along any of ``directions``."""
        unit = np.linalg.qr(np.linalg.solve(self.change, directions))[0]
        return np.linalg.norm(self.change @ unit, axis=1) > share * np.linalg.norm(self.change, axis=1)

    def lone(self, chosen: np.ndarray) -> np.ndarray:
        """Marks the ``chosen`` rows whose linear predictor can move while the others' stay."""
        marked = np.zeros_like(chosen)
        basis = np.linalg.qr(self.rows[chosen] @ self._split(chosen)[1])[0]
        marked[chosen] = (basis**2).sum(1) > 1 - _NEGLIGIBLE**2
        return marked

    def separated(self, side: np.ndarray) -> np.ndarray:
        """Marks the rows at an end of their range that can be moved further out, and no other row at all.

        ``side`` is −1 or 1 for a row at its lower or its upper end.
        """
        outwards = side[:, None] * self.rows @ self._split(side == 0)[0]
        marked = np.zeros(len(side), bool)
        # One direction may miss some. Rows already found bind no further one: they can be moved out again.
        while outwards.size and (left := (side != 0) & ~marked).any():
            if not (moved := _furthest_moves(outwards[left]) > _NEGLIGIBLE).any():
                break
            marked[left] = moved
        return marked


def _furthest_moves(rows: np.ndarray) -> np.ndarray:
    """``rows @ v`` for the v in the unit cube that makes their sum largest, and none of them negative.

    Few rows bind, so the linear program takes in only those that its last solution violated most.
    """
    from scipy.optimize import linprog

    binding = np.zeros(len(rows), bool)
    while True:
        found = linprog(-rows.sum(0), -rows[binding], np.zeros(binding.sum()), bounds=(-1, 1))
        moves = rows @ found.x if found.success else np.zeros(len(rows))
        violated = np.flatnonzero((moves < -1e-3 * _NEGLIGIBLE) & ~binding)
        if not len(violated):
            return moves
        binding[violated[np.argsort(moves[violated])[:_ROWS_A_ROUND]]] = True
