"""The studies' figures."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter
from scipy import stats

from robabc_jax.plots.canvas import BLUE, GREEN, GREY, ORANGE, VERMILION, finished, panels

Size = tuple[int, int]
Measured = tuple[float, float]  # a value and its standard error

_LOOKS: dict[str, dict[str, Any]] = {
    "classical": {"color": VERMILION, "marker": "s", "label": "classical"},
    "robust": {"color": BLUE, "marker": "o", "label": "robust"},
}
_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, "black", "#CC79A7")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)))


def _distinct(values: Iterable[Any]) -> list[Any]:
    return list(dict.fromkeys(values))


def _place(category: Any, categories: list[Any], method: str, methods: list[str]) -> float:
    """Methods stand side by side within a category."""
    return categories.index(category) + 0.22 * (methods.index(method) - (len(methods) - 1) / 2)


def _logarithmic(panel: Axes) -> None:
    panel.set_yscale("log")
    low, high = panel.get_ylim()
    panel.yaxis.set_major_locator(LogLocator(subs=(1, 3) if high > 8 * low else (1, 1.5, 2, 3, 4, 5, 7)))
    panel.yaxis.set_major_formatter(FormatStrFormatter("%g"))
    panel.yaxis.set_minor_formatter(NullFormatter())


def rank_figure(counts: Mapping[str, Mapping[str, np.ndarray]]) -> Figure:
    """For each design and parameter, the distribution function of the ranks less the uniform one."""
    figure, axes = panels(len(counts), columns=4, size=(3.4, 3.2))
    for panel, (design, parameters) in zip(axes, counts.items(), strict=True):
        for (name, own), colour, dash in zip(parameters.items(), _COLOURS, _DASHES, strict=False):
            grid = np.linspace(0, 1, own.size + 1)
            panel.plot(grid, np.append(0, own.cumsum()) / own.sum() - grid, c=colour, ls=dash, label=name)
        band = stats.kstwo.ppf(0.95, own.sum())
        panel.axhspan(-band, band, color=GREY, alpha=0.15, lw=0)
        panel.set(title=design, xlabel="rank of the truth, as a share", ylabel="excess over uniform")
        panel.set_ylim(min(-1.5 * band, panel.get_ylim()[0]), max(2.8 * band, panel.get_ylim()[1]))
        panel.legend(fontsize=7.5, ncols=2, frameon=False, loc="upper center", columnspacing=0.8)
    return figure


def _by_size(
    found: Mapping[tuple[Size, str, str], Mapping[str, Any]], ylabel: str
) -> tuple[Figure, list[Any]]:
    """A row for each kind of parameter and a column for each kind of data; and what goes where."""
    sizes, datas = _distinct(key[0] for key in found), _distinct(key[1] for key in found)
    cells = [(kind, data) for kind in next(iter(found.values())) for data in datas]
    figure, axes = panels(len(cells), columns=len(datas), size=(5.4, 2.1))
    marks = []
    for panel, (kind, data) in zip(axes, cells, strict=True):
        panel.set(title=f"{kind}, {data} data", ylabel=ylabel)
        panel.set_xticks(range(len(sizes)), [f"q {q}\ng {g}" for q, g in sizes])
        methods = _distinct(key[2] for key in found if key[1] == data)
        marks += [
            (panel, _place(size, sizes, method, methods), found[size, data, method][kind], _LOOKS[method])
            for size in sizes
            for method in methods
        ]
    return figure, marks


def bias_figure(distances: Mapping[tuple[Size, str, str], Mapping[str, np.ndarray]]) -> Figure:
    """The median, the quartiles and the 5 % and 95 % points of the distance from the truth."""
    figure, marks = _by_size(distances, "|median − truth|")
    for panel, place, values, look in marks:
        points = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95], method="nearest")
        panel.vlines([place] * 2, points[:2], points[:2:-1], color=look["color"], lw=[0.8, 3])
        panel.plot(place, points[2], ls="", mfc="white", ms=5, **look)
    for panel in figure.axes:
        _logarithmic(panel)
    finished(figure.axes)
    return figure


def efficiency_figure(ratios: Mapping[tuple[Size, str, str], Mapping[str, Measured]]) -> Figure:
    """Efficiency against the classical posterior, with two standard errors each way."""
    figure, marks = _by_size(ratios, "efficiency")
    for panel, place, (ratio, error), look in marks:
        panel.errorbar(place, ratio, 2 * error, ls="", ms=5, **look)
    for panel in figure.axes:
        panel.axhline(1, color=GREY, lw=0.8, ls="--")
    return figure


def rivals_figure(ratios: pd.DataFrame, coverage: pd.DataFrame) -> Figure:
    """Both have a row for each scenario and a column for each kind of parameter."""
    figure, axes = panels(2, columns=2, size=(5.2, 1.4 + 0.22 * len(ratios)))
    places = np.arange(len(ratios))[::-1]
    for panel, table, line in zip(axes, (ratios, coverage), (1, 95), strict=True):
        for kind, colour, marker in zip(table, _COLOURS, "osD^v*", strict=False):
            panel.plot(table[kind], places, marker, color=colour, ms=5, alpha=0.8, label=kind)
        panel.axvline(line, color=GREY, lw=0.8, ls="--")
        panel.set_yticks(places, table.index if table is ratios else [""] * len(places))
        panel.grid(axis="y", alpha=0.25)
    axes[0].set(xlabel="error over Student-t's", xlim=(0, None))
    axes[1].set(xlabel="coverage of 95 % intervals, %")
    finished(figure.axes)
    return figure
