"""Rows as points, with those that were set aside marked, however many there are."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.escaping import for_figure
from robabc_jax.plots.canvas import ORANGE, VERMILION, Axes

SET_ASIDE = "set aside by the screen"
# Beyond this many points, vector formats hold them as an image.
_MANY_POINTS = 2000
_CELLS = 40  # along each axis
_MOST_TICKS, _MOST_BINS, _ROWS_A_BIN = 30, 20, 20


class Marks(NamedTuple):
    set_aside: np.ndarray
    in_group: np.ndarray  # that was set aside

    def take(self, rows: np.ndarray) -> "Marks":
        return Marks(self.set_aside[rows], self.in_group[rows])


class Along(NamedTuple):
    """What a figure has on its x-axis."""

    name: str
    values: np.ndarray  # numbers, or positions among the levels; NaN where missing
    levels: Sequence[str] | None

    def bins(self) -> list[np.ndarray]:
        """The positions of the rows with each value, or in each of some equally full ranges."""
        known = np.flatnonzero(~np.isnan(self.values))
        values, count = self.values[known], int(np.clip(len(known) // _ROWS_A_BIN, 3, _MOST_BINS))
        edges = np.unique(values)
        if self.levels is None and len(edges) > max(count, min(_MOST_BINS, len(known) // 5)):
            edges = np.unique(np.quantile(values, np.arange(count) / count, method="higher"))
        order = np.argsort(values, kind="stable")
        return np.split(known[order], np.searchsorted(values[order], edges[1:]))

    def places(self) -> np.ndarray:
        """Of the points. Within a level they spread out, so as not to hide each other."""
        if self.levels is None:
            return self.values
        return self.values + 0.6 * (np.arange(len(self.values)) * (5**0.5 - 1) / 2 % 1 - 0.5)

    def label(self, panel: Axes) -> None:
        panel.set_xlabel(for_figure(self.name))
        if self.levels is not None:
            every = -(-len(self.levels) // _MOST_TICKS)
            ticks = [for_figure(level, limit=16) for level in self.levels[::every]]
            crowded = max(map(len, ticks)) * len(ticks) > 40
            panel.set_xticks(range(0, len(self.levels), every), ticks, rotation=90 * crowded, size="small")


def points(
    panel: Axes, x: np.ndarray, y: np.ndarray, marker: str, colour: str, label: str, size: float
) -> None:
    """Where they crowd they are smaller and fainter, so that their density shows, and so does a lone one."""
    x, y = x[known := ~np.isnan(x)], y[known]
    if not len(x):
        return
    across, up = (np.floor(_CELLS * (each - each.min()) / (np.ptp(each) or 1)).astype(int) for each in (x, y))
    cells = across * (_CELLS + 1) + up
    crowding = np.log(np.bincount(cells)[cells]) // np.log(4)
    size *= max(min((100 / len(x)) ** 0.25, 1), 0.55)
    for level in np.unique(crowding):
        fading = min(_MANY_POINTS / len(x), 1) ** 0.25 if level else 1
        looks: dict[str, Any] = {
            "ms": max(size * 0.8**level, 1.2),
            "alpha": max(fading * 0.6**level, 0.05),
            "mew": 0,
        }
        own = crowding == level
        panel.plot(x[own], y[own], marker, color=colour, rasterized=len(x) > _MANY_POINTS, **looks)
    panel.plot([], [], marker, color=colour, ms=max(size, 4), mew=0, label=label)


def marked_points(panel: Axes, x: np.ndarray, y: np.ndarray, marks: Marks, colour: str, label: str) -> None:
    plain = ~(marks.set_aside | marks.in_group)
    points(panel, x[plain], y[plain], "o", colour, label, 4)
    points(panel, x[marks.in_group], y[marks.in_group], "s", ORANGE, "in a group that was set aside", 4.5)
    points(panel, x[marks.set_aside], y[marks.set_aside], "X", VERMILION, SET_ASIDE, 7.5)
