"""What all figures share. Importing this module needs the ``plot`` extra."""

import io
import math
from typing import Any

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
    count: int, *, columns: int, size: tuple[float, float], heights: list[float] | None = None
) -> tuple[Figure, list[Axes]]:
    """A figure of ``count`` panels of mean ``size`` inches, in rows of relative ``heights``."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = NotebookFigure(figsize=(size[0] * columns, size[1] * rows + 0.4), layout="constrained")
    # A title must stand nearer to its own panel than to the ticks of the one above.
    grid = figure.add_gridspec(rows, columns, height_ratios=heights, wspace=0.06, hspace=_ROW_GAP / size[1])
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


def legend(figure: Figure) -> None:
    """One legend above the panels, if there is more than one thing to tell apart."""
    entries: dict[str, Any] = {}
    for panel in figure.axes:
        handles, labels = panel.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if len(entries) > 1:
        figure.legend(handles=entries.values(), loc="outside upper center", ncols=len(entries), frameon=False)
