"""Robustness weights, as an estimate reports them. NumPy."""

import numpy as np

from robabc_jax.core.outlying import score_limit
from robabc_jax.models.interface.reporter import Weights


def huber_weights(scores: np.ndarray, constant: float) -> np.ndarray:
    """ψ(z) / z."""
    return np.ones_like(scores) if np.isinf(constant) else constant / np.maximum(np.abs(scores), constant)


def huber_limit(count: int, constant: float) -> float:
    """The weight under which one of ``count`` is an outlier."""
    return min(1.0, float(constant) / score_limit(count))


def row_weights(weights: np.ndarray, limit: float, extreme: np.ndarray) -> Weights:
    """A row under the ``limit`` is an outlier only if it is ``extreme``."""
    return Weights(weights, limit, plausible=(weights < limit) & ~extreme)


def huber_rows(
    scores: np.ndarray, constant: float, leverage: np.ndarray | None = None, rare: np.ndarray | bool = True
) -> Weights:
    """``row_weights`` under Huber's ψ. A score that is not normal must also be ``rare`` for its law."""
    weights, limit = huber_weights(scores, constant), huber_limit(len(scores), constant)
    return row_weights(weights if leverage is None else weights * leverage, limit, (weights < limit) & rare)
