"""Figures of draws: marginals, a forest plot and traces, for one posterior or robust over classical."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import for_figure
from robabc_jax.core.density import MIN_DISTINCT, Density
from robabc_jax.plots.canvas import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    VERMILION,
    Axes,
    Figure,
    finished,
    label_log_axis,
    panels,
)

# Colour, dash and marker of the first posterior and of the second.
STYLES = ((BLUE, "-", "o"), (VERMILION, "--", "s"))
CHAIN_COLOURS = (BLUE, ORANGE, GREEN, "black")
MAX_PARAMETERS = 60
MAX_TRACE_POINTS = 2000
# A density this much lower than its neighbour would vanish into the axis.
MAX_PEAK_RATIO = 20
# Positive draws that span more than this factor go on a logarithmic axis in a forest plot.
LOG_AXIS_RATIO = 30
# In marginals and violins they do so if their medians span more than this factor.
LOG_MEDIANS_RATIO = 5


class Quantity(NamedTuple):
    """One scalar of one posterior."""

    draws: np.ndarray  # (chain, draw)
    ess: float
    r_hat: float
    kind: str
    tested: bool  # whether 0 is a hypothesis of interest
    evidence: str  # its FBST as it is printed; empty if there is none


Side = Mapping[str, Quantity]


def plot_draws(kind: str, sides: Mapping[str, Side], names: Sequence[str], ax: Any) -> Figure:
    """One figure of the components ``names``, for one or two labelled sets of draws."""
    kinds = {"marginals": _marginals, "forest": _forest, "trace": _trace}
    if kind not in kinds:
        raise InputError(
            f"There is no plot {kind!r} of these draws: choose from marginals, forest, trace "
            "or, for a fitted model, weights, residuals and predictive."
        )
    if len(names) > MAX_PARAMETERS:
        raise InputError(f"A figure holds {MAX_PARAMETERS} parameters, not {len(names)}: pass parameters=.")
    return kinds[kind](sides, names, ax)


def far_apart(quantities: Sequence[Quantity]) -> bool:
    """Whether they need a log axis: an outlier can move a classical variance by orders of magnitude."""
    medians = [np.median(each.draws) for each in quantities]
    return min(each.draws.min() for each in quantities) > 0 and max(medians) > LOG_MEDIANS_RATIO * min(
        medians
    )


def parameter_label(name: str, limit: int) -> str:
    """A long interaction takes two lines: shortening it would cut out the level that tells it apart."""
    first, colon, rest = name.partition(":")
    lines = [first + colon, rest] if rest and len(name) > limit else [name]
    return "\n".join(for_figure(line, limit=limit) for line in lines)


def _marginals(sides: Mapping[str, Side], names: Sequence[str], ax: Any) -> Figure:
    axes = panels(len(names), columns=3 if len(names) <= 9 else 4, size=(3.3, 2.5), ax=ax)[1]
    for panel, name in zip(axes, names, strict=True):
        _marginal_panel(panel, sides, name)
    return finished(axes, ax)


def _marginal_panel(panel: Axes, sides: Mapping[str, Side], name: str) -> None:
    quantities = [side[name] for side in sides.values()]
    tests = {label: side[name].evidence for label, side in sides.items()}
    logarithmic = not any(tests.values()) and far_apart(quantities)
    curves = [density_curve(each, logarithmic) for each in quantities]
    peaks = [height.max() for _, height in curves]
    rescaled = max(peaks) > MAX_PEAK_RATIO * min(peaks)
    for label, (x, height), (colour, dash, _) in zip(sides, curves, STYLES, strict=False):
        y = height / height.max() if rescaled else height
        panel.fill_between(x, y, color=colour, alpha=0.12, linewidth=0)
        panel.plot(x, y, color=colour, linestyle=dash, label=label)
    if logarithmic:
        panel.set_xscale("log")
        panel.set_xlabel("log scale")
        label_log_axis(panel.xaxis)
    else:
        panel.locator_params(axis="x", nbins=5)
    title = parameter_label(name, 36)
    if all(tests.values()):
        title += "\nFBST " + ", ".join(f"{e} {label}" if len(sides) > 1 else e for label, e in tests.items())
        _mark_zero(panel)
    panel.set_title(title, fontsize=9.5)
    panel.set(yticks=[], ylim=(0, None), ylabel="equal peak heights" if rescaled else "")
    panel.spines["left"].set_visible(False)


def density_curve(quantity: Quantity, logarithmic: bool) -> tuple[np.ndarray, np.ndarray]:
    """Points on the density, or on a histogram's outline where the draws take few values."""
    values, back = (np.log(quantity.draws), np.exp) if logarithmic else (quantity.draws, np.asarray)
    if len(np.unique(values)) < MIN_DISTINCT:
        heights, edges = np.histogram(values, 30, density=True)
        return back(np.repeat(edges, 2)), np.pad(np.repeat(heights, 2), 1)
    low, lower, upper, high = np.quantile(values, [0.001, 0.25, 0.75, 0.999])
    # A variance's tail would squeeze its bulk into a spike.
    reach = 4 * (upper - lower) or np.inf
    grid = np.linspace(max(low, lower - reach), min(high, upper + reach), 300)
    # The estimate follows the uneven gaps between draws, which only show as ripples.
    return back(grid), gaussian_filter1d(
        np.exp(Density(values, quantity.ess).log_at(grid)), 3, mode="nearest"
    )


