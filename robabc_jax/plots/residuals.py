"""Quantile scores against the fitted values, against a column, and against normal quantiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import betaincinv, ndtri

from robabc_jax.base.escaping import for_figure
from robabc_jax.plots.canvas import BLUE, GREY, Axes, Figure, finished, label_log_axis, panels
from robabc_jax.plots.rows import Along, Marks, marked_points

_EDGE = 7.0  # A gross error would flatten everything else, so larger scores are drawn here.
_NAMED, _WORTH_A_NAME = 4, 3.0
_LOG_AXIS_RATIO, _BAND_POINTS = 50, 200
_QUARTILES = [0.25, 0.5, 0.75]


def plot_residuals(
    fitted: np.ndarray,
    scores: np.ndarray,
    labels: Sequence[Any] | np.ndarray,
    marks: Marks,
    name: str,
    by: Along | None,
    ax: Any,
) -> Figure:
    seen, kept = scores.clip(-_EDGE, _EDGE), fitted[~marks.set_aside]
    room = np.ptp(kept) / 2  # A wrong covariate gives a wild fitted value.
    fitted = fitted.clip(kept.min() / 2 if _is_skewed(kept) else kept.min() - room, kept.max() + room)
    columns = [Along(f"fitted {name}", fitted, None), *([by] if by else [])]
    axes = panels(len(columns) + 1, columns=3, size=(4.3, 3.5), ax=ax)[1]
    for panel, column in zip(axes, columns, strict=False):
        _against(panel, column, seen, marks)
    _quantile_plot(axes[-1], seen, marks, np.argsort(scores))
    low, high = axes[0].get_xlim()
    placed: list[float] = []
    for row in np.argsort(-np.abs(scores))[:_NAMED]:
        if abs(scores[row]) > _WORTH_A_NAME and all(abs(seen[row] - each) > 0.5 for each in placed):
            placed.append(seen[row])
            side = -1 if fitted[row] > (low + high) / 2 else 1
            style: dict[str, Any] = {"ha": "left" if side > 0 else "right", "va": "center", "size": "small"}
            place, text = (fitted[row], seen[row]), for_figure(labels[row], limit=16)
            axes[0].annotate(text, place, (6 * side, 0), textcoords="offset points", **style)
    limit = max(3.2, np.abs(seen).max() + 0.5)
    for panel in axes:
        panel.set_ylim(-limit, limit)
    axes[0].set_ylabel("quantile score" + f", held within ±{_EDGE:g}" * bool((seen != scores).any()))
    return finished(axes, ax)


def _against(panel: Axes, column: Along, scores: np.ndarray, marks: Marks) -> None:
    marked_points(panel, column.places(), scores, marks, BLUE, "row")
    for level in ndtri(_QUARTILES):
        panel.axhline(level, color=GREY, linestyle=":", linewidth=0.9, zorder=0)
    bins = column.bins()
    if 1 < len(bins) <= len(scores) / 5:
        x = np.array([np.median(column.values[rows]) for rows in bins])
        quartiles = np.array([np.quantile(scores[rows], _QUARTILES) for rows in bins]).T
        for y, width, label in zip(
            quartiles, (0.8, 1.8, 0.8), ("_", "median and quartiles", "_"), strict=True
        ):
            if column.levels is None:
                panel.plot(x, y, color="black", linewidth=width, label=label)
            else:
                panel.hlines(y, x - 0.38, x + 0.38, color="black", linewidth=width, label=label, zorder=3)
    if column.levels is None and _is_skewed(column.values[~np.isnan(column.values)]):
        panel.set_xscale("log")
        label_log_axis(panel.xaxis)
    column.label(panel)


def _is_skewed(values: np.ndarray) -> bool:
    return bool(values.min() > 0 and values.max() > _LOG_AXIS_RATIO * np.quantile(values, 0.25))


def _quantile_plot(panel: Axes, scores: np.ndarray, marks: Marks, order: np.ndarray) -> None:
    count = len(scores)
    expected = ndtri((np.arange(count) + 0.5) / count)
    ranks = np.unique(
        np.searchsorted(expected, np.linspace(expected[0], expected[-1], _BAND_POINTS)).clip(0, count - 1)
    )
    low, high = (ndtri(betaincinv(ranks + 1, count - ranks, level)) for level in (0.025, 0.975))
    panel.fill_between(expected[ranks], low, high, color=GREY, alpha=0.25, linewidth=0)
    panel.axline((0, 0), slope=1, color=GREY, linewidth=0.9)
    marked_points(panel, expected, scores[order], marks.take(order), BLUE, "row")
    panel.set_xlabel("normal quantile, with a 95% band")
