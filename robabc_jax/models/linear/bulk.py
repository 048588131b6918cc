"""The rough fit's rule for the scale of standardised residuals or effects, and for which are gross."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from robabc_jax.models.designs.scale import huber_variance
from robabc_jax.models.effects.henderson import unweighted

_LOWEST_THRESHOLD = 4.0
# The chance that clean data cross the threshold, for the rows together and for each random effect.
_FALSE_ALARMS = 0.003


@lru_cache(maxsize=64)
def _thresholds(count: int, first: int, freedom: float) -> np.ndarray:
    """How far out the next value may lie, in root mean squares of the ``first``, ..., ``count`` smallest."""
    # Student's quantile is slow to compute and smooth, so long ranges are interpolated.
    sizes = np.arange(first, count + 1)
    knots = sizes if len(sizes) <= 64 else np.linspace(first, count, 64)
    degrees = np.maximum(freedom * (knots + 1) - 1, 1)
    quantiles = np.interp(sizes, knots, -stdtrit(degrees, _FALSE_ALARMS / 2 / count))
    return np.maximum(quantiles, _LOWEST_THRESHOLD)


class Bulk(NamedTuple):
    scores: np.ndarray
    scale: float  # of the scores in the bulk
    threshold: float  # infinite if all are in it

    @classmethod
    def of(
        cls,
        scores: np.ndarray,
        shares: np.ndarray,
        weights: np.ndarray,
        whole: float,
        trusted: float,
        least: float = 0.0,
    ) -> "Bulk":
        """Grow the bulk outwards until the next score is too far from those before it.

        Each score is compared with the smaller ones alone, so one gross error cannot hide itself or another.

        Args:
            whole: what ``shares`` would sum to if each score had a degree of freedom of its own.
            trusted: the share of the scores that is never suspected.
            least: a floor on the scale.
        """
        scores, informative = unweighted(scores, shares, weights), shares > 1e-9
        sizes = np.sort(np.abs(scores[informative]))
        if len(sizes) == 0:
            return cls(scores, 1.0, np.inf)
        first = min(len(sizes), max(3, int(np.ceil(trusted * len(sizes)))))
        scales = np.sqrt(np.cumsum(sizes**2) / np.arange(1, len(sizes) + 1))[first - 1 :]
        scales = np.maximum(scales, least)
        limits = scales * _thresholds(len(sizes), first, round(float(shares.sum() / whole), 2))
        beyond = np.flatnonzero(sizes[first:] > limits[:-1])
        if len(beyond):
            return cls(scores, float(scales[beyond[0]]), float(limits[beyond[0]]))
        return cls(scores, float(scales[-1]), np.inf)

    @classmethod
    def clipped(
        cls,
        c2: float,
        scores: np.ndarray,
        shares: np.ndarray,
        weights: np.ndarray,
        _: float,
        least: float = 0.0,
    ) -> "Bulk":
        """All the scores, with Huber's scale."""
        scores, informative = unweighted(scores, shares, weights), shares > 1e-9
        scale = huber_variance(scores[informative], c2) ** 0.5 if informative.any() else 1.0
        return cls(scores, max(scale, least), np.inf)

    @property
    def gross(self) -> np.ndarray:
        return np.abs(self.scores) > self.threshold
