"""Coefficients that rest on so few rows that Huber's equations may not determine them. NumPy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robabc_jax.base.warning_records import Kind, WarningRecord

# Rows of a cell this small can all be clipped at once: their leverage on the indicator columns.
_SMALL_CELL = 0.24
_PAIR = 0.45
_GROSS = 3.9


def _cell_leverage(fixed: np.ndarray) -> np.ndarray:
    indicators = fixed[:, ((fixed == fixed.min(0)) | (fixed == fixed.max(0))).all(0)]
    return (np.linalg.qr(indicators)[0] ** 2).sum(1)


def small_cells(fixed: np.ndarray) -> np.ndarray | None:
    """Marks the rows in cells of four or fewer, if there are any."""
    leverage = _cell_leverage(fixed)
    marked = (leverage > _SMALL_CELL) & (leverage < 1 - 1e-9)
    return marked.astype(float) if marked.any() else None


def _undetermined(fixed: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The directions of orthonormal columns that rest on gross scores alone, or on one and its sole mate."""
    gross = np.abs(scores) >= _GROSS
    paired = fixed[gross & ((fixed**2).sum(1) > _PAIR * len(fixed))]
    kept = fixed[~gross & (np.abs(fixed @ paired.T) < _PAIR * len(fixed)).all(1)]
    values, vectors = np.linalg.eigh(kept.T @ kept / len(fixed))
    return vectors[:, values < 1e-12]


def undecidable(fixed: np.ndarray, given: np.ndarray, scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Marks the rows of which nothing could tell the wrong one, and those of them that disagree grossly.

    ``fixed`` is the ``given`` matrix made orthonormal.
    """
    leverage, gross = _cell_leverage(given), np.abs(scores) >= _GROSS
    held = gross & (leverage > 0.5 / max(gross.sum(), 1) - 1e-9)
    if held.any():
        held &= ((fixed @ _undetermined(fixed, scores)) ** 2).sum(1) > 1e-6
    return held | (~gross & (leverage > _PAIR)), held


class SmallCellCheck(NamedTuple):
    """Finds the coefficients that rest on gross residuals alone."""

    y: np.ndarray  # (n,), standardised
    fixed: np.ndarray  # (n, p), standardised
    change: np.ndarray  # (p, p): the user's coefficients are this times those of ``fixed``
    names: tuple[str, ...]
    is_variance: np.ndarray  # marks the random effects' variances among the parameters

    def warnings(self, position: np.ndarray, residual_variance: float) -> Iterator[WarningRecord]:
        y, fixed, change, names, is_variance = self
        scores = (y - fixed @ position[: len(names)]) / np.sqrt(
            position[is_variance].sum() + residual_variance
        )
        loose = np.linalg.norm(change @ _undetermined(fixed, scores), axis=1)
        if (free := loose > 1e-6 * np.linalg.norm(change, axis=1)).any():
            named = ", ".join(np.array(names)[free])
            yield WarningRecord(
                Kind.UNDETERMINED,
                named,
                f"Do not rely on {named}: the few rows behind it disagree grossly, and nothing tells which "
                "of them are wrong.",
            )
