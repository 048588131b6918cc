"""Figures about the data: robustness weights and the predictive check."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import for_figure
from robabc_jax.plots.canvas import BLUE, GREY, ORANGE, VERMILION, Axes, Figure, legend, panels

MAX_LABELS = 12
MAX_TICKS = 30
# Beyond this many points, markers shrink and vector formats hold them as an image.
MANY_POINTS = 2000
_VISIBLE = 0.005
MAX_CURVES = 50
MAX_QUANTILES = 400


class WeightPanel(NamedTuple):
    group: str | None  # None for the rows
    labels: Sequence[Any]
    weights: np.ndarray
    limit: float
    set_aside: np.ndarray  # a mask
    outlier: np.ndarray  # a mask
    probabilities: np.ndarray | None  # of being an outlier
    worst_first: np.ndarray  # positions of the outliers


def plot_weights(tables: Sequence[WeightPanel], row_word: str) -> Figure:
    """One panel for each table, with the worst outliers labelled."""
    figure, axes = panels(len(tables), columns=1, size=(8, 2.8))
    for panel, table in zip(axes, tables, strict=True):
        _weights_panel(panel, table, row_word)
    legend(figure)
    return figure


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
    many, width = count > MANY_POINTS, np.ptp(x) + 1
    if probabilities is not None:
        shown = probabilities > _VISIBLE
        bars = {"color": ORANGE, "alpha": 0.55, "linewidth": np.clip(300 / count, 0.5, 6), "rasterized": many}
        panel.vlines(x[shown], 0, probabilities[shown], label="probability of being an outlier", **bars)
    for label, chosen, marker, colour, size in (
        ("ordinary", ~outlier, "o", BLUE, 1 if many else 4),
        ("outlier", outlier & ~set_aside, "D", VERMILION, 5),
        ("set aside by the screen", set_aside, "X", "black", 7),
    ):
        if chosen.any():
            panel.plot(
                x[chosen], weights[chosen], marker, color=colour, ms=size, label=label, rasterized=many
            )
    # With ordinary rows under it, as under leverage weights, the line would divide nothing.
    if limit < 1 and outlier[weights < limit].all():
        panel.axhline(limit, color=GREY, linestyle=":", linewidth=1, label="outlier limit")

    placed: list[tuple[float, float]] = []
    named = worst_first[:MAX_LABELS]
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
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": ((1 - side) / 2, 0.5)},
        )
    shown_as = "weight" if probabilities is None else "weight, probability"
    panel.set(ylabel=shown_as, ylim=(-0.05, max(1, weights.max(initial=0)) * 1.05))
    panel.locator_params(axis="x", integer=True)
    rows = "row, in the order of the data" if numbers is None else row_word
    panel.set_xlabel(rows if group is None else for_figure(group))
    if group is not None and count <= MAX_TICKS:
        ticks = [for_figure(label, limit=16) for label in labels]
        panel.set_xticks(x, ticks, rotation=90 if max(map(len, ticks), default=0) * count > 75 else 0)


def plot_predictive_check(observed: ArrayLike, replicated: ArrayLike, *, label: str = "response") -> Figure:
    """Set ``observed[row]`` against ``replicated[..., row]``, data sets simulated from the posterior.

    The left panel has their distribution functions. The right has each sorted observation against the
    range that the replicates give it. A robust fit should match the bulk and leave the outliers outside.
    """
    y, replicates = np.asarray(observed, dtype=float), np.asarray(replicated, dtype=float)
    if y.ndim != 1 or replicates.ndim < 2 or replicates.shape[-1] != y.size or not replicates.size:
        raise InputError(
            "A predictive check needs observed (row,) and replicated (draw, row) data, "
            f"not {y.shape} and {replicates.shape}."
        )
    if not (np.isfinite(y).all() and np.isfinite(replicates).all()):
        raise InputError("The observed or replicated data of a predictive check are not all finite.")
    # Both extremes stay, since that is where the outliers are.
    ranks = np.unique(np.linspace(0, y.size - 1, MAX_QUANTILES).round().astype(int))
    shares = (ranks + 1) / y.size
    y, replicates = np.sort(y)[ranks], np.sort(replicates.reshape(-1, y.size), axis=1)[:, ranks]
    low, median, high = np.quantile(replicates, [0.025, 0.5, 0.975], axis=0)
    # One gross error would flatten everything else, so it is drawn at the edge of the view.
    span = high[-1] - low[0] or 1.0
    seen = np.clip(y, low[0] - span, high[-1] + span)
    off_scale, name = seen != y, for_figure(label)

    figure, (left, right) = panels(2, columns=2, size=(4.6, 3.6))
    curves = replicates[:: -(-len(replicates) // MAX_CURVES)]
    left.step(curves.T, shares, where="post", color=BLUE, alpha=0.2, linewidth=0.7)
    left.update_datalim([(seen[0], 0), (seen[-1], 1)])
    left.set_xlim(left.get_xlim())
    left.step(y, shares, where="post", color="black")
    left.set(xlabel=name, ylabel="share at or below")
    right.fill_between(median, low, high, color=BLUE, alpha=0.25, linewidth=0, label="replicated (95% band)")
    right.plot(median, median, color=BLUE, linewidth=1)
    right.plot(median[~off_scale], y[~off_scale], "o", color="black", markersize=3, label="observed")
    if off_scale.any():
        right.plot(median[off_scale], seen[off_scale], "D", color=VERMILION, label="observed, off the scale")
        for end, side in ((0, "left"), (-1, "right")):
            if off_scale[end]:
                right.text(median[end], seen[end], f"  {y[end]:.4g}  ", ha=side, va="center", size="small")
    right.set(xlabel=f"replicated {name}, sorted", ylabel=f"observed {name}, sorted")
    legend(figure)
    return figure
