"""What all figures share. Importing this module needs the ``plot`` extra."""

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.extras import require

require("matplotlib", extra="plot")

from matplotlib.axes import Axes as Axes  # noqa: E402
from matplotlib.axis import Axis  # noqa: E402
from matplotlib.figure import Figure as Figure  # noqa: E402
from matplotlib.ticker import LogLocator  # noqa: E402

# From Okabe and Ito's colour-blind-safe palette. Shape or dash always repeats what colour says.
BLUE, VERMILION, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "#777777"
_ROW_GAP = 0.35  # inches


class NotebookFigure(Figure):
    """A figure outside pyplot's global state, which Jupyter still shows, and shows once."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def panels(
    count: int, *, columns: int, size: tuple[float, float], heights: list[float] | None = None, ax: Any = None
) -> tuple[Figure, list[Axes]]:
    """``count`` panels of mean ``size`` inches, in rows of relative ``heights``.

    They fill a new figure, unless the user gives ``ax``: axes for each, or one whose place they share.
    """
    rows = math.ceil(count / columns)
    columns, given = math.ceil(count / rows), [] if ax is None else list(np.ravel(ax))
    if ax is not None and not (given and all(isinstance(each, Axes) for each in given)):
        raise InputError(f"ax must be matplotlib axes, or several, not {type(ax).__name__}.")
    if len(given) == count:
        return given[0].figure, given
    if not given:
        figure = NotebookFigure(figsize=(size[0] * columns, size[1] * rows + 0.4), layout="constrained")
        # A title must stand nearer to its own panel than to the ticks of the one above.
        gaps = {"wspace": 0.06, "hspace": _ROW_GAP / size[1]}
        grid = figure.add_gridspec(rows, columns, height_ratios=heights, **gaps)  # type: ignore[arg-type]
    elif len(given) == 1 and (place := given[0].get_subplotspec()) is not None:
        figure, grid = given[0].figure, place.subgridspec(rows, columns, height_ratios=heights)
        given[0].remove()
    else:
        raise InputError(f"This figure has {count} panels: give ax as many axes, or one subplot to divide.")
    axes = [figure.add_subplot(grid[index]) for index in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label_log_axis(axis: Axis) -> None:
    """Plain numbers, and enough of them: powers of ten alone can leave a short axis with one."""
    low, high = axis.get_view_interval()
    if high < 200 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter("{x:g}")
    axis.set_tick_params(which="minor", label1On=False)


def finished(axes: Sequence[Axes], ax: Any = None, xlabel: str = "", beside: bool = False) -> Figure:
    """Their figure, with a legend if there is more than one thing to tell apart.

    That stands above the panels or ``beside`` them. In the user's ``ax``, nothing is drawn outside.
    """
    entries: dict[str, Any] = {}
    for panel in axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    figure, handles = axes[0].figure.figure, list(entries.values())
    if xlabel:
        (figure.supxlabel if ax is None else axes[-1].set_xlabel)(xlabel, fontsize="medium")
    if len(entries) > 1 and ax is not None:
        axes[0].legend(handles=handles, fontsize="small", framealpha=0.7)
    elif len(entries) > 1:
        most = max(int(figure.get_figwidth() * 13 * len(entries) / sum(len(each) + 6 for each in entries)), 1)
        place: Any = "outside right center" if beside else "outside upper center"
        count = -(-len(entries) // 14) if beside else min(len(entries), most)
        figure.legend(handles=handles, loc=place, ncols=count, frameon=False)
    return figure
