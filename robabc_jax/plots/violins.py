"""Violins of many posteriors along one axis."""

from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import for_figure
from robabc_jax.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    VERMILION,
    Axes,
    Figure,
    finished,
    label_log_axis,
    panels,
)
from robabc_jax.plots.distributions import Quantity, Side, density_curve, far_apart, parameter_label

COLOURS = {"classical": VERMILION, "empirical": GREEN}
MAX_PARAMETERS = 20
MAX_TICKS = 7


def plot_violins(
    fits: Mapping[str, Mapping[float, Side]],
    names: Sequence[str],
    unreliable: Container[tuple[str, float]],
    label: str,
    ax: Any,
) -> Figure:
    """``fits[method][shift]``. Shifts stand evenly apart, so that 1, 10 and 1000 all stay readable."""
    if len(names) > MAX_PARAMETERS:
        raise InputError(f"A figure holds {MAX_PARAMETERS} parameters, not {len(names)}: pass parameters=.")
    shifts = sorted({shift for own in fits.values() for shift in own})
    every = -(-len(shifts) // MAX_TICKS)
    ticks = range(int(np.argmin(np.abs(shifts))) % every, len(shifts), every)
    _, axes = panels(len(names) * len(fits), columns=len(fits), size=(4.2, 2.3), ax=ax)
    for index, name in enumerate(names):
        row = axes[index * len(fits) : (index + 1) * len(fits)]
        logarithmic = far_apart([side[name] for own in fits.values() for side in own.values()])
        for panel, (method, own) in zip(row, fits.items(), strict=True):
            for shift, side in own.items():
                _violin(panel, shifts.index(shift), side[name], method, logarithmic)
                if (method, shift) in unreliable:
                    middle = np.median(side[name].draws)
                    panel.plot(shifts.index(shift), middle, "X", color="black", label="not to be relied on")
            if 0 in own:
                level = float(np.median(own[0][name].draws))
                panel.axhline(level, color=GREY, linewidth=0.8, zorder=0, label="median without a shift")
            panel.set(title="" if index else method, yscale="log" if logarithmic else "linear")
            panel.set_xticks(ticks, [f"{shifts[tick]:g}".replace("-", "−") for tick in ticks])
            panel.set_xlim(-0.7, len(shifts) - 0.3)
        limits = [panel.get_ylim() for panel, own in zip(row, fits.values(), strict=True) if own]
        for panel in row:
            panel.set_ylim(np.min(limits), np.max(limits))
            if logarithmic:
                label_log_axis(panel.yaxis)
        row[0].set_ylabel(parameter_label(name, 26) + ("\n(log scale)" if logarithmic else ""))
    return finished(axes, ax, for_figure(label))


def _violin(panel: Axes, x: int, quantity: Quantity, method: str, logarithmic: bool) -> None:
    y, height = density_curve(quantity, logarithmic)
    half = 0.45 * height / height.max()
    panel.fill_betweenx(y, x - half, x + half, color=COLOURS.get(method, BLUE), alpha=0.7, linewidth=0)
    panel.plot(x, np.median(quantity.draws), "o", ms=3, color="black", mfc="white", mew=0.7, label="median")
