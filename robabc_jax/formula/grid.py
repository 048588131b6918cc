"""The reference grid: the combinations of the values at which marginal means hold the data's columns.

Its axes are columns, except that a factor cut from covariates, such as ``x > 5``, takes their place.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from robabc_jax.base.errors import InputError
from robabc_jax.formula.encoder import Encoder
from robabc_jax.formula.expressions import Expression, columns_of
from robabc_jax.formula.reference import Reference
from robabc_jax.formula.terms import Term, term_name
from robabc_jax.formula.variables import Predictor, Variables
from robabc_jax.tables import dates, numerals
from robabc_jax.tables.columns import Column, tidy
from robabc_jax.tables.phrases import closest, first_few, quoted

_MOST_ROWS = 200_000


class Points(NamedTuple):
    """Of one axis."""

    kind: Any
    labels: tuple[str, ...]
    values: np.ndarray
    spelled: bool  # the labels are levels of the fit, or dates


class Cells(NamedTuple):
    """Combinations of the points of some axes. The last axis changes fastest."""

    names: tuple[str, ...]
    codes: np.ndarray  # (cells, axes)

    def of(self, names: Iterable[str]) -> np.ndarray:
        return self.codes[:, [self.names.index(name) for name in names]]


class _Rows(NamedTuple):
    """What ``Variables`` needs of a table."""

    found: dict[str, Column]
    rows: np.ndarray
    row_word: str = "grid point"

    def column(self, name: str) -> Column:
        return self.found[name]


@dataclass(frozen=True)
class Grid:
    encoder: Encoder
    axes: dict[str, Points]
    cuts: dict[str, Term]  # those among the axes
    placed: tuple[str, ...] = ()  # the axes whose points were given

    @classmethod
    def of(cls, encoder: Encoder, at: Any = None) -> "Grid":
        """``at`` gives some axes other points than their levels or their mean."""
        if not isinstance(at := {} if at is None else at, Mapping):
            raise InputError(f'at gives values by column, such as {{"x": [1, 2]}}; not {at!r}.')
        known, cuts = dict(encoder.reference), {term_name(term): term for term in encoder.cuts}
        for term, cells in encoder.cuts.items():
            known[term_name(term)] = Reference("category", cells.levels, [math.nan] * len(cells.levels), 0.0)
        every = cls(encoder, {name: _points(name, each, None) for name, each in known.items()}, cuts)
        placed = {
            (name := every.axis_named(key)): _points(name, known[name], given) for key, given in at.items()
        }
        # A value for one of its columns decides the level of a cut.
        grid = replace(every, cuts={k: v for k, v in cuts.items() if not placed.keys() & columns_of(v)})
        used = grid.axes_of([*encoder.syntax.variables, *encoder.syntax.offsets])
        for name in placed.keys() - used:
            raise InputError(f"at gives both {name!r} and a column that it is made of. Give one of them.")
        for name, nest in encoder.nests.items():
            for other in (each for each in nest.outer if each in placed and not placed[each].spelled):
                raise InputError(f"{name!r} is nested in {other!r}, so at can only choose among its levels.")
        return replace(grid, axes={name: (every.axes | placed)[name] for name in used}, placed=tuple(placed))

    def axes_of(self, variables: Iterable[Expression]) -> list[str]:
        cut = {variable: (name,) for name, term in self.cuts.items() for variable in term}
        return list(dict.fromkeys(name for each in variables for name in cut.get(each, each.columns)))

    def axis_named(self, given: Any) -> str:
        """An axis goes by its name, or by that of a variable on it alone, such as ``factor(dose)``."""
        names = {column: name for name, term in self.cuts.items() for column in columns_of(term)}
        for variable in self.encoder.syntax.variables:
            if len(axes := self.axes_of([variable])) == 1:
                names[variable.name.replace(" ", "")] = axes[0]
        name = tidy(str(given)).strip("`")
        if found := name if name in self.axes else names.get(name) or names.get(name.replace(" ", "")):
            return found
        if name in columns_of(self.encoder.syntax.groups()):
            hint = " It is a group: see estimate.random_effects()."
        else:
            hint = f" Did you mean {near!r}?" if (near := closest(name, self.axes)) else ""
        known = first_few(self.axes, 20) or "none"
        raise InputError(f"{given!r} is no predictor of the fixed effects, which has: {known}.{hint}")

    def outer(self, name: Any) -> Sequence[str]:
        """The axes in which this one is nested."""
        return self.encoder.nests[name].outer if name in self.encoder.nests else ()

    def with_outer(self, names: Iterable[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(each for name in names for each in (*self.outer(name), name)))

    def cells(self, names: Sequence[str], *, gaps: bool = True) -> Cells:
        """Of these axes, and of those that decide which of their combinations occur.

        A combination of outer levels without rows gets every inner level, so that a mean over it is found
        not to be estimable; or none, without ``gaps``.
        """
        chosen = [name for name in self.placed if self.outer(name)]
        cells = Cells((), np.zeros((1, 0), np.intp))
        for name in self.with_outer([*names, *chosen]):
            labels, width = self.axes[name].labels, len(self.axes[name].labels)
            inner = [range(width)] * len(cells.codes)
            if nest := self.encoder.nests.get(name):
                seen: dict[tuple[str, ...], list[int]] = defaultdict(list)
                for *outer, own in nest.cells:
                    seen[tuple(outer)] += [labels.index(own)] if own in labels else []
                unseen = range(width if gaps and name not in chosen else 0)
                inner = [seen.get(each, unseen) for each in self.labels(cells, nest.outer)]  # type: ignore[misc]
            if (size := sum(counts := list(map(len, inner)))) > _MOST_ROWS:
                what = first_few([*cells.names, name])
                raise InputError(f"{what} have {size:,} combinations; the limit is {_MOST_ROWS:,}.")
            if not size:
                raise InputError(f"The levels of {name!r} that at gives do not occur with its other levels.")
            codes = np.array([code for each in inner for code in sorted(each)])
            cells = Cells((*cells.names, name), np.column_stack([np.repeat(cells.codes, counts, 0), codes]))
        return cells

    def shown(self, names: Sequence[str]) -> Cells:
        """The combinations that occur of these axes, which include their outer ones."""
        codes = self.cells(names, gaps=False).of(names)
        return Cells(tuple(names), codes[np.unique(numbered(codes), return_index=True)[1]])

    def labels(self, cells: Cells, names: Sequence[str]) -> list[tuple[str, ...]]:
        labels = [self.axes[name].labels for name in names]
        return [tuple(own[i] for own, i in zip(labels, row, strict=True)) for row in cells.of(names)]

    def variables(self, cells: Cells) -> Variables:
        rows, found = np.arange(1, len(cells.codes) + 1), {}
        for name, codes in zip(cells.names, cells.codes.T, strict=True):
            kind, labels, values, spelled = self.axes[name]
            found[name] = Column(
                name, kind, codes, np.array(labels, object) if spelled else values, values, rows, ""
            )
        table: Any = _Rows(found, rows)
        return Variables(table, self.encoder.states)

    def values(self, variables: Iterable[Expression], cells: Cells) -> dict[Expression, Predictor]:
        source, cut = self.variables(cells), {}
        for name in self.cuts.keys() & cells.names:
            grouping = self.encoder.cuts[self.cuts[name]]
            index = np.array(list(map(grouping.levels.index, self.axes[name].labels)))[cells.of([name])[:, 0]]
            for variable, part in zip(self.cuts[name], grouping.parts, strict=True):
                cut[variable] = replace(part, codes=part.codes[index])
        return {each: cut.get(each) or self.encoder.as_in_fit(each, source) for each in variables}

    def averaged(self, matrix: np.ndarray, cells: Cells, shown: Cells) -> np.ndarray:
        """From a row for each of ``cells`` to one for each of ``shown``.

        The points of an axis weigh the same; those of a nested one share the weight of their outer levels.
        """
        size, weights = len(cells.codes), np.ones(len(cells.codes))
        for name in filter(self.outer, cells.names):
            outer = numbered(cells.of(self.outer(name)))
            first = np.unique(numbered(cells.of([*self.outer(name), name])), return_index=True)[1]
            weights /= np.bincount(outer[first])[outer]
        shared = [name for name in shown.names if name in cells.names]
        own, wanted = np.split(numbered(np.vstack([cells.of(shared), shown.of(shared)])), [size])
        sums = sparse.csr_array((weights, (own, np.arange(size)))) @ matrix
        return sums[wanted] / np.bincount(own, weights)[wanted, None]


def numbered(codes: np.ndarray) -> np.ndarray:
    """The rank of each row among the distinct ones."""
    index = np.zeros(len(codes), np.intp)
    for column in codes.T:
        index = np.unique(index * (column.max() + 1) + column, return_inverse=True)[1]
    return index


def _points(name: str, known: Reference, given: Any) -> Points:
    values, dated = np.array(known.values, float), known.kind == "days"
    if given is None:
        labels = tuple(known.labels) or (known.written(values[0]),)
        return Points(known.kind, labels, values, dated or bool(known.labels))
    wanted = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not wanted:
        raise InputError(f"at gives no value of {name!r}.")
    texts = [tidy(numerals.label(each)) for each in wanted]
    numbers = np.array(list(map(_day, texts) if dated else map(_number, wanted)))
    places = [
        known.labels.index(text) if text in known.labels else next(iter(np.flatnonzero(values == number)), -1)
        for text, number in zip(texts, numbers, strict=True)
    ]
    if known.labels and min(places) >= 0:
        places = list(dict.fromkeys(places))
        return Points(known.kind, tuple(known.labels[i] for i in places), values[np.array(places)], True)
    if known.kind in ("number", "days") and np.isfinite(numbers).all():
        distinct = {known.written(each, 15): each for each in numbers.tolist()}
        return Points(known.kind, tuple(distinct), np.array(list(distinct.values())), dated)
    allowed = f"its levels are {quoted(known.labels, 10)}" if known.labels else "it takes finite numbers"
    allowed = "it takes dates such as 2024-01-31" if dated else allowed
    raise InputError(f"at gives {quoted(texts)} for {name!r}, but {allowed}.")


def _day(text: str) -> float:
    return dates.days(moment) if isinstance(moment := dates.read(text), datetime) else math.nan


def _number(given: Any) -> float:
    try:
        return float(given)
    except (TypeError, ValueError):
        return math.nan
