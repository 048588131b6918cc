"""Coefficients that rest on so few rows that Huber's equations may not determine them. NumPy."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from robabc_jax.core.warning_records import Kind, WarningRecord

# Rows of a cell this small can all be clipped at once: their leverage on the indicator columns.
_SMALL_CELL = 0.24
_GROSS = 3.9


def small_cells(fixed: np.ndarray) -> np.ndarray | None:
    """Marks the rows in cells of four or fewer, if there are any."""
    indicators = fixed[:, ((fixed == fixed.min(0)) | (fixed == fixed.max(0))).all(0)]
    leverage = (np.linalg.qr(indicators)[0] ** 2).sum(1)
    marked = (leverage > _SMALL_CELL) & (leverage < 1 - 1e-9)
    return marked.astype(float) if marked.any() else None


class SmallCellCheck(NamedTuple):
    """Finds the coefficients that rest on gross residuals alone."""

    y: np.ndarray  # (n,), standardised
    fixed: np.ndarray  # (n, p), standardised
    change: np.ndarray  # (p, p): the user's coefficients are this times those of ``fixed``
    names: tuple[str, ...]
    is_variance: np.ndarray  # marks the variances among the parameters that follow the coefficients

    def warnings(self, position: np.ndarray) -> Iterator[WarningRecord]:
        y, fixed, change, names, is_variance = self
        coefficients, variances = np.split(position, [len(names)])
        scores = (y - fixed @ coefficients) / np.sqrt(variances[is_variance].sum())
        kept = fixed[np.abs(scores) < _GROSS]
        values, vectors = np.linalg.eigh(kept.T @ kept / len(fixed))
        loose = np.linalg.norm(change @ vectors[:, values < 1e-12], axis=1)
        if (free := loose > 1e-6 * np.linalg.norm(change, axis=1)).any():
            named = ", ".join(np.array(names)[free])
            yield WarningRecord(
                Kind.UNDETERMINED,
                named,
                f"Do not rely on {named}: the few rows behind it disagree grossly, and nothing tells which "
                "of them are wrong.",
            )
