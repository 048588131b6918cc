"""The guard against gross errors, and the rough robust fit that it rests on. NumPy.

V^(-1/2) spreads one wrong value over its whole group, where the clipped residuals mimic a group effect
that no variance can explain. So the response is first taken apart into fixed effects, group effects and
residuals by Huber steps on Henderson's equations, and whatever lies implausibly far out is pulled in.
The same fit gives the start for θ̃ and the scale of the default priors.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from robabc_jax.core.errors import InputError
from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.models.linear.henderson import Henderson, Sparsity, huber_weights, standardise

_LOWEST_THRESHOLD = 4.0
# The chance that clean data cross the threshold, for the rows together and for each random effect.
_FALSE_ALARMS = 0.003
# What lies beyond 1.5 thresholds is held here. A group weighs far more than a row, so it is held nearer.
_ROW_HOLD, _GROUP_HOLD = 2.0, 1.5
# The share of values that is never suspected. It is raised when most residuals are exactly zero.
_TRUSTED = (0.7, 0.95, 1.0)
_MOST_ITERATIONS = 300


@dataclass(frozen=True)
class RoughFit:
    coefficients: np.ndarray
    residual_variance: float
    variances: list[np.ndarray]  # for each factor, of each of its effects
    guarded: np.ndarray  # the response with gross errors pulled in
    rows: np.ndarray  # the rows pulled in
    levels: list[np.ndarray]  # for each factor, the levels pulled in


class _Bulk(NamedTuple):
    scale: float
    threshold: float  # in the units of the scores


@lru_cache(maxsize=64)
def _thresholds(count: int, first: int, freedom: float) -> np.ndarray:
    """How far out the next value may lie, in root mean squares of the ``first``, ..., ``count`` smallest."""
    # Beyond a few hundred degrees of freedom the quantile hardly moves, and it is slow to compute.
    sizes = np.arange(first, count + 1)
    knots = sizes if len(sizes) <= 64 else np.linspace(first, count, 64)
    degrees = np.maximum(freedom * (knots + 1) - 1, 1)
    quantiles = np.interp(sizes, knots, -stdtrit(degrees, _FALSE_ALARMS / 2 / count))
    return np.maximum(quantiles * np.sqrt((sizes + 1) / sizes), _LOWEST_THRESHOLD)


def _bulk(scores: np.ndarray, shares: np.ndarray, trusted: float) -> _Bulk:
    """Grow the bulk outwards until the next score is too far from those before it.

    Each score is judged by the smaller ones alone, so one gross error cannot hide itself or another.
    """
    informative = shares > 1e-9
    sizes = np.sort(np.abs(scores[informative]))
    if len(sizes) == 0:
        return _Bulk(1.0, np.inf)
    first = min(len(sizes), max(3, int(np.ceil(trusted * len(sizes)))))
    scales = np.sqrt(np.cumsum(sizes**2) / np.arange(1, len(sizes) + 1))[first - 1 :]
    freedom = round(float(shares[informative].mean() / shares.max()), 1)
    limits = scales * _thresholds(len(sizes), first, freedom)
    beyond = np.flatnonzero(sizes[first:] > limits[:-1])
    if len(beyond):
        return _Bulk(float(scales[beyond[0]]), float(limits[beyond[0]]))
    return _Bulk(float(scales[-1]), np.inf)


def _pull(scores: np.ndarray, bulk: _Bulk, hold: float) -> np.ndarray:
    """The factor that leaves a score alone up to the threshold, then takes it linearly down to ``hold``."""
    factors, sizes = np.ones_like(scores), np.abs(scores)
    beyond = sizes > bulk.threshold
    if beyond.any():
        pulled = np.interp(
            sizes[beyond], [bulk.threshold, 1.5 * bulk.threshold], [bulk.threshold, hold * bulk.scale]
        )
        factors[beyond] = pulled / sizes[beyond]
    return factors


def rough_fit(y: np.ndarray, fixed: np.ndarray, sparsity: Sparsity, leverage: np.ndarray | None) -> RoughFit:
    """``fixed`` and the random effects' columns have mean square 1."""
    for trusted in _TRUSTED:
        fit = _iterate(y, fixed, sparsity, np.ones(len(y)) if leverage is None else leverage, trusted)
        if fit is not None:
            return fit
    raise InputError("the model fits the response exactly, so there is no residual variance to estimate")


