"""Which rows and groups an estimate treats as outliers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robabc_jax.core.escaping import listing
from robabc_jax.core.outlying import score_limit

if TYPE_CHECKING:
    from robabc_jax.results.estimate import Estimate

# For weights that come without a limit: a user's own, or those of a file that does not hold one.
USUAL_HUBER_CONSTANT = 1.345


class Weights(NamedTuple):
    """Of the rows, or of the levels of one group."""

    labels: Sequence[Any]
    values: np.ndarray
    limit: float  # no weight above it makes an outlier. A fifth of clean rows are under 1.
    guarded: np.ndarray
    outlier: np.ndarray

    @classmethod
    def of(
        cls,
        labels: Sequence[Any],
        values: np.ndarray,
        limit: float | None,
        guarded: Sequence[int],
        excused: np.ndarray | None = None,
    ) -> Weights:
        """``guarded`` holds positions, since labels may repeat; ``excused`` is a mask."""
        limit = USUAL_HUBER_CONSTANT / score_limit(len(values)) if limit is None else limit
        moved = np.isin(np.arange(len(values)), guarded)
        spared = np.False_ if excused is None else np.asarray(excused, bool)
        return cls(labels, values, limit, moved, moved | ((values < limit) & ~spared))

    def worst_first(self) -> np.ndarray:
        """Positions of the outliers: what the guard moved, then the rest, each by rising weight."""
        found = np.flatnonzero(self.outlier)
        return found[np.lexsort((self.values[found], ~self.guarded[found]))]


def outlying_rows(estimate: Estimate) -> tuple[str, ...]:
    found = () if estimate.row_weights is None else _outlying(estimate, None)
    return tuple(dict.fromkeys([*found, *estimate.guarded_rows]))


def outlying_groups(estimate: Estimate) -> tuple[tuple[str, str], ...]:
    found = [(group, level) for group in estimate.group_weights for level in _outlying(estimate, group)]
    return tuple(dict.fromkeys([*found, *estimate.guarded_groups]))


def describe(estimate: Estimate) -> str:
    """``rows 3 and 7; Subject 308``, or nothing."""
    rows = outlying_rows(estimate)
    levels: dict[str, list[str]] = {estimate._row_word + "s" * (len(rows) != 1): list(rows)}
    for group, level in outlying_groups(estimate):
        levels.setdefault(listing([group]), []).append(level)
    return "; ".join(f"{name} {listing(labels)}" for name, labels in levels.items() if labels)


def outlier_notes(estimate: Estimate) -> list[str]:
    """A sentence on the outliers, if there are any. What the guard did is among the warnings."""
    names = describe(estimate)
    return [f"Outliers, given little weight: {names}."] if names else []


def _outlying(estimate: Estimate, group: str | None) -> list[str]:
    weights = estimate._weights(group)
    return [str(weights.labels[position]) for position in weights.worst_first()]
