"""Tests of what the intervals rest on, whether or not there are outliers: independent rows, one spread of
the group effects, and as many zeros as the family allows.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr, ndtri

from robabc_jax.models.screen.evidence import Setting, Suspects, by_level

# The chance of a false finding, for each of the three.
_FALSE_ALARM = 0.003
_CLIP, _CORRELATION, _FEWEST_PAIRS, _MOST_COLUMNS = 2.5, 0.25, 12, 20
_SPREAD_RATIO, _FEWEST_IN_A_LEVEL, _MOST_LEVELS = 2.0, 4, 10
# In robust sds: where the effect of a wild level is clipped.
_WIDEST = 3.5
# A factor stands for time if its name says so, or its levels are numbers.
_TIME = re.compile(r"time|visit|day|week|month|year|period|session|occasion|wave| -?[\d.]+$", re.IGNORECASE)
_FEWEST_ZEROS, _EXCESS, _DISPERSED = 4, 1.25, 1.15
_GROSS = 6.0  # A smaller score counts towards the spread, since overdispersion passes for outliers too.


class Serial(NamedTuple):
    along: str | None  # None for the order of the rows
    within: str | None  # a grouping
    correlation: float


def serial_correlation(rows: Suspects, setting: Setting) -> Serial | None:
    """Between neighbours along a numeric predictor, or along the rows of a group."""
    kept, group = rows.informative & ~rows.outlying, setting.finest
    scores = rows.scores[kept].clip(-_CLIP, _CLIP)
    index = np.zeros(len(scores), np.intp) if group is None else setting.groups[group].values[kept]
    numeric = [(name, each.values[kept]) for name, each in setting.predictors.items() if each.levels is None]
    orders: list[tuple[str | None, np.ndarray]] = [*numeric[:_MOST_COLUMNS]]
    if group is not None and _may_be_time(setting, group):
        orders.append((None, np.arange(len(scores))))
    found = []
    for name, times in orders:
        correlation, z = _lag_one(scores, index, times)
        if correlation > _CORRELATION and ndtr(-z) * len(orders) < _FALSE_ALARM:
            # The rows are often in the order of a column, which is then the better name.
            found.append((z * (1 if name else 0.9), Serial(name, group, correlation)))
    return max(found, key=lambda each: each[0])[1] if found else None


def _may_be_time(setting: Setting, group: str) -> bool:
    """Whether the order of a group's rows is not just that of the response, or of a factor's named levels."""
    index = setting.groups[group].values
    order, sizes = np.argsort(index, kind="stable"), np.bincount(index)
    within = np.diff(index[order]) == 0
    places = np.arange(len(index)) - (np.cumsum(sizes) - sizes)[index[order]]
    steps = np.diff(setting.y[order])[within]
    if (steps >= 0).all() or (steps <= 0).all():
        return False
    for name, (codes, levels) in {**setting.predictors, **setting.groups}.items():
        if levels and len(levels) >= sizes.max() and not _TIME.search(f"{name} {levels[0]}"):
            usual = (np.bincount(codes[order], places) / np.bincount(codes).clip(1))[codes[order]]
            if (np.diff(usual)[within] > 0).all():
                return False
    return True


def _lag_one(scores: np.ndarray, index: np.ndarray, times: np.ndarray) -> tuple[float, float]:
    """The correlation of neighbours and its z, against all orders of each group's values. Ties are merged."""
    if len(scores) < _FEWEST_PAIRS:
        return 0.0, 0.0
    order = np.lexsort([times, index])
    index, times = index[order], times[order]
    scores = scores[order] - (np.bincount(index, scores[order]) / np.bincount(index).clip(1))[index]
    starts = np.flatnonzero(np.append(True, (np.diff(index) != 0) | (np.diff(times) != 0)))
    values = np.add.reduceat(scores, starts) / np.sqrt(np.diff(starts, append=len(scores)))
    index = index[starts]
    counts = np.bincount(index).clip(1)
    values = values - (np.bincount(index, values) / counts)[index]
    squares, spare = np.bincount(index, values**2), (counts - 2).clip(0)
    excess = (values[1:] * values[:-1]) @ (np.diff(index) == 0) + squares @ (1 / counts)
    if spare.sum() < _FEWEST_PAIRS or not (most := squares * spare / counts).any():
        return 0.0, 0.0
    # Rows that share a time differ by their own errors, so the rows' correlation is less than the times'.
    share = min(squares.sum() / (scores @ scores), 1)
    z = excess / np.sqrt((most**2 / (counts - 1).clip(1)).sum())
    return float(share * excess / most.sum()), float(z)


