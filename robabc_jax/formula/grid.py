"""The reference grid: every combination of the values at which marginal means hold the data's columns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.formula.encoder import Encoder
from robabc_jax.formula.reference import Reference
from robabc_jax.formula.variables import Variables
from robabc_jax.tables import numerals
from robabc_jax.tables.columns import Column, tidy
from robabc_jax.tables.phrases import closest, first_few, quoted

_MOST_ROWS = 200_000


class Points(NamedTuple):
    """Of one column."""

    kind: Any
    labels: tuple[str, ...]
    values: np.ndarray
    spelled: bool  # the labels are levels of the fit

    def moved(self, step: float) -> "Points":
        return self._replace(values=self.values + step, spelled=False)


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
    columns: dict[str, Points]

    @classmethod
    def of(cls, encoder: Encoder, at: Any = None) -> "Grid":
        """``at`` gives some columns other values than their levels or their mean."""
        if not isinstance(at := {} if at is None else at, Mapping):
            raise InputError(f'at gives values by column, such as {{"x": [1, 2]}}; not {at!r}.')
        grid = cls(encoder, {name: _points(name, each, None) for name, each in encoder.reference.items()})
        for name, given in at.items():
            column = grid.column_named(name)
            grid.columns[column] = _points(column, encoder.reference[column], given)
        return grid

    def column_named(self, given: Any) -> str:
        """A column goes by its name, or by that of a variable of it alone, such as ``factor(dose)``."""
        variables = (each for term in self.encoder.syntax.fixed for each in term)
        names = {each.name.replace(" ", ""): each.columns[0] for each in variables if len(each.columns) == 1}
        name = tidy(str(given)).strip("`")
        if (found := name if name in self.columns else names.get(name.replace(" ", ""))) is not None:
            return found
        if name in (column for each in self.encoder.syntax.groups() for column in each.columns):
            hint = " It is a group: see estimate.random_effects()."
        else:
            hint = f" Did you mean {near!r}?" if (near := closest(name, self.columns)) else ""
        known = first_few(self.columns, 20) or "none"
        raise InputError(f"{given!r} is no predictor of the fixed effects, which has: {known}.{hint}")

    def _shape(self, names: Sequence[str]) -> list[int]:
        return [len(self.columns[name].labels) for name in names]

    def size(self, names: Sequence[str]) -> int:
        if (size := math.prod(self._shape(names))) > _MOST_ROWS:
            raise InputError(f"{first_few(names)} have {size:,} combinations; the limit is {_MOST_ROWS:,}.")
        return size

    def _codes(self, names: Sequence[str]) -> np.ndarray:
        return np.indices(self._shape(names)).reshape(len(names), self.size(names))

    def labels(self, names: Sequence[str]) -> list[tuple[str, ...]]:
        """Of each combination of these columns. The last changes fastest."""
        labels = [self.columns[name].labels for name in names]
        return [tuple(own[i] for own, i in zip(labels, row, strict=True)) for row in self._codes(names).T]

    def variables(self, names: Sequence[str]) -> Variables:
        """On those combinations."""
        rows, found = np.arange(1, self.size(names) + 1), {}
        for name, codes in zip(names, self._codes(names), strict=True):
            kind, labels, values, spelled = self.columns[name]
            found[name] = Column(
                name, kind, codes, np.array(labels, object) if spelled else values, values, rows, ""
            )
        table: Any = _Rows(found, rows)
        return Variables(table, self.encoder.states)

    def averaged(self, matrix: np.ndarray, names: Sequence[str], shown: Sequence[str]) -> np.ndarray:
        """From a row for each combination of ``names`` to one for each of ``shown``."""
        hidden = tuple(i for i, name in enumerate(names) if name not in shown)
        means = matrix.reshape(*self._shape(names), -1).mean(hidden)
        codes = dict(zip(shown, self._codes(shown), strict=True))
        return np.broadcast_to(
            means[tuple(codes[name] for name in names if name in shown)], (self.size(shown), matrix.shape[1])
        )


def _points(name: str, known: Reference, given: Any) -> Points:
    values = np.array(known.values, float)
    if given is None:
        return Points(known.kind, tuple(known.labels) or (f"{values[0]:.6g}",), values, bool(known.labels))
    wanted = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not wanted:
        raise InputError(f"at gives no value of {name!r}.")
    labels, numbers = (
        [tidy(numerals.label(each)) for each in wanted],
        np.array([_number(each) for each in wanted]),
    )
    places = [
        known.labels.index(label)
        if label in known.labels
        else next(iter(np.flatnonzero(values == number)), -1)
        for label, number in zip(labels, numbers, strict=True)
    ]
    if known.labels and min(places) >= 0:
        places = list(dict.fromkeys(places))
        return Points(known.kind, tuple(known.labels[i] for i in places), values[np.array(places)], True)
    if known.kind == "number" and np.isfinite(numbers).all():
        distinct = list(dict.fromkeys(numbers.tolist()))
        return Points("number", tuple(f"{each:.15g}" for each in distinct), np.array(distinct), False)
    allowed = f"its levels are {quoted(known.labels, 10)}" if known.labels else "it takes finite numbers"
    raise InputError(f"at gives {quoted(labels)} for {name!r}, but {allowed}.")


def _number(given: Any) -> float:
    try:
        return float(given)
    except (TypeError, ValueError):
        return math.nan
