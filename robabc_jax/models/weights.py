"""Robustness weights, as an estimate reports them. NumPy."""

from typing import Any

import numpy as np

from robabc_jax.core.outlying import score_limit


def huber_weights(scores: np.ndarray, constant: float) -> np.ndarray:
    """ψ(z) / z."""
    return np.ones_like(scores) if np.isinf(constant) else constant / np.maximum(np.abs(scores), constant)


def huber_limit(count: int, constant: float) -> float:
    """The weight under which one of ``count`` is an outlier."""
    return min(1.0, float(constant) / score_limit(count))


def judged_rows(weights: np.ndarray, limit: float, extreme: np.ndarray) -> dict[str, Any]:
    """An estimate's fields on its rows. A row under the ``limit`` is an outlier only if it is ``extreme``."""
    return {"row_weights": weights, "_row_limit": limit, "_excused": (weights < limit) & ~extreme}


def huber_rows(
    scores: np.ndarray, constant: float, leverage: np.ndarray | None = None, rare: np.ndarray | bool = True
) -> dict[str, Any]:
    """``judged_rows`` under Huber's ψ. A score that is not normal must also be ``rare`` for its law."""
    weights, limit = huber_weights(scores, constant), huber_limit(len(scores), constant)
    return judged_rows(weights if leverage is None else weights * leverage, limit, (weights < limit) & rare)
