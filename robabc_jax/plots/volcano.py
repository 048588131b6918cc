"""The effect of one term against its evidence, for every fit of a batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robabc_jax.base.escaping import for_figure
from robabc_jax.plots.canvas import GREY, VERMILION, Figure, finished, panels

_NAMED = 8
_GAP = 0.04  # between two names, as a share of the height


def plot_volcano(
    effects: np.ndarray,
    evidence: np.ndarray,
    found: np.ndarray,
    labels: Sequence[str],
    titles: tuple[str, str],
    ax: Any,
) -> Figure:
    """``titles`` are for the effects, and for the fits that are marked as ``found``."""
    _, (panel,) = panels(1, columns=1, size=(6.0, 4.2), ax=ax)
    heights, size = -np.log10(evidence), float(np.clip(400 / len(effects) ** 0.5, 5, 24))
    looks = ((~found, GREY, "o", "others"), (found, VERMILION, "^", titles[1]))
    for own, colour, marker, name in looks:
        label = f"{name} ({(own & np.isfinite(heights)).sum():,})"
        panel.scatter(
            effects[own],
            heights[own],
            size,
            colour,
            marker=marker,
            lw=0,
            alpha=0.7,
            label=label,
            rasterized=True,
        )
    taken = dict.fromkeys((False, True), np.inf)
    for index in np.argsort(evidence)[: min(_NAMED, found.sum())]:
        right = bool(effects[index] > 0)
        if taken[right] - heights[index] > _GAP * np.nanmax(heights):
            taken[right], place = heights[index], (effects[index], heights[index])
            style = {
                "textcoords": "offset points",
                "ha": "right" if right else "left",
                "va": "center",
                "size": 7,
            }
            panel.annotate(for_figure(labels[index]), place, (-5 if right else 5, 0), **style)  # type: ignore[arg-type]
    panel.axvline(0, color=GREY, lw=0.8, ls="--")
    panel.set(xlabel=for_figure(titles[0]), ylabel="evidence against no effect, −log₁₀ FBST")
    return finished([panel], ax)
