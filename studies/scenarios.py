"""Synthetic designs and ways of spoiling them, for the study of rivals. NumPy alone."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from studies.running import generator

_VARIANCE = 4.0
_SLOPES = np.array([[4.0, 0.6], [0.6, 1.0]])
_LETTERS = np.array(list("abcdefghij"))


class Grouping(NamedTuple):
    name: str
    index: np.ndarray  # (n,)
    columns: np.ndarray  # (n, k), the first of ones
    covariance: np.ndarray  # (k, k)


class Layout(NamedTuple):
    formula: str
    columns: dict[str, np.ndarray]  # of the table
    fixed: np.ndarray
    coefficients: dict[str, float]
    groups: tuple[Grouping, ...] = ()


class Case(NamedTuple):
    layout: Layout
    y: np.ndarray

    @property
    def truth(self) -> dict[str, float]:
        """The coefficients, and the variances of the clean part of the data."""
        found = dict(self.layout.coefficients)
        for name, _, _, covariance in self.layout.groups:
            found[f"var(Intercept|{name})"] = covariance[0, 0]
            if len(covariance) > 1:
                found |= {f"var(x|{name})": covariance[1, 1], f"cov(Intercept,x|{name})": covariance[0, 1]}
        return found | {"var(residual)": _VARIANCE}


def _intercepts(name: str, index: np.ndarray) -> Grouping:
    return Grouping(name, index, np.ones((len(index), 1)), np.array([[_VARIANCE]]))


def _nested(groups: int, treatments: int, random: Generator) -> Layout:
    group, treatment = np.indices((groups, treatments)).reshape(2, -1)
    contrasts = {f"treatment[T.{_LETTERS[j]}]": 2.0 * (-1) ** j for j in range(1, treatments)}
    return Layout(
        "y ~ treatment + (1 | group)",
        {"treatment": _LETTERS[treatment], "group": group},
        np.column_stack([np.ones(len(group)), np.eye(treatments)[treatment, 1:]]),
        {"Intercept": 1.0} | contrasts,
        (_intercepts("group", group),),
    )


def _regression(random: Generator) -> Layout:
    x, z = random.normal(size=(2, 60))
    fixed = np.column_stack([np.ones(60), x, z])
    return Layout("y ~ x + z", {"x": x, "z": z}, fixed, {"Intercept": 1.0, "x": 3.0, "z": -2.0})


def _slopes(random: Generator) -> Layout:
    group, x = np.arange(25).repeat(6), np.tile(np.linspace(-2, 2, 6), 25)
    fixed = np.column_stack([np.ones(len(x)), x])
    grouping = Grouping("group", group, fixed, _SLOPES)
    return Layout(
        "y ~ x + (x | group)", {"x": x, "group": group}, fixed, {"Intercept": 1.0, "x": 2.0}, (grouping,)
    )


def _crossed(random: Generator) -> Layout:
    group, item = np.indices((20, 10)).reshape(2, -1)
    x = random.normal(size=len(group))
    return Layout(
        "y ~ x + (1 | group) + (1 | item)",
        {"x": x, "group": group, "item": item},
        np.column_stack([np.ones(len(x)), x]),
        {"Intercept": 1.0, "x": 2.0},
        (_intercepts("group", group), _intercepts("item", item)),
    )


class Spoiling(NamedTuple):
    """Each unit is spoiled with probability ``share``. Sizes are in its clean standard deviations."""

    what: str  # "rows", "groups", "whole" (a group and its rows) or "x"
    share: float
    factor: float = 1.0
    shift: float = 0.0


DESIGNS: dict[str, Callable[[Generator], Layout]] = {
    "30x3": partial(_nested, 30, 3),
    "15x10": partial(_nested, 15, 10),
    "regression": _regression,
    "slopes": _slopes,
    "crossed": _crossed,
}
SPOILINGS = {
    "clean": Spoiling("rows", 0),
    "rows-x10": Spoiling("rows", 0.1, factor=10),
    "rows+6": Spoiling("rows", 0.1, shift=6),
    "groups-x10": Spoiling("groups", 0.1, factor=10),
    "groups+7": Spoiling("groups", 0.1, shift=7),
    "fifth+10": Spoiling("rows", 0.2, shift=10),
    "few+1000": Spoiling("rows", 0.02, shift=1000),
    "paper": Spoiling("whole", 0.1, factor=15**0.5),
    "rows-x3": Spoiling("rows", 0.1, factor=3),
    "x+5": Spoiling("x", 0.1, shift=5),
    "x-x10": Spoiling("x", 0.1, factor=10),
}
_NINE = list(SPOILINGS)[:9]
_CHOSEN = {
    "30x3": _NINE,
    "15x10": _NINE,
    "regression": ["clean", "rows-x10", "x+5", "x-x10"],
    "slopes": ["clean", "rows+6", "groups-x10"],
    "crossed": ["clean", "rows-x10", "groups+7"],
}
SCENARIOS = tuple(f"{design}/{spoiling}" for design, own in _CHOSEN.items() for spoiling in own)


def draw(scenario: str, number: int) -> Case:
    """Only the first grouping is ever spoiled. A spoiled x is recorded wrongly after it has acted on y."""
    (design, name), random = scenario.split("/"), generator(scenario, number)
    layout, (what, share, factor, shift) = DESIGNS[design](random), SPOILINGS[name]
    residuals = random.normal(size=len(layout.fixed))
    effects = [random.normal(size=(each.index.max() + 1, len(each.covariance))) for each in layout.groups]
    chosen = random.random(len(residuals if what in ("rows", "x") else effects[0])) < share
    y = layout.fixed @ list(layout.coefficients.values())
    if what in ("groups", "whole"):
        effects[0][chosen] = factor * effects[0][chosen] + shift
    if what in ("rows", "whole"):
        rows = chosen if what == "rows" else chosen[layout.groups[0].index]
        residuals[rows] = factor * residuals[rows] + shift
    if what == "x":
        x = layout.columns["x"]
        layout.fixed[chosen, 1] = x[chosen] = factor * x[chosen] + shift
    for each, normals in zip(layout.groups, effects, strict=True):
        y += (each.columns * (normals @ np.linalg.cholesky(each.covariance).T)[each.index]).sum(1)
    return Case(layout, y + np.sqrt(_VARIANCE) * residuals)
