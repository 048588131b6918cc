"""Data on which Huber's equations have a root that should not be taken at face value. NumPy."""

from collections.abc import Iterator

import numpy as np

# θ̃'s residual sd against that of the bulk of the data, beyond which the scale has broken down.
_INFLATED = 3.0
# Rows of a cell this small can all be clipped at once: their leverage on the indicator columns.
_SMALL_CELL = 0.24
_GROSS = 3.9


def resolution(y: np.ndarray) -> float:
    """The smallest step of a response with many ties, and otherwise 0."""
    values = np.unique(y)
    return float(np.diff(values).min()) if 1 < len(values) < len(y) / 2 else 0.0


def scale_doubts(sigma: float, bulk: float, step: float, c2: float) -> Iterator[str]:
    """``sigma`` is θ̃'s residual sd, ``bulk`` that of the rough fit and ``step`` the resolution."""
    if np.isinf(c2):
        return
    if sigma > _INFLATED * bulk:
        yield (
            f"The residual sd is {sigma / bulk:.3g} times that of the bulk of the data: there are more "
            "outliers than Huber's scale withstands (about a fifth), and they affect every estimate. "
            'For a regression, try estimator "mm".'
        )
    elif sigma < step / 2.5:
        yield (
            f"The response moves in steps of {step:g}, far more than its residual sd. With so many ties a "
            "robust scale is too small, and so are the intervals."
        )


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
