"""Which rows and groups an estimate treats as outliers."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from robabc_jax.results.labels import listing

if TYPE_CHECKING:
    from robabc_jax.results.estimate import Estimate

# Huber's weight is c / |residual|, so the usual c turns a limit on residuals into one on weights.
USUAL_HUBER_CONSTANT = 1.345
# The chance that clean Gaussian data have some row (or some level of a group) named.
FALSE_NAMING = 0.1


def weight_limit(count: int) -> float:
    """The weight under which one of ``count`` is an outlier. A fifth of clean rows are under 1."""
    return USUAL_HUBER_CONSTANT / max(2.5, -NormalDist().inv_cdf(FALSE_NAMING / (2 * max(count, 1))))


def is_outlier(weights: np.ndarray, guarded: np.ndarray) -> np.ndarray:
    return guarded | (weights < weight_limit(len(weights)))


def worst_first(weights: np.ndarray, guarded: np.ndarray) -> np.ndarray:
    """Positions of the outliers: what the guard moved, then the rest, each by rising weight."""
    found = np.flatnonzero(is_outlier(weights, guarded))
    return found[np.lexsort((weights[found], ~guarded[found]))]


def outlying_rows(estimate: Estimate) -> tuple[str, ...]:
    found = () if estimate.row_weights is None else _outlying(estimate, None)
    return tuple(dict.fromkeys([*found, *estimate.guarded_rows]))


def outlying_groups(estimate: Estimate) -> tuple[tuple[str, str], ...]:
    found = [(group, level) for group in estimate.group_weights for level in _outlying(estimate, group)]
    return tuple(dict.fromkeys([*found, *estimate.guarded_groups]))


def describe(rows: Sequence[str], groups: Sequence[tuple[str, str]]) -> str:
    """``rows 3 and 7; Subject 308``, or nothing."""
    levels: dict[str, list[str]] = {"row" if len(rows) == 1 else "rows": list(rows)}
    for group, level in groups:
        levels.setdefault(listing([group]), []).append(level)
    return "; ".join(f"{name} {listing(labels)}" for name, labels in levels.items() if labels)


def outlier_notes(estimate: Estimate) -> list[str]:
    """A sentence on the outliers, if there are any. What the guard did is among the warnings."""
    names = describe(outlying_rows(estimate), outlying_groups(estimate))
    return [f"Outliers, given little weight: {names}."] if names else []


def _outlying(estimate: Estimate, group: str | None) -> list[str]:
    labels, weights, guarded = estimate._weights(group)
    return [str(labels[position]) for position in worst_first(weights, guarded)]
