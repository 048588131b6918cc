"""Which weights mark outliers, and their names in a sentence."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.core.escaping import listing
from robabc_jax.core.outlying import score_limit

# For weights that come without a limit: a user's own, or those of a file that does not hold one.
USUAL_HUBER_CONSTANT = 1.345


class WeightTable(NamedTuple):
    """Of the rows, or of the levels of one group."""

    labels: Sequence[Any]
    values: np.ndarray
    limit: float  # no weight above it makes an outlier. A fifth of clean rows are under 1.
    guarded: np.ndarray
    outlier: np.ndarray
    probabilities: np.ndarray | None  # of being an outlier

    @classmethod
    def of(
        cls,
        labels: Sequence[Any],
        values: np.ndarray,
        limit: float | None,
        guarded: Sequence[int],
        excused: np.ndarray | None = None,
        probabilities: Any = None,
    ) -> WeightTable:
        """``guarded`` holds positions, since labels may repeat; ``excused`` is a mask."""
        limit = USUAL_HUBER_CONSTANT / score_limit(len(values)) if limit is None else limit
        moved = np.isin(np.arange(len(values)), guarded)
        plausible = np.False_ if excused is None else np.asarray(excused, bool)
        chances = None if probabilities is None else np.asarray(probabilities, float)
        return cls(labels, values, limit, moved, moved | ((values < limit) & ~plausible), chances)

    def worst_first(self) -> np.ndarray:
        """Positions of the outliers: what the guard set aside, then the rest, each by rising weight."""
        found = np.flatnonzero(self.outlier)
        return found[np.lexsort((self.values[found], ~self.guarded[found]))]


def describe(rows: Sequence[str], groups: Sequence[tuple[str, str]], row_word: str) -> str:
    """``rows 3 and 7; Subject 308``, or nothing."""
    levels: dict[str, list[str]] = {row_word + "s" * (len(rows) != 1): list(rows)}
    for group, level in groups:
        levels.setdefault(listing([group]), []).append(level)
    return "; ".join(f"{name} {listing(labels)}" for name, labels in levels.items() if labels)
