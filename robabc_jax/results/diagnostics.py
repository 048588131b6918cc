"""Rank-normalised split R-hat and bulk ESS (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).

Draws are ``x[chain, draw, ...]`` and results have the trailing shape. Draws that cannot be judged
(fewer than four a chain, a non-finite value, no chain that moves) get ESS 0 and R-hat infinity.
"""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from numpy.typing import ArrayLike

from robabc_jax.base.errors import InputError
from robabc_jax.jit.threads import cores
from robabc_jax.results.ranks import binned_scores, exact_scores

MIN_DRAWS = 4
# From so many draws on, ranks come from fine bins.
BINNED_DRAWS = 50_000
DIRECT_LAGS = 24  # tried as plain sums, for so many draws, before a Fourier transform
# Quantities are taken in blocks of about this many values, so that temporaries stay in the cache.
BLOCK_VALUES = 1 << 16
THREADED_VALUES = 1 << 18
MOST_THREADS = 8


def bulk_ess(x: ArrayLike) -> np.ndarray:
    """Effective sample size of the rank-normalised split chains."""
    return diagnose(x)[0]


def r_hat(x: ArrayLike) -> np.ndarray:
    """The larger of the rank-normalised split R-hat and its folded form, which compares spreads."""
    return diagnose(x)[1]


def diagnose(x: ArrayLike, *, ranked: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """``(bulk_ess(x), r_hat(x))``, ranking the draws once. Bounded ones need not be ``ranked``."""
    x = np.asarray(x)
    if x.ndim < 2:
        raise InputError(f"Draws must have the shape (chain, draw, ...), not {x.shape}.")
    chains, draws, *shape = x.shape
    count = math.prod(shape)
    ess, rhat = np.zeros(count), np.full(count, np.inf)
    if chains and draws >= MIN_DRAWS:
        half = draws // 2
        columns = np.moveaxis(x.reshape(chains, draws, count), 2, 0)
        step = max(1, BLOCK_VALUES // (chains * draws))

        def fill(start: int) -> None:
            block = columns[start : start + step]
            split = np.empty((len(block), 2 * chains, half))
            split[:, :chains], split[:, chains:] = block[..., :half], block[..., -half:]
            usable = np.isfinite(block).all(axis=(1, 2)) & (split != split[..., :1]).any(axis=(1, 2))
            if usable.any():
                where = start + np.flatnonzero(usable)
                ess[where], rhat[where] = _diagnose_split(split if usable.all() else split[usable], ranked)

        starts = range(0, count, step)
        if x.size < THREADED_VALUES:
            list(map(fill, starts))
        else:  # NumPy's sorts and transforms run outside the interpreter's lock.
            with ThreadPoolExecutor(min(cores(), MOST_THREADS)) as pool:
                list(pool.map(fill, starts))
    return ess.reshape(shape)[()], rhat.reshape(shape)[()]


def _diagnose_split(split: np.ndarray, ranked: bool) -> tuple[np.ndarray, np.ndarray]:
    """Both diagnostics for ``split[quantity, half chain, draw]``."""
    size = split[0].size
    scores = _plain_scores if not ranked else binned_scores if size >= BINNED_DRAWS else exact_scores
    z, folded = (each.reshape(split.shape) for each in scores(split.reshape(-1, size)))
    (within, pooled), (within_folded, pooled_folded) = _variances(z), _variances(folded)
    ratio = pooled / within
    # A quantity with two values can fold to a constant, which says nothing about spread.
    varies = within_folded > 1e-12
    ratio[varies] = np.maximum(ratio[varies], pooled_folded[varies] / within_folded[varies])
    return size / _autocorrelation_time(z, within, pooled), np.sqrt(ratio)


def _plain_scores(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    centred = rows - rows.mean(1, keepdims=True)
    centred /= np.abs(centred).max(1, keepdims=True)
    return centred, np.abs(centred)


def _variances(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The within-chain variance W and the pooled variance var⁺."""
    draws = z.shape[2]
    means = z.mean(axis=2)
    biased = np.einsum("qcd,qcd->q", z, z) / z[0].size - np.mean(means**2, axis=1)
    return biased * draws / (draws - 1), biased + means.var(axis=1, ddof=1)


def _autocovariance(z: np.ndarray, lags: int, floor: np.ndarray) -> np.ndarray:
    """Of centred chains, at ``lags`` lags; or at fewer, once a pair of each has its mean below ``floor``."""
    count, chains, draws = z.shape
    if z[0].size >= BINNED_DRAWS:
        found = np.empty((count, 0))
        for lag in range(0, min(lags, DIRECT_LAGS), 2):
            pair = [np.einsum("qcd,qcd->q", z[..., k:], z[..., : draws - k]) for k in (lag, lag + 1)]
            found = np.column_stack([found, *np.divide(pair, chains * draws)])
            if (found[:, 2::2] + found[:, 3::2] < 2 * floor).any(axis=1).all():
                return found
    padded = min(factor << ((2 * draws - 1) // factor).bit_length() for factor in (1, 3, 5, 9))
    parts = np.fft.rfft(z, padded).view(float)
    power = np.einsum("qcf,qcf->qf", parts, parts).reshape(count, -1, 2).sum(2) / chains
    return np.fft.irfft(power, padded)[:, :lags] / draws


def _autocorrelation_time(z: np.ndarray, within: np.ndarray, pooled: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate, from autocorrelations pooled over chains. Centres ``z``."""
    count, chains, draws = z.shape
    means = z.mean(axis=2)
    z -= means[..., None]
    last = max((draws - 3) // 2, 0)
    offset = (pooled - within)[:, None]
    rho = (_autocovariance(z, 2 * last + 2, -offset) + offset) / pooled[:, None]
    rho[:, 0] = 1
    pairs = rho[:, ::2] + rho[:, 1::2]
    ended = (pairs <= 0).any(axis=1)
    stop = np.where(ended, (pairs <= 0).argmax(axis=1), last)
    total = np.sum(
        np.minimum.accumulate(pairs, axis=1), axis=1, where=np.arange(pairs.shape[1]) < stop[:, None]
    )
    next_even = rho[np.arange(count), 2 * stop]
    time = 2 * total - 1 + np.where(ended, np.maximum(next_even, 0), next_even)
    # Chains too short for the sum to end would claim more than they hold; their means still tell.
    from_means = draws * means.var(axis=1, ddof=1) / pooled
    return np.maximum(np.where(ended, time, np.maximum(time, from_means)), 1 / np.log10(chains * draws))
