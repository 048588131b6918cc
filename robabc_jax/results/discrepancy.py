"""Whether the robust and classical posteriors of a parameter differ by more than clean data explain."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from robabc_jax.results.posterior import Posterior

# On clean data an estimator of efficiency e differs from the efficient one by √(1 − e) of its own sd:
# 95 % for Huber's coefficients and 88 % for the variances. Other parameters get the wider allowance.
CLEAN_SHIFT_FIXED = 0.25
CLEAN_SHIFT_OTHER = 0.35
# Widths follow the scale estimates, which in small clean samples move this much.
CLEAN_WIDTH_RATIO = 1.5
# The chance of a false alarm, shared among the parameters.
FALSE_ALARM = 0.002
# For normal draws, ESS times the Monte Carlo variance of the median (in sds) and of the log half-width.
MEDIAN_NOISE = math.pi / 2
WIDTH_NOISE = 0.93
POSITIVE_KINDS = ("variance", "scale")


class Discrepancy(NamedTuple):
    """The classical median's ``shift`` in robust sds, and its ``width_ratio`` to the robust posterior."""

    shift: float
    width_ratio: float
    differs: bool


def discrepancy(robust: Posterior, classical: Posterior, name: str, count: int) -> Discrepancy:
    """Compare one of ``count`` parameters. Variances and scales are compared as logarithms."""
    pair = (robust, classical)
    kind = robust._kinds[name]
    one_sd = NormalDist().cdf(1)
    quantiles = np.array([np.quantile(side._finite(name), [1 - one_sd, 0.5, one_sd]) for side in pair])
    if kind in POSITIVE_KINDS and quantiles.min() > 0:
        quantiles = np.log(quantiles)
    # Central half-widths stand for sds, which a variance's heavy tail may not even have.
    robust_sd, classical_sd = (quantiles[:, 2] - quantiles[:, 0]) / 2 / [side._widening for side in pair]
    if not (robust_sd > 0 and classical_sd > 0):
        return Discrepancy(math.nan, math.nan, False)
    shift = (quantiles[1, 1] - quantiles[0, 1]) / robust_sd
    width_ratio = classical_sd / robust_sd

    robust_noise, classical_noise = (1 / max(side._diagnostics[name][0], 1) for side in pair)
    limit = -NormalDist().inv_cdf(FALSE_ALARM / (2 * count))
    clean = CLEAN_SHIFT_FIXED if kind == "fixed" else CLEAN_SHIFT_OTHER
    median_noise = MEDIAN_NOISE * (robust_noise * robust._widening**2 + classical_noise * width_ratio**2)
    moved = abs(shift) > limit * math.sqrt(clean**2 + median_noise)
    width_noise = WIDTH_NOISE * (robust_noise + classical_noise)
    resized = abs(math.log(width_ratio)) > math.log(CLEAN_WIDTH_RATIO) + limit * math.sqrt(width_noise)
    return Discrepancy(float(shift), float(width_ratio), bool(moved or resized))
