"""Where an observed count lies in its distribution, and the count that lies at a given place. NumPy."""

import numpy as np
from scipy import special

from robabc_jax.models.glm.counts import Counts

# A smaller tail is not resolved, and the deviance stands in for it.
_SMALLEST_TAIL = 1e-200


def _tails(counts: Counts, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """P(Y ≤ y) and P(Y > y), each with its own precision."""
    k = np.maximum(y, 0) + 1
    if counts.trials is not None:
        rest = counts.trials - k + 1
        lower = np.where(rest > 0, special.betainc(np.maximum(rest, 1), k, counts.failure), 1)
        upper = np.where(rest > 0, special.betainc(k, np.maximum(rest, 1), counts.success), 0)
    elif counts.dispersion is not None:
        size, share = 1 / counts.dispersion, 1 / counts.inflation
        lower, upper = special.betainc(size, k, share), special.betainc(k, size, counts.rate / size * share)
    else:
        lower, upper = special.gammaincc(k, counts.rate), special.gammainc(k, counts.rate)
    return np.where(y < 0, 0, lower), np.where(y < 0, 1, upper)


def log_masses(counts: Counts, y: np.ndarray) -> np.ndarray:
    if counts.trials is not None:
        rest = counts.trials - y
        ways = -special.betaln(y + 1, rest + 1) - np.log1p(counts.trials)
        return ways + special.xlogy(y, counts.success) + special.xlogy(rest, counts.failure)
    if counts.dispersion is None:
        return special.xlogy(y, counts.rate) - counts.rate - special.gammaln(y + 1)
    size = 1 / counts.dispersion
    ways = -special.betaln(y + 1, size) - np.log(y + size)
    return ways + special.xlogy(y, counts.rate / (size + counts.rate)) - size * np.log1p(counts.rate / size)


def normal_scores(counts: Counts, y: np.ndarray, shares: np.ndarray | float = 0.5) -> np.ndarray:
    """Φ⁻¹ of the probability below ``y``, with these ``shares`` of that of ``y`` itself."""
    (below, from_here), (up_to, above) = _tails(counts, y - 1), _tails(counts, y)
    lower, upper = (1 - shares) * below + shares * up_to, (1 - shares) * from_here + shares * above
    tail = np.minimum(lower, upper)
    size = -special.ndtri(np.maximum(tail, _SMALLEST_TAIL))
    if (tail < _SMALLEST_TAIL).any():
        size = np.where(tail < _SMALLEST_TAIL, np.sqrt(np.maximum(-2 * log_masses(counts, y), size**2)), size)
    return np.where(lower < upper, -size, size)


def counts_of_scores(counts: Counts, scores: np.ndarray) -> np.ndarray:
    """The counts at probability Φ(scores)."""
    from scipy import stats

    levels = special.ndtr(scores.clip(-7, 7))
    if counts.trials is not None:
        return stats.binom.ppf(levels, counts.trials, counts.success)
    if counts.dispersion is not None:
        return stats.nbinom.ppf(levels, 1 / counts.dispersion, 1 / counts.inflation)
    # SciPy gives NaN for means of 1e11 or so, as a far covariate can produce.
    found = stats.poisson.ppf(levels, counts.rate)
    return np.where(np.isnan(found), np.round(counts.rate + scores.clip(-7, 7) * counts.rate**0.5), found)
