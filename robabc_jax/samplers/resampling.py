"""Unweighted draws from independent weighted ones."""

import numpy as np


def resample(draws: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Systematic resampling of ``(chain, draw, k)``: a draw's copies are within one of its share.

    The copies stay side by side, as a Markov chain's rejections do, so the bulk ESS counts them. The second
    result is the share of the draws that have a copy.
    """
    copies = _copies(log_weights)
    chosen = np.repeat(np.arange(log_weights.size), copies).reshape(log_weights.shape)
    resampled = np.moveaxis(draws, -1, 0).reshape(-1, log_weights.size).take(chosen, 1).transpose(1, 2, 0)
    return resampled, float(np.mean(copies > 0))


def weighted_ess(log_weights: np.ndarray) -> float:
    """Kish's. It sees a draw whose copies fill whole chains, which autocorrelations within them miss."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum(dtype=float) ** 2 / (weights**2).sum(dtype=float))


def truncated(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Ionides's cap of √N times the mean weight, whose bias vanishes with N, and the share it cuts off."""
    weights = np.exp(log_weights - log_weights.max(), dtype=float)
    cap = weights.mean() * weights.size**0.5
    lost = np.maximum(weights - cap, 0).sum() / weights.sum()
    return np.minimum(log_weights, log_weights.max() + np.log(cap)), float(lost)


def heavy_tailed(log_weights: np.ndarray) -> bool:
    """Whether the weights seem to have no variance, by Hill's estimate of their tail from the largest."""
    count = max(min(int(3 * log_weights.size**0.5), log_weights.size // 10), 1)
    largest = np.partition(log_weights.ravel(), -count - 1)[-count - 1 :]
    return bool((largest[1:] - largest[0]).mean(dtype=float) > 0.5)


def _copies(log_weights: np.ndarray) -> np.ndarray:
    reach = np.cumsum(np.exp(log_weights - log_weights.max()), dtype=float)
    return np.diff((reach * (reach.size / reach[-1]) + 0.5).astype(np.intp), prepend=0)
