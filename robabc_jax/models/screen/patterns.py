"""Errors strike at random. This finds the part of the data that outliers prefer, if there is one."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, logsumexp

from robabc_jax.models.designs.design import Covariate
from robabc_jax.models.screen.evidence import Setting, Suspects, by_level

# Chances that outliers which strike at random show some pattern: for naming one, and for acting on it.
NAMED, CERTAIN = 0.05, 0.002
_FEWEST_OUTLIERS, _ODDS_RATIO = 3, 4.0
# A pattern holds this share of the outliers, or they are most of its own units.
_HELD = 0.4
_WIDEST = 0.8  # as a share of all units
_MOST_VALUES, _BINS = 24, 16
FITTED = "the fitted value"


class Pattern(NamedTuple):
    kind: str  # "column", "group" or "value"
    subject: str  # the column or the grouping
    where: str  # such as "arm is treated"
    members: np.ndarray  # marks the units in it
    chance: float  # of as strong a pattern, if outliers struck at random
    far: bool = False  # the outliers' values of a measured column lie far out, and may be what is wrong


def find_pattern(suspects: Suspects, setting: Setting) -> Pattern | None:
    """The most striking one. A column comes first, then a value of the response, then a grouping."""
    outlying, informative = suspects.outlying_at_even_odds, suspects.informative
    if outlying.sum() < _FEWEST_OUTLIERS:
        return None
    if suspects.group:
        if suspects.of_rows is None:
            return None
        columns = by_level(setting.predictors, suspects.of_rows, len(informative))
        return _strongest([("column", *each) for each in columns.items()], outlying, informative, None)
    candidates = [("column", *each) for each in setting.predictors.items()]
    if len(candidates) > 1:
        candidates.append(("column", FITTED, Covariate(setting.fitted, None)))
    candidates += [("group", *each) for each in setting.groups.items()]
    clusters = None if setting.finest is None else setting.groups[setting.finest].values
    found = _strongest(candidates, outlying, informative, clusters)
    if found is None or found.kind != "column":
        return _at_a_bound(outlying, setting) or found
    values, levels = setting.predictors.get(found.subject, Covariate(setting.fitted, None))
    measured = levels is None and len(np.unique(values)) > min(_MOST_VALUES, len(values) / 3)
    far = (outlying & (suspects.odds > 1))[outlying & found.members].mean() > 0.5
    return found._replace(far=bool(measured and far))


def _at_a_bound(outlying: np.ndarray, setting: Setting) -> Pattern | None:
    bounds = {f"{setting.response} is 0": setting.y == 0}
    if setting.limit is not None:
        bounds = {"no trial succeeded": setting.y == 0, "every trial succeeded": setting.y == setting.limit}
    for where, members in bounds.items():
        if (outlying & members).sum() >= max(_FEWEST_OUTLIERS, outlying.sum() / 2):
            return Pattern("value", setting.response, where, members, 0.0)
    return None


def _strongest(
    candidates: list[tuple[str, str, Covariate]],
    outlying: np.ndarray,
    informative: np.ndarray,
    clusters: np.ndarray | None,
) -> Pattern | None:
    found = []
    for kind, name, covariate in candidates:
        codes, labels = _binned(covariate)
        units, hit = codes[informative], outlying[informative]
        if kind == "column" and clusters is not None and _is_constant(codes, clusters):
            # One noisy group is one piece of evidence about its arm, however many rows it has.
            (present, first), struck = np.unique(clusters[informative], return_index=True), clusters[outlying]
            units, hit = units[first], np.isin(present, struck)
        counts, hits = (np.bincount(units, weights, len(labels)) for weights in (None, hit))
        ranges = list(_ranges(counts, hits, ordered=covariate.levels is None))
        # Neighbouring ranges overlap, so they count for about three tests a bin.
        tests = np.count_nonzero(counts) * (3 if covariate.levels is None else 1) * len(candidates)
        if ranges and (chance := min(ranges)[0] * tests) < NAMED:
            _, low, high = min(ranges)
            pattern = Pattern(
                kind, name, _where(name, labels, low, high), (low <= codes) & (codes <= high), chance
            )
            found.append((chance ** (0.7 if name == FITTED else 1), pattern))
    # The fitted value follows the columns, so it is named only if it is clearly the better account.
    return min(found, key=lambda each: each[0])[1] if found else None


def _is_constant(codes: np.ndarray, clusters: np.ndarray) -> bool:
    return bool(by_level({"": Covariate(codes, None)}, clusters, clusters.max() + 1))


def _binned(covariate: Covariate) -> tuple[np.ndarray, list[tuple[str, str]]]:
    """Codes, and the least and the greatest value of each."""
    if covariate.levels is not None:
        return covariate.values, [(each, each) for each in covariate.levels]
    values, codes = np.unique(covariate.values, return_inverse=True)
    starts = np.arange(len(values))
    if len(values) > _MOST_VALUES:
        starts = np.unique(np.sort(codes)[len(codes) * np.arange(_BINS) // _BINS])
    ends = np.append(starts[1:], len(values)) - 1
    labels = [(f"{values[low]:.6g}", f"{values[high]:.6g}") for low, high in zip(starts, ends, strict=True)]
    return np.searchsorted(starts, codes, "right") - 1, labels


def _where(name: str, labels: list[tuple[str, str]], low: int, high: int) -> str:
    first, last = labels[low][0], labels[high][1]
    return f"{name} is {first}" if first == last else f"{name} is between {first} and {last}"


def _ranges(counts: np.ndarray, hits: np.ndarray, ordered: bool) -> Iterator[tuple[float, int, int]]:
    """Each level, or run of bins, in which outliers are far more common, with Fisher's exact p."""
    total, outliers, struck = counts.sum(), hits.sum(), np.flatnonzero(hits)
    for low in struck:
        for high in struck[struck >= low] if ordered else [low]:
            size, inside = counts[low : high + 1].sum(), hits[low : high + 1].sum()
            outside = outliers - inside
            large = inside * (total - size - outside) > _ODDS_RATIO * outside * (size - inside)
            if (
                large
                and size <= _WIDEST * total
                and inside >= max(_FEWEST_OUTLIERS, min(_HELD * outliers, size / 2))
            ):
                yield _upper_tail(inside, size, outliers, total), int(low), int(high)


def _upper_tail(inside: float, size: float, outliers: float, total: float) -> float:
    """Of the hypergeometric law."""

    def ways(whole: float, part: np.ndarray | float) -> np.ndarray:
        return -np.log1p(whole) - betaln(part + 1, whole - part + 1)

    more = np.arange(inside, min(size, outliers, inside + 200) + 1)
    return float(
        np.exp(logsumexp(ways(size, more) + ways(total - size, outliers - more)) - ways(total, outliers))
    )