class Spread(NamedTuple):
    column: str
    ratio: float
    ends: tuple[str, str]  # where the effects vary least and most
    scores: np.ndarray  # each level's, in the spread of its own kind


def unequal_group_spread(levels: Suspects, setting: Setting) -> Spread | None:
    if levels.of_rows is None:
        return None
    columns = by_level(setting.predictors, levels.of_rows, len(levels.scores))
    factors = {name: each for name, each in columns.items() if 0 < len(each.levels or ()) <= _MOST_LEVELS}
    scores = levels.scores.reshape(len(levels.scores), -1)
    found = [
        (chance, Spread(name, ratio, (names[ends[0]], names[ends[1]]), own))
        for name, (codes, names) in factors.items()
        for column in scores.T
        for chance, ratio, ends, own in _bartlett(column, codes, levels.informative)
        if names and ratio > _SPREAD_RATIO and chance * len(factors) * scores.shape[1] < _FALSE_ALARM
    ]
    return min(found, key=lambda each: each[0])[1] if found else None


def _bartlett(
    scores: np.ndarray, codes: np.ndarray, informative: np.ndarray
) -> Iterator[tuple[float, float, tuple[int, int], np.ndarray]]:
    """His test of equal variances, on values in which a few wild ones count for little."""
    kinds = np.flatnonzero(np.bincount(codes[informative], minlength=1) >= _FEWEST_IN_A_LEVEL)
    if len(kinds) < 2:
        return
    parts = [(own := scores[informative & (codes == kind)]) - np.median(own) for kind in kinds]
    scale = np.median(np.abs(np.concatenate(parts))) / 0.6745
    scales = np.array([max(np.median(np.abs(own)) / 0.6745, scale, 1e-9) for own in parts])
    clipped = [own.clip(-_WIDEST * each, _WIDEST * each) for own, each in zip(parts, scales, strict=True)]
    freedom = np.array([len(own) - 1 for own in parts])
    variances = np.array([own.var(ddof=1) for own in clipped])
    if not variances.min() > 0:
        return
    statistic = freedom.sum() * np.log(freedom @ variances / freedom.sum()) - freedom @ np.log(variances)
    statistic /= 1 + ((1 / freedom).sum() - 1 / freedom.sum()) / (3 * (len(kinds) - 1))
    # Heavy tails inflate it, by half of their excess kurtosis.
    pooled = np.concatenate([(own - own.mean()) / own.std() for own in clipped])
    statistic /= max((np.mean(pooled**4) - 1) / 2, 1)
    sds = np.full(codes.max() + 1, variances.max() ** 0.5)
    sds[kinds] = variances**0.5
    least, most = int(kinds[variances.argmin()]), int(kinds[variances.argmax()])
    chance = float(chdtrc(len(kinds) - 1, statistic))
    yield chance, float(sds[most] / sds[least]), (least, most), scores / sds[codes]


def extra_zeros(rows: Suspects, setting: Setting) -> tuple[int, float] | None:
    """How many there are, and how many are expected. Counts that all vary too much have more zeros too."""
    if (chances := setting.zero_chances) is None:
        return None
    counted = np.ones(len(chances), bool) if setting.limit is None else setting.limit > 1
    zeros, chances = (setting.y == 0)[counted], chances[counted]
    observed, expected = int(zeros.sum()), float(chances.sum())
    if observed < max(_FEWEST_ZEROS, _EXCESS * expected):
        return None
    # Chernoff's exponent for a Poisson count, with the variance of the sum in place of its mean.
    inflation = max(chances @ (1 - chances), 1e-300) / max(expected, 1e-300)
    exponent = (observed * np.log(observed / max(expected, 1e-300)) - observed + expected) / inflation
    if ndtr(-np.sqrt(2 * exponent)) > _FALSE_ALARM / 2:
        return None
    others = ~zeros & (rows.informative & (np.abs(rows.scores) < _GROSS))[counted]
    above = (ndtr(-rows.scores[counted]) / (1 - chances).clip(1e-12))[others]
    spread = np.std(ndtri(above.clip(1e-4, 1 - 1e-4))) if len(above) > 1 else np.inf
    return (observed, expected) if spread < _DISPERSED + 1 / np.sqrt(len(above) + 1) else None
