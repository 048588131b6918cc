"""The robustness weights of the rows, and of the levels of each group."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.escaping import for_figure
from robabc_jax.plots.canvas import BLUE, GREY, ORANGE, VERMILION, Axes, Figure, finished, panels
from robabc_jax.plots.rows import SET_ASIDE, points

MAX_LABELS, _LABELS_IN_A_CROWD = 12, 3
MAX_TICKS = 30
_VISIBLE = 0.005
# Beyond so many units their probabilities would merge into a wall, and are averaged over stretches.
_MOST_BARS, _STRETCHES = 500, 50


class WeightPanel(NamedTuple):
    group: str | None  # None for the rows
    labels: Sequence[Any]
    weights: np.ndarray
    limit: float
    set_aside: np.ndarray  # a mask
    outlier: np.ndarray  # a mask
    probabilities: np.ndarray | None  # of being an outlier
    worst_first: np.ndarray  # positions of the outliers


def plot_weights(tables: Sequence[WeightPanel], row_word: str, ax: Any) -> Figure:
    """One panel for each table, with the worst outliers labelled."""
    axes = panels(len(tables), columns=1, size=(8, 2.8), ax=ax)[1]
    for panel, table in zip(axes, tables, strict=True):
        _weights_panel(panel, table, row_word)
    return finished(axes, ax)


def _row_numbers(labels: Sequence[object]) -> np.ndarray | None:
    """The labels, if they are rising numbers: the row called 5 must then not stand at 6."""
    if not all(str(label).isdecimal() for label in labels):
        return None
    numbers = np.array([float(str(label)) for label in labels])
    return numbers if (np.diff(numbers) > 0).all() else None


def _weights_panel(panel: Axes, table: WeightPanel, row_word: str) -> None:
    group, labels, weights, limit, set_aside, outlier, probabilities, worst_first = table
    count = len(weights)
    numbers = _row_numbers(labels) if group is None else None
    x = np.arange(1, count + 1) if numbers is None else numbers
    width = np.ptp(x) + 1
    bars: dict[str, Any] = {"color": ORANGE, "alpha": 0.55, "label": "probability of being an outlier"}
    if probabilities is not None and count > _MOST_BARS:
        parts = np.array_split(np.arange(count), _STRETCHES)
        edges = [*(x[part[0]] for part in parts), x[-1]]
        panel.stairs([probabilities[part].mean() for part in parts], edges, fill=True, zorder=3, **bars)
    elif probabilities is not None:
        shown = probabilities > _VISIBLE
        panel.vlines(x[shown], 0, probabilities[shown], linewidth=np.clip(300 / count, 0.5, 6), **bars)
    for label, chosen, marker, colour, size in (
        ("ordinary", ~outlier, "o", BLUE, 4.5),
        ("outlier", outlier & ~set_aside, "D", "black", 4.5),
        (SET_ASIDE, set_aside, "X", VERMILION, 7.5),
    ):
        points(panel, x[chosen], weights[chosen], marker, colour, label, size)
    # With ordinary rows under it, as under leverage weights, the line would divide nothing.
    if limit < 1 and outlier[weights < limit].all():
        panel.axhline(limit, color=GREY, linestyle=":", linewidth=1, label="outlier limit")

    placed: list[tuple[float, float]] = []
    named = worst_first[: MAX_LABELS if len(worst_first) <= 4 * MAX_LABELS else _LABELS_IN_A_CROWD]
    for position in named[np.argsort(weights[named])]:
        across, height = (x[position] - x[0]) / width, weights[position]
        side = 1 if across < 0.8 else -1
        # A label starts beyond the last marker of its cluster.
        start = side * np.max(side * x[named[np.abs(x[named] - x[position]) <= 0.1 * width]])
        text = for_figure(labels[position], limit=16)
        # Neighbours' labels climb until they are clear of each other.
        while any(abs(across - a) < 0.13 and abs(height - h) < 0.08 for a, h in placed):
            height += 0.04
        placed.append((across, height))
        panel.annotate(
            text,
            (x[position], weights[position]),
            (start + side * 0.025 * width, height),
            ha="left" if side > 0 else "right",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "alpha": 0.8, "pad": 1, "linewidth": 0},
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": ((1 - side) / 2, 0.5)},
        )
    shown_as = "weight" if probabilities is None else f"weight, {'mean ' * (count > _MOST_BARS)}probability"
    panel.set(ylabel=shown_as, ylim=(-0.05, max(1, weights.max(initial=0)) * 1.05))
    panel.locator_params(axis="x", integer=True)
    rows = "row, in the order of the data" if numbers is None else row_word
    panel.set_xlabel(rows if group is None else for_figure(group))
    if group is not None and count <= MAX_TICKS:
        ticks = [for_figure(label, limit=16) for label in labels]
        panel.set_xticks(x, ticks, rotation=90 if max(map(len, ticks), default=0) * count > 75 else 0)
