"""The forest plot of a meta-analysis."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.escaping import for_figure
from robabc_jax.plots.canvas import BLUE, GREY, VERMILION, Figure, finished, panels

_MOST_NAMED, _LINE = 80, 0.22  # studies, and inches for each


class Studies(NamedTuple):
    """Arrays have an entry for each row."""

    response: str
    labels: Sequence[str]
    effects: np.ndarray
    errors: np.ndarray
    outlying: np.ndarray


def plot_studies(
    studies: Studies, mean: np.ndarray, prediction: tuple[float, float] | None, moderated: bool, ax: Any
) -> Figure:
    """``mean`` holds draws. Too many studies to name are sorted, and only the outliers keep their names."""
    response, labels, effects, errors, outlying = studies
    count = len(effects)
    many, step = count > _MOST_NAMED, max(count / _MOST_NAMED, 1)
    places = (np.argsort(np.argsort(effects)) if many else np.arange(count)) / step
    _, (panel,) = panels(1, columns=1, size=(7.5, _LINE * (count / step + 3) + 0.7), ax=ax)
    # One gross error would flatten everything else, so it is drawn at the edge of the view.
    low, high = (effects - 1.96 * errors)[~outlying].min(), (effects + 1.96 * errors)[~outlying].max()
    view = 3 * low - 2 * high, 3 * high - 2 * low
    seen, lower, upper = (np.clip(effects + side * 1.96 * errors, *view) for side in (0, -1, 1))
    areas = 8 + 70 * (errors.min() / errors) ** 2
    for label, chosen, colour, marker in (
        ("study", ~outlying, "black", "s"),
        ("outlier", outlying, VERMILION, "D"),
    ):
        if chosen.any():
            panel.hlines(places[chosen], lower[chosen], upper[chosen], color=colour, linewidth=1 / step)
            panel.scatter(
                seen[chosen], places[chosen], areas[chosen] / step, colour, marker=marker, label=label
            )
    for row in np.flatnonzero(seen != effects):
        side = "right" if effects[row] > high else "left"
        panel.text(seen[row], places[row], f"  {effects[row]:.4g}  ", ha=side, va="center", size="small")
    first, (left, middle, right) = count / step + 0.7, np.quantile(mean, [0.025, 0.5, 0.975])
    panel.fill([left, middle, right, middle], first + np.array([0, -0.4, 0, 0.4]), color=BLUE)
    panel.axvline(middle, color=BLUE, linestyle="--", linewidth=0.8, zorder=0)
    named = np.flatnonzero(outlying)[:_MOST_NAMED] if many else np.arange(count)
    ticks = {places[row]: for_figure(labels[row], limit=32) for row in named}
    ticks[first] = "mean, at average moderators" if moderated else "mean effect"
    if prediction is not None:
        panel.hlines(first + 1, *prediction, color=BLUE, linewidth=3)
        ticks[first + 1] = "a new study's true effect"
    if panel.get_xlim()[0] < 0 < panel.get_xlim()[1]:
        panel.axvline(0, color=GREY, linestyle=":", linewidth=1, zorder=0)
    panel.set_yticks(list(ticks), list(ticks.values()), size="small")
    panel.set(ylim=(first + 1.7, -0.8), xlabel=f"{for_figure(response)}, with 95% intervals")
    return finished([panel], ax)
