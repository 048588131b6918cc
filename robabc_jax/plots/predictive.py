"""The data beside data sets that were simulated from the posterior. They show all the rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import for_figure
from robabc_jax.plots.canvas import BLUE, GREY, VERMILION, Axes, Figure, finished, panels
from robabc_jax.plots.rows import SET_ASIDE, Along, Marks, marked_points

_MOST_CURVES, _MOST_QUANTILES, _MOST_BARS = 50, 400, 25
_REPLICATED, _ENDS = "replicated (95% band)", [0.025, 0.975]


def plot_predictive_check(
    observed: ArrayLike,
    replicated: ArrayLike,
    *,
    label: str = "response",
    means: np.ndarray | None = None,
    marks: Marks | None = None,
    by: Along | None = None,
    levels: Mapping[float, str] | None = None,
    ax: Any = None,
) -> Figure:
    """Set ``observed[row]`` against ``replicated[..., row]``, which were drawn about ``means``.

    ``levels`` names the values of an ordinal response.
    """
    y, replicates = np.asarray(observed, dtype=float), np.asarray(replicated, dtype=float)
    if y.ndim != 1 or replicates.ndim < 2 or replicates.shape[-1] != y.size or not replicates.size:
        raise InputError(
            "A predictive check needs observed (row,) and replicated (draw, row) data, "
            f"not {y.shape} and {replicates.shape}."
        )
    if not (np.isfinite(y).all() and np.isfinite(replicates).all()):
        raise InputError("The observed or replicated data of a predictive check are not all finite.")
    replicates, name = replicates.reshape(-1, y.size), for_figure(label)
    marks = marks or Marks(np.zeros(len(y), bool), np.zeros(len(y), bool))
    if by is not None:
        zeros = not levels and bool((replicates == 0).any())
        axes = panels(1 + zeros, columns=2, size=(5.0 if zeros else 7.0, 3.8), ax=ax)[1]
        _by_a_column(axes[0], y, replicates, marks, by, name)
        if zeros:
            _bands(axes[1], by, y == 0, replicates == 0, np.mean, 1.6)
            axes[1].set_ylabel("share of zeros")
            by.label(axes[1])
    elif levels or all((each % 1 == 0).all() and each.min() >= 0 for each in (y, replicates)):
        axes = panels(1, columns=1, size=(7.0, 3.8), ax=ax)[1]
        _frequencies(axes[0], y, replicates, marks, levels or {}, name)
    else:
        axes = panels(2 + (means is not None), columns=3, size=(4.0, 3.5), ax=ax)[1]
        _distribution(axes[0], y, replicates, name)
        _sorted(axes[1], y, replicates, marks, name)
        if means is not None:  # Differences between the rows' means can hide any fault in what is left.
            places = np.argsort(np.argsort(y - means.mean(0)))
            _sorted(axes[2], np.sort(y - means).mean(0)[places], replicates - means, marks, "residual")
    return finished(axes, ax)


def _in_view(y: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """One gross error would flatten everything else, so it is drawn at the edge."""
    low, high = np.quantile(replicates.min(1), 0.025), np.quantile(replicates.max(1), 0.975)
    span = high - low or 1.0
    return y.clip(low - span, high + span)


def _ranks(count: int) -> np.ndarray:
    """Evenly spaced, and all those near the ends, since that is where the outliers are."""
    ends = np.geomspace(1, count, _MOST_QUANTILES // 4) - 1
    even = np.linspace(0, count - 1, _MOST_QUANTILES)
    return np.unique(np.concatenate([ends, even, count - 1 - ends]).round().astype(int))


def _distribution(panel: Axes, y: np.ndarray, replicates: np.ndarray, name: str) -> None:
    ranks, seen = _ranks(len(y)), _in_view(y, replicates)
    curves, shares = (
        np.sort(replicates[:: -(-len(replicates) // _MOST_CURVES)])[:, ranks],
        (ranks + 1) / len(y),
    )
    panel.step(curves.T, shares, where="post", color=BLUE, alpha=0.2, linewidth=0.7)
    panel.update_datalim([(seen.min(), 0), (seen.max(), 1)])
    panel.set_xlim(panel.get_xlim())
    panel.step(np.sort(y)[ranks], shares, where="post", color="black")
    panel.set(xlabel=name, ylabel="share at or below")


def _sorted(panel: Axes, y: np.ndarray, replicates: np.ndarray, marks: Marks, name: str) -> None:
    """Each sorted observation against the range that the replicates give it."""
    rows, seen = np.argsort(y)[ranks := _ranks(len(y))], _in_view(y, replicates)
    low, median, high = np.quantile(np.sort(replicates)[:, ranks], [0.025, 0.5, 0.975], axis=0)
    panel.fill_between(median, low, high, color=BLUE, alpha=0.25, linewidth=0, label=_REPLICATED)
    panel.plot(median, median, color=BLUE, linewidth=1)
    marked_points(panel, median, seen[rows], marks.take(rows), "black", "observed")
    _name_the_far(panel, median, y[rows], seen[rows])
    panel.set(xlabel=f"replicated {name}, sorted", ylabel=f"observed {name}, sorted")


def _name_the_far(panel: Axes, x: np.ndarray, y: np.ndarray, seen: np.ndarray) -> None:
    if (far := seen != y).any():
        panel.plot(x[far], seen[far], "D", color=GREY, mfc="none", ms=9, label="observed, off the scale")
    for row in {y.argmin(), y.argmax()} & set(np.flatnonzero(far)):
        side = "right" if x[row] > np.nanmean(x) else "left"
        panel.text(x[row], seen[row], f"   {y[row]:.4g}   ", ha=side, va="center", size="small")


def _by_a_column(
    panel: Axes, y: np.ndarray, replicates: np.ndarray, marks: Marks, by: Along, name: str
) -> None:
    x, seen = by.places(), _in_view(y, replicates)
    marked_points(panel, x, seen, marks, GREY, "row")
    _name_the_far(panel, x, y, seen)
    for level, width in ((0.1, 0.8), (0.5, 1.8), (0.9, 0.8)):
        _bands(panel, by, seen, replicates, lambda values, axis, p=level: np.quantile(values, p, axis), width)
    panel.set_ylabel(f"{name}, with its 10, 50 and 90% points")
    by.label(panel)


def _bands(
    panel: Axes, by: Along, y: np.ndarray, replicates: np.ndarray, statistic: Any, width: float
) -> None:
    """A statistic of the rows in each bin."""
    bins = by.bins()
    x = np.array([np.median(by.values[rows]) for rows in bins])
    own = np.array([statistic(y[rows], -1) for rows in bins])
    low, high = np.quantile([statistic(replicates[:, rows], -1) for rows in bins], _ENDS, 1)
    band: dict[str, Any] = {"color": BLUE, "alpha": 0.25, "linewidth": 0, "label": _REPLICATED}
    if by.levels is None and len(bins) > 1:
        panel.fill_between(x, low, high, **band)
        panel.plot(x, own, color="black", linewidth=width, label="observed")
    else:
        panel.bar(x, high - low, 0.76, low, **band)
        panel.hlines(own, x - 0.38, x + 0.38, color="black", linewidth=width, label="observed", zorder=3)
        panel.use_sticky_edges = False


def _frequencies(
    panel: Axes, y: np.ndarray, replicates: np.ndarray, marks: Marks, levels: Mapping[float, str], name: str
) -> None:
    """The zeros have a bar to themselves, and the last bar holds all that is larger."""
    edges, ticks = np.array(list(levels)), [for_figure(level, limit=16) for level in levels.values()]
    if not levels:
        top = max(int(np.quantile(replicates, 0.995)), 1)
        edges = np.append(0, np.arange(1, top + 1, width := -(-top // _MOST_BARS)))
        ticks = ["0", *(f"{low}" if width == 1 else f"{low}–{low + width - 1}" for low in edges[1:])]
        if max(y.max(), replicates.max()) >= (beyond := edges[-1] + width):
            edges, ticks = np.append(edges, beyond), [*ticks, f"≥{beyond}"]

    def counted(values: np.ndarray) -> np.ndarray:
        return np.bincount(np.searchsorted(edges, values, "right") - 1, minlength=len(edges))

    x, kept = np.arange(len(edges)), counted(y[~marks.set_aside])
    panel.bar(x, kept, color=GREY, alpha=0.5, label="observed")
    if marks.set_aside.any():
        panel.bar(x, counted(y[marks.set_aside]), bottom=kept, color=VERMILION, hatch="//", label=SET_ASIDE)
    low, middle, high = np.quantile([counted(each) for each in replicates], [0.025, 0.5, 0.975], 0)
    panel.errorbar(x, middle, [middle - low, high - middle], fmt="o", color=BLUE, ms=4, label=_REPLICATED)
    panel.set_yscale("function", functions=(lambda v: np.sqrt(np.maximum(v, 0)), np.square))
    steps = np.outer(10 ** np.arange(8), [1, 3]).ravel()
    highest = max(high.max(), counted(y).max())
    panel.set_yticks([0, *steps[(steps > highest / 300) & (steps <= highest * 1.1)]])
    panel.set_xticks(x, ticks, rotation=90 * (sum(map(len, ticks)) > 60), size="small")
    panel.set(xlabel=name, ylabel="rows, on a square-root scale", ylim=(0, None))
