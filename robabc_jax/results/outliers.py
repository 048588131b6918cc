"""Which weights mark outliers, and their names in a sentence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.escaping import listing
from robabc_jax.core.outlying import score_limit
from robabc_jax.results.report import number

# For weights that come without a limit: a user's own, or those of a file that does not hold one.
USUAL_HUBER_CONSTANT = 1.345
_MOST_MOVES = 6


class WeightTable(NamedTuple):
    """Of the rows, or of the levels of one group."""

    labels: Sequence[Any]
    values: np.ndarray
    limit: float  # no weight above it makes an outlier. A fifth of clean rows are under 1.
    set_aside: np.ndarray
    outlier: np.ndarray
    probabilities: np.ndarray | None  # of being an outlier

    @classmethod
    def of(
        cls,
        labels: Sequence[Any],
        values: np.ndarray,
        limit: float | None,
        set_aside: Sequence[int],
        probabilities: Any,
        excused: np.ndarray | None = None,
    ) -> WeightTable:
        """``set_aside`` holds positions, since labels may repeat; ``excused`` is a mask."""
        limit = USUAL_HUBER_CONSTANT / score_limit(len(values)) if limit is None else limit
        moved = np.isin(np.arange(len(values)), set_aside)
        plausible = np.False_ if excused is None else np.asarray(excused, bool)
        chances = None if probabilities is None else np.asarray(probabilities, float)
        return cls(labels, values, limit, moved, moved | ((values < limit) & ~plausible), chances)

    def worst_first(self) -> np.ndarray:
        """Positions of the outliers: what the screen set aside, then the rest, each by rising weight."""
        found = np.flatnonzero(self.outlier)
        return found[np.lexsort((self.values[found], ~self.set_aside[found]))]


def describe(rows: Sequence[str], groups: Sequence[tuple[str, str]], row_word: str) -> str:
    """``rows 3 and 7; Subject 308``, or nothing."""
    levels: dict[str, list[str]] = {row_word + "s" * (len(rows) != 1): list(rows)}
    for group, level in groups:
        levels.setdefault(listing([group]), []).append(level)
    return "; ".join(f"{name} {listing(labels)}" for name, labels in levels.items() if labels)


def describe_moves(moves: Mapping[str, Mapping[str, float]], errors: Mapping[str, float]) -> list[str]:
    """A note on the coefficients that the outliers move, or none."""
    parts = []
    for name, each in list(moves.items())[:_MOST_MOVES]:
        kept, without, in_full = (number(each[key], errors[name]) for key in ("with", "without", "in_full"))
        beyond = (
            f" ({in_full} if they count in full)"
            if abs(each["in_full"] - each["with"]) > errors[name] / 2
            else ""
        )
        parts.append(f"{name} is about {without} without them and {kept} with them{beyond}")
    if len(moves) > _MOST_MOVES:
        parts.append(f"estimate.with_and_without has {len(moves) - _MOST_MOVES} more")
    return [f"The outliers change the answer: {'; '.join(parts)}."] if parts else []
