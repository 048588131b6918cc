"""Coefficients that rest on so few rows that Huber's equations may not determine them. NumPy."""

from collections.abc import Iterator

import numpy as np

# Rows of a cell this small can all be clipped at once: their leverage on the indicator columns.
_SMALL_CELL = 0.24
_GROSS = 3.9


def small_cells(fixed: np.ndarray) -> np.ndarray | None:
    """Marks the rows in cells of four or fewer, if there are any."""
    indicators = fixed[:, ((fixed == fixed.min(0)) | (fixed == fixed.max(0))).all(0)]
    leverage = (np.linalg.qr(indicators)[0] ** 2).sum(1)
    marked = (leverage > _SMALL_CELL) & (leverage < 1 - 1e-9)
    return marked.astype(float) if marked.any() else None


def undetermined(
    fixed: np.ndarray, change: np.ndarray, scores: np.ndarray, names: tuple[str, ...]
) -> Iterator[str]:
    """Coefficients that rest on gross residuals alone. The user's are ``change`` times those of ``fixed``."""
    kept = fixed[np.abs(scores) < _GROSS]
    values, vectors = np.linalg.eigh(kept.T @ kept / len(fixed))
    free = np.linalg.norm(change @ vectors[:, values < 1e-12], axis=1) > 1e-6 * np.linalg.norm(change, axis=1)
    if free.any():
        yield (
            f"Do not rely on {', '.join(np.array(names)[free])}: the few rows behind it disagree grossly, "
            "and nothing tells which of them are wrong."
        )
