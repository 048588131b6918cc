"""Marginal means as points with intervals."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import cycle
from typing import Any

import numpy as np

from robabc_jax.base.escaping import for_figure
from robabc_jax.plots.canvas import BLUE, GREEN, GREY, ORANGE, VERMILION, Figure, finished, panels

_COLOURS = (BLUE, VERMILION, GREEN, ORANGE, "black", "#CC79A7")
_MARKERS, _DASHES = "osD^vPX", ("-", "--", "-.", ":", (0, (5, 1)))
_MOST_TICKS = 40


def plot_means(
    values: np.ndarray,
    levels: Sequence[str],
    lines: Sequence[str],
    labels: tuple[str, str],
    null: float | None,
    joined: bool,
    ax: Any,
) -> Figure:
    """``values`` is ``(lines, levels, 3)``: a point and both ends. Pairs have a ``null``."""
    figure, (panel,) = panels(
        1, columns=1, size=(float(np.clip(3 + 0.25 * values[..., 0].size, 5.5, 12)), 3.6), ax=ax
    )
    places, numeric = _places(levels)
    gap = np.diff(np.sort(places)).min(initial=np.ptp(places) or 1)
    shifts = (np.arange(len(lines)) - (len(lines) - 1) / 2) * gap * min(0.08, 0.5 / len(lines))
    order = np.argsort(places)
    looks = zip(cycle(_COLOURS), cycle(_MARKERS), cycle(_DASHES))
    for own, line, shift, (colour, marker, dash) in zip(values[:, order], lines, shifts, looks, strict=False):
        x, style = places[order] + shift, dash if joined else ""
        panel.vlines(x, own[:, 1], own[:, 2], color=colour, lw=1.4)
        panel.plot(x, own[:, 0], color=colour, marker=marker, ms=5, ls=style, lw=1, label=for_figure(line))
    if null is not None:
        panel.axhline(null, color=GREY, lw=0.8, ls="--")
    if not numeric or len(levels) <= 8:
        every, slanted = -(-len(levels) // _MOST_TICKS), sum(map(len, levels)) > 9 * figure.get_figwidth()
        turn = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
        panel.set_xticks(places[::every], [for_figure(level) for level in levels[::every]], **turn)  # type: ignore[arg-type]
    panel.set_xlim(places.min() - gap / 2, places.max() + gap / 2)
    panel.set(xlabel=for_figure(labels[0]), ylabel=for_figure(labels[1]))
    return finished([panel], ax, beside=True)


def are_numbers(levels: Sequence[str]) -> bool:
    with suppress(ValueError):
        return bool(np.isfinite(np.array(levels, float)).all())
    return False


def _places(levels: Sequence[str]) -> tuple[np.ndarray, bool]:
    """Numbers stand at their values, unless that would crowd some of them."""
    if are_numbers(levels):
        places = np.array(levels, float)
        if 50 * len(levels) ** 0.5 * np.diff(np.sort(places)).min(initial=np.inf) > np.ptp(places):
            return places, True
    return np.arange(len(levels), dtype=float), False