def _forest(sides: Mapping[str, Side], names: Sequence[str], ax: Any) -> Figure:
    """Coefficients and variances are in different units, so each kind has a panel."""
    first = next(iter(sides.values()))
    by_kind: dict[str, list[str]] = {}
    for name in names:
        by_kind.setdefault(first[name].kind, []).append(name)
    heights = [0.16 * (1 + len(sides)) * len(block) for block in by_kind.values()]
    axes = panels(len(by_kind), columns=1, size=(7.5, np.mean(heights) + 0.6), heights=heights, ax=ax)[1]
    for panel, block in zip(axes, by_kind.values(), strict=True):
        ends = []
        for index, ((label, side), (colour, _, marker)) in enumerate(
            zip(sides.items(), STYLES, strict=False)
        ):
            y = np.arange(len(block)) + 0.3 * (index - (len(sides) - 1) / 2)
            low, lower, median, upper, high = np.transpose(
                [np.quantile(side[name].draws, [0.025, 0.25, 0.5, 0.75, 0.975]) for name in block]
            )
            panel.hlines(y, low, high, color=colour, linewidth=1.2)
            panel.hlines(y, lower, upper, color=colour, linewidth=3.5)
            panel.plot(median, y, marker, color=colour, markerfacecolor="white", label=label)
            ends += [low.min(), high.max()]
        if first[block[0]].tested:
            _mark_zero(panel)
        elif min(ends) > 0 and max(ends) > LOG_AXIS_RATIO * min(ends):
            panel.set_xscale("log")
            panel.set_xlabel("log scale")
            label_log_axis(panel.xaxis)
        panel.set_yticks(range(len(block)), [parameter_label(name, 50) for name in block])
        panel.set_ylim(len(block) - 0.5, -0.5)
    axes[-1].set_xlabel(
        "; ".join(filter(None, ["median, with 50% and 95% intervals", axes[-1].get_xlabel()]))
    )
    return finished(axes, ax)


def _trace(sides: Mapping[str, Side], names: Sequence[str], ax: Any) -> Figure:
    (side,) = sides.values()
    chains, draws = side[names[0]].draws.shape
    shown = np.arange(0, draws, -(-draws // MAX_TRACE_POINTS))
    axes = panels(len(names), columns=2, size=(5.2, 1.8), ax=ax)[1]
    for panel, name in zip(axes, names, strict=True):
        for chain, colour in zip(side[name].draws, CHAIN_COLOURS, strict=False):
            panel.plot(shown, chain[shown], color=colour, linewidth=0.6, alpha=0.75)
        ess, r_hat = side[name].ess, side[name].r_hat
        panel.set_title(parameter_label(name, 32), loc="left", fontsize="medium")
        panel.set_title(f"ESS {ess:.0f}, R-hat {r_hat:.3f}", loc="right", fontsize="small")
    some = f" (the first {len(CHAIN_COLOURS)} of {chains:,} chains)" if chains > len(CHAIN_COLOURS) else ""
    return finished(axes, ax, f"draw{some}")


def _mark_zero(panel: Axes) -> None:
    """A line at 0, if that is in view."""
    left, right = panel.get_xlim()
    if left < 0 < right:
        panel.axvline(0, color=GREY, linestyle=":", linewidth=1, zorder=0)
