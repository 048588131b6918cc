"""Unweighted draws from independent weighted ones."""

import numpy as np

from robabc_jax.samplers.engine.kernel import Kept


def choose(log_weights: np.ndarray) -> np.ndarray:
    """Flat indices by systematic resampling: a draw's copies are within one of its share."""
    reach = np.cumsum(np.exp(log_weights - log_weights.max()), dtype=float)
    copies = np.diff((reach * (reach.size / reach[-1]) + 0.5).astype(np.intp), prepend=0)
    return np.repeat(np.arange(log_weights.size), copies)


def resampled(kept: Kept, chosen: np.ndarray | None = None) -> Kept:
    """The copies stay side by side, as a Markov chain's rejections do, so the bulk ESS counts them."""
    if kept.log_weights is None:
        return kept
    chosen, shape = choose(kept.log_weights) if chosen is None else chosen, kept.log_weights.shape
    draws = np.moveaxis(kept.draws, -1, 0).reshape(-1, chosen.size).take(chosen.reshape(shape), 1)
    return Kept(
        draws.transpose(1, 2, 0),
        kept.most_ess,
        None,
        (1 + int(np.count_nonzero(np.diff(chosen)))) / chosen.size,
    )


def chain_acceptance(log_weights: np.ndarray) -> float:
    """That of an independence chain with these proposals: E min(w, w′) / E w."""
    weights = np.sort(np.exp(log_weights.ravel() - log_weights.max(), dtype=float))
    return float(2 * weights @ np.arange(weights.size)[::-1] / (max(weights.size - 1, 1) * weights.sum()))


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


def tail_index(log_weights: np.ndarray) -> float:
    """Hill's estimate, from the largest weights. Their moments of order 1 / index and above are infinite."""
    count = max(min(int(3 * log_weights.size**0.5), log_weights.size // 10), 1)
    largest = np.partition(log_weights.ravel(), -count - 1)[-count - 1 :]
    return float((largest[1:] - largest[0]).mean(dtype=float))
