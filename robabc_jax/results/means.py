"""Marginal means and slopes, and the comparisons between them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.base.warning_records import Kind, WarningRecord, warning_fields
from robabc_jax.results.draws import Draws, is_outside, median_as_estimate
from robabc_jax.results.report import Report, number
from robabc_jax.tables.phrases import distinct_names

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from robabc_jax.formula.marginals import Linear
    from robabc_jax.formula.scales import Scale

MOST_QUANTITIES = 1000
_SIMULTANEOUS = ("simultaneous_lower", "simultaneous_upper")

Labels = tuple[str, ...]


class Coefficients(NamedTuple):
    posterior: Draws
    draws: np.ndarray  # (chain, draw, p)
    estimate: np.ndarray  # (p,); NaN if there is none
    sandwich: np.ndarray  # (p, p)


class Layout(NamedTuple):
    """What the quantities are. They come in families, one for each level of ``by``."""

    title: str
    label: str  # of their values
    compared: tuple[str, ...]  # columns
    by: tuple[str, ...]
    families: dict[Labels, list[Labels]]  # each with its levels of ``compared``
    notes: tuple[str, ...]
    warnings: tuple[WarningRecord, ...] = ()
    paired: bool = False

    @property
    def columns(self) -> Labels:
        return (*(("contrast",) if self.paired else self.compared), *self.by)

    def rows(self) -> list[Labels]:
        """Each quantity's levels of those columns."""
        return [(*level, *family) for family, levels in self.families.items() for level in levels]

    def names(self) -> list[str]:
        def write(row: Sequence[str]) -> str:
            parts = [f"{name}={level}" for name, level in zip(self.columns, row, strict=True)]
            return ", ".join([row[0], *parts[1:]] if self.paired else parts) or "overall"

        return distinct_names(self.rows(), write)

    def level_names(self) -> dict[Labels, str]:
        """Of the levels that occur in any family."""
        levels = list(dict.fromkeys(level for own in self.families.values() for level in own))
        return dict(zip(levels, distinct_names(levels, " ".join), strict=True))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Means(Draws):
    """What ``Posterior.means`` and ``slopes`` return. A quantity goes by its name, or by its levels alone."""

    _coefficients: Coefficients
    _layout: Layout
    _linear: Linear
    _values: np.ndarray  # (chain, draw, k) before any transform
    _scale: Scale | None  # of the response or of its pairs, where that was asked for
    _null: float | None  # the value that the summary tests

    @classmethod
    def _of(
        cls,
        coefficients: Coefficients,
        layout: Layout,
        linear: Linear,
        scale: Scale | None,
        values: np.ndarray | None = None,
    ) -> Means:
        """``values`` are the draws of quantities that are not linear in the coefficients."""
        if values is None:
            values = coefficients.draws @ linear.weights.T + linear.offset
        values = np.where(linear.estimable, values, np.nan)
        null: float | None = 0.0
        if scale is not None:
            null = float(bool(scale.ratio)) if layout.paired else None
        names, records = layout.names(), [*coefficients.posterior._warning_records, *layout.warnings]
        if missing := [name for name, known in zip(names, linear.estimable, strict=True) if not known]:
            text = (
                f"Not estimable: {'; '.join(missing[:8])}{' and more' if missing[8:] else ''}. That needs a "
                "combination of levels that has no rows. Leave it out with at=, or drop the interaction."
            )
            records.append(WarningRecord(Kind.NOT_ESTIMABLE, listing(missing), text))
        with np.errstate(over="ignore"):
            draws = dict(
                zip(names, np.moveaxis(scale.inverse(values) if scale else values, -1, 0), strict=True)
            )
        return cls(
            draws,
            kinds=dict.fromkeys(names, "mean" if null is None else "derived"),
            _screening_errors=coefficients.posterior._derived_errors,
            _coefficients=coefficients,
            _layout=layout,
            _linear=linear,
            _values=values,
            _scale=scale,
            _null=null,
            **warning_fields(records),
        )

    def pairs(self) -> Means:
        """Each level less each later one, within each level of ``by``; or their ratio, on a log scale.

        The summary adds 95 % intervals that hold for all the pairs of a level of ``by`` at once.
        """
        layout, scale, linear = self._layout, self._scale, self._linear
        if layout.paired or not (count := self._pair_count):
            raise InputError(
                "These are pairs already." if layout.paired else "Pairs need two levels or more."
            )
        if count > MOST_QUANTITIES:
            raise InputError(
                f"That is {count:,} pairs; the limit is {MOST_QUANTITIES:,}. Choose levels with at=."
            )
        units = iter(np.eye(len(self.draws)))
        rows = [[next(units) for _ in levels] for levels in layout.families.values()]
        matrix = np.array([a - b for own in rows for a, b in combinations(own, 2)])
        linear, ratio, labels = linear.combined(matrix), scale.ratio if scale else "", layout.level_names()
        pairs = {
            family: list(combinations(map(labels.__getitem__, levels), 2))
            for family, levels in layout.families.items()
        }
        every = list(dict.fromkeys(pair for own in pairs.values() for pair in own))
        names = dict(zip(every, distinct_names(every, (" / " if ratio else " - ").join), strict=True))
        layout = layout._replace(
            title=f"Pairs of {layout.title[0].lower()}{layout.title[1:]}",
            label=ratio or f"difference in {layout.label}",
            families={family: [(names[pair],) for pair in own] for family, own in pairs.items() if own},
            paired=True,
        )
        if scale is None:
            return self._of(self._coefficients, layout, linear, None)
        if ratio:
            of_ratios = scale._replace(inverse=lambda x: scale.base**x)
            return self._of(
                self._coefficients, layout, linear, of_ratios, np.nan_to_num(self._values) @ matrix.T
            )
        # A difference of transformed means needs both of them.
        known = np.abs(matrix) @ ~self._linear.estimable == 0
        linear = linear._replace(weights=linear.weights * np.nan, missing=2.0 * ~known[:, None])
        values = np.nan_to_num(scale.inverse(self._values)) @ matrix.T
        return self._of(self._coefficients, layout, linear, scale._replace(inverse=np.asarray), values)

    def fbst(self, name: str | Sequence[str] | None = None, value: Any = None) -> float:
        """As a posterior's. Ratios are tested as logs, and by default against 1."""
        if self._null != 1:
            return super().fbst(name, 0.0 if value is None else value)
        names, point = self._select(name, sole=True), np.asarray(1.0 if value is None else value, float)
        if not (point > 0).all():
            raise InputError(f"A ratio is positive, so it cannot be tested against {value!r}.")
        logs = self._derived({each: np.log(self._finite(each)) for each in names})
        return logs.fbst(names, np.log(point).tolist())

    def plot(
        self, kind: str = "means", *, parameters: str | Sequence[str] | None = None, ax: Any = None
    ) -> Figure:
        """Medians and 95 % intervals, a line for each level of ``by``; or any figure of other draws.

        A numeric ``by`` goes on the x-axis instead.
        """
        if kind != "means":
            return super().plot(
                kind, parameters=parameters or [name for name, known in self._known.items() if known], ax=ax
            )
        from robabc_jax.plots.means import are_numbers, plot_means

        layout, chosen = self._layout, self._select(parameters)
        ends = _SIMULTANEOUS if layout.paired else ("q2.5", "q97.5")
        labels, rows = layout.level_names(), iter(self._summary.items())
        values = np.full((len(layout.families), len(labels), 3), np.nan)
        for line, levels in zip(values, layout.families.values(), strict=True):
            for level, (name, row) in zip(levels, rows, strict=False):
                if name in chosen:
                    line[list(labels).index(level)] = [row[key] for key in ("median", *ends)]
        names, null = list(labels.values()), self._null if layout.paired else None
        places = [family[0] for family in layout.families if len(family) == 1]
        if len(places) > 1 and are_numbers(places) and not (len(names) > len(places) and are_numbers(names)):
            lead = "" if layout.paired else f"{', '.join(layout.compared)} = "
            lines = [lead + name for name in names]
            # A sole line has no legend to name it.
            label = f"{layout.label}: {lines[0]}" if len(names) == 1 and names[0] else layout.label
            return plot_means(values.swapaxes(0, 1), places, lines, (layout.by[0], label), null, True, ax)
        lines = [", ".join(map(" = ".join, zip(layout.by, each, strict=True))) for each in layout.families]
        titles = ", ".join(layout.compared), layout.label
        return plot_means(values, names, lines, titles, null, not layout.paired, ax)

    def to_dict(self) -> dict[str, Any]:
        """The summary, with each quantity's ``levels``; the ``scale`` of the values; and the warnings."""
        whole = super().to_dict()
        for row, cell in zip(whole["parameters"], self._layout.rows(), strict=True):
            row["levels"] = dict(zip(self._layout.columns, cell, strict=True))
        return {"scale": self._layout.label} | whole

    @property
    def _pair_count(self) -> int:
        return sum(math.comb(len(levels), 2) for levels in self._layout.families.values())

    @cached_property
    def _known(self) -> dict[str, bool]:
        return dict(zip(self.draws, self._linear.estimable.tolist(), strict=True))

    def _excused(self, name: str) -> bool:
        return not self._known[name]

    @cached_property
    def _columns(self) -> Mapping[str, np.ndarray]:
        """What the summary adds to that of plain draws."""
        linear, (_, _, estimate, sandwich) = self._linear, self._coefficients
        points = np.where(linear.estimable, linear.weights @ estimate + linear.offset, np.nan)
        errors = np.sqrt(((linear.weights @ sandwich) * linear.weights).sum(1))
        transform = np.asarray if self._scale is None else self._scale.inverse
        with np.errstate(over="ignore", invalid="ignore"):
            slopes = (transform(points + 1e-4 * errors) - transform(points - 1e-4 * errors)) / 2e-4
            found = {
                "estimate": transform(points),
                "se": errors + 0 * points if self._scale is None else slopes,
            }
            if self._layout.paired:
                starts = np.cumsum([len(levels) for levels in self._layout.families.values()])[:-1]
                families = np.split(self._values.reshape(-1, len(self.draws)), starts, 1)
                ends = np.hstack(list(map(_simultaneous, families)))
                found |= zip(_SIMULTANEOUS, transform(ends), strict=True)
        return found

    def _summarise(self, name: str) -> dict[str, float]:
        own = {key: float(column[list(self.draws).index(name)]) for key, column in self._columns.items()}
        first = {key: own.pop(key) for key in ("estimate", "se")}
        unknown = {} if self._known[name] else {"ess": math.nan, "r_hat": math.nan}
        row = super()._summarise(name)
        first = median_as_estimate(row) if is_outside(first["estimate"], row) else first
        return first | row | unknown | own | {"estimable": self._known[name]}

    def _cells(self, name: str) -> dict[str, str]:
        cells, row = super()._cells(name), self._summary[name]
        if self._layout.paired:
            cells["simultaneous 95%"] = " to ".join(number(row[key], row["sd"]) for key in _SIMULTANEOUS)
        return cells if self._known[name] else dict.fromkeys(cells, "") | {"median": "not estimable"}

    def _report(self) -> Report:
        report, layout = super()._report(), self._layout
        notes = ["FBST is the evidence that the ratio is 1."] if self._null == 1 else report.notes
        return replace(
            report,
            title=layout.title,
            overview={"Scale": layout.label},
            header=["", *report.header[1:]],
            notes=[*layout.notes, *notes],
        )

    def _select(self, names: str | Sequence[str] | None, *, sole: bool = False) -> list[str]:
        if names is None:
            return super()._select(None, sole=sole)
        short = dict(zip(distinct_names(self._layout.rows(), ", ".join), self.draws, strict=True))
        given: Iterable[Any] = names if np.iterable(names) and not isinstance(names, str) else [names]
        return super()._select(
            [each if str(each) in self.draws else short.get(str(each), each) for each in given]
        )

    def _finite(self, name: str) -> np.ndarray:
        if not self._known[name]:
            raise InputError(f"{name} is not estimable: it needs a combination of levels that has no rows.")
        return super()._finite(name)


def _simultaneous(values: np.ndarray) -> np.ndarray:
    """``(2, k)`` from ``(draws, k)``: bands that hold 95 % of a family's draws whole."""
    low, middle, high = np.quantile(values, [0.025, 0.5, 0.975], 0)
    # Each side is measured by its own interval, so a band keeps its skew and is never the narrower.
    reach = np.nan_to_num((values - middle) / np.where(values > middle, high - middle, low - middle))
    factor = max(np.quantile(reach.max(1), 0.95), 1)
    return middle + factor * (np.stack([low, high]) - middle)
