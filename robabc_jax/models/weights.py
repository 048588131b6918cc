"""Robustness weights, as an estimate reports them. NumPy."""

import numpy as np


def huber_weights(scores: np.ndarray, constant: float) -> np.ndarray:
    """ψ(z) / z."""
    return np.ones_like(scores) if np.isinf(constant) else constant / np.maximum(np.abs(scores), constant)