def _iterate(
    y: np.ndarray, fixed: np.ndarray, sparsity: Sparsity, leverage: np.ndarray, trusted: float
) -> RoughFit | None:
    """Fellner's alternation of Huber steps and variance updates. ``None`` if the residual scale collapses."""
    median = np.median(y)
    origin = fixed.mean(0) * median
    y_centred = y - fixed @ origin
    sigma = 1.4826 * np.median(np.abs(y_centred)) or np.abs(y_centred).mean()
    smallest = 1e-11 * (sigma + abs(median))
    if not sigma > smallest:
        return None
    # Every column of every factor is one variance component here, with one slot for each level.
    components = [column for slots in sparsity.slots for column in slots.T]
    floors = np.array([0.1 * np.sqrt(len(slots) / len(y)) for slots in components])
    spreads = np.full(len(components), sigma)
    row_weights, effect_weights = huber_weights(y_centred / sigma, LOCATION_CONSTANT), np.ones(sparsity.size)
    for _ in range(_MOST_ITERATIONS):
        values = sparsity.columns * spreads
        row_shares, effect_shares = Henderson(sparsity, values, fixed, leverage / sigma**2).spreads()
        widened = values / np.sqrt(effect_weights)[sparsity.positions]
        coefficients, effects = Henderson(sparsity, widened, fixed, leverage * row_weights / sigma**2).solve(
            y_centred
        )
        effects /= np.sqrt(effect_weights)
        residuals = y_centred - fixed @ coefficients - sparsity.expand(values, effects)
        row_scores, effect_scores = (
            standardise(residuals / sigma, row_shares),
            standardise(effects, effect_shares),
        )
        rows = _bulk(row_scores, row_shares, trusted)
        groups = [_bulk(effect_scores[slots], effect_shares[slots], trusted) for slots in components]

        before = np.concatenate([[sigma], spreads, row_weights, effect_weights])
        sigma *= rows.scale
        if not sigma > smallest:
            return None
        spreads = np.maximum(spreads * [group.scale for group in groups], floors * sigma)
        row_weights = huber_weights(row_scores / rows.scale, LOCATION_CONSTANT)
        for slots, group in zip(components, groups, strict=True):
            effect_weights[slots] = huber_weights(
                effect_scores[slots] / max(group.scale, 1), LOCATION_CONSTANT
            )
        change = np.abs(
            np.log(np.concatenate([[sigma], spreads, row_weights, effect_weights]) / before)
        ).max()
        # A start need only be rough. Pulled values enter the posterior, so they are settled further.
        quiet = all(np.isinf(bulk.threshold) for bulk in (rows, *groups))
        if change < (0.02 if quiet else 1e-4):
            break

    row_factors, effect_factors = _pull(row_scores, rows, _ROW_HOLD), np.ones(sparsity.size)
    for slots, group in zip(components, groups, strict=True):
        effect_factors[slots] = _pull(effect_scores[slots], group, _GROUP_HOLD)
    coefficients = coefficients + origin
    rebuilt = (
        fixed @ coefficients + sparsity.expand(values, effects * effect_factors) + residuals * row_factors
    )
    touched = (row_factors < 1) | (effect_factors[sparsity.positions] < 1).any(1)
    edges = np.cumsum([slots.shape[1] for slots in sparsity.slots], dtype=int)
    return RoughFit(
        coefficients=coefficients,
        residual_variance=float(sigma**2),
        variances=np.split(spreads**2, edges)[:-1],
        guarded=np.where(touched, rebuilt, y),
        rows=np.flatnonzero(row_factors < 1),
        levels=[np.flatnonzero((effect_factors[slots] < 1).any(1)) for slots in sparsity.slots],
    )
