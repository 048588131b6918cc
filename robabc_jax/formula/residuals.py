"""The options ``residual`` and ``se``: correlated residuals, and residuals with known standard errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.expressions import Expression, columns_of, parse_expression
from robabc_jax.formula.groups import Grouping, group_rows
from robabc_jax.formula.sigma import option_tokens
from robabc_jax.formula.terms import Term, expand, summands, term_name
from robabc_jax.formula.tokens import find, inside, text_of
from robabc_jax.formula.variables import Variables
from robabc_jax.models.designs.series import Series
from robabc_jax.tables.factors import Factor
from robabc_jax.tables.phrases import quoted
from robabc_jax.tables.table import Table

_MOST_VISITS = 15
# Times are regular if their gaps are multiples of one step, within this share of it, and usually few steps.
_ROUNDING, _USUAL_STEPS = 0.01, 4
_WIDEST_ERRORS = 1e6  # the largest standard error over the smallest


@dataclass(frozen=True)
class ResidualSyntax:
    texts: tuple[str | None, str | None] = None, None  # of the two options
    kind: str | None = None
    time: Expression | None = None
    group: Term = ()
    se: Expression | None = None

    @property
    def columns(self) -> list[str]:
        return columns_of([*filter(None, [self.time, self.se]), *self.group])

    def check_times(self, table: Table, others: Sequence[str]) -> None:
        """A row that lacks only its time is not dropped in silence: it may be most of a visit."""
        if self.time is None:
            return
        wanted = np.all(
            [table.column(name).codes >= 0 for name in others if name not in self.time.columns], 0
        )
        for column in map(table.column, self.time.columns):
            if (missing := (column.codes < 0) & wanted).any():
                raise InputError(
                    f"residual needs the time of every row, but {column.name!r} is missing in "
                    f"{column.where(missing)}. Fill it in, or drop those rows."
                )


def parse_residuals(residual: Any, se: Any, columns: Sequence[str]) -> ResidualSyntax:
    if se is not None and residual is not None:
        raise InputError(
            "se gives independent residuals of known size, so it does not combine with residual."
        )
    if se is not None:
        return ResidualSyntax((None, se), se=parse_expression(option_tokens("se", se, "se", columns)))
    if residual is None:
        return ResidualSyntax()
    tokens = option_tokens("residual", residual, "ar1(time | subject)", ())
    kind, inner = tokens[0].value, inside(tokens, 1) or []
    bar, *more = find(inner, "|") or [len(inner)]
    time, right = inner[:bar], inner[bar + 1 :]
    grouped = bar < len(inner)
    if (
        kind not in ("ar1", "unstructured")
        or more
        or not time
        or bool(right) != grouped
        or not (grouped or kind == "ar1")
    ):
        raise InputError(
            'residual is "ar1(time | subject)", "ar1(time)" for one series, or '
            f'"unstructured(visit | subject)"; not {residual!r}.'
        )
    if len(time) > 2 and [each.value for each in time[-2:]] == ["+", "0"]:  # As glmmTMB writes it.
        time = time[:-2]
    groups = expand(summands(right), text_of(right))[0] if right else [()]
    if not parse_expression(time).columns or find(right, "+", "*"):
        raise InputError(
            f"residual needs a column of times, and one grouping such as id or site:id; not {residual!r}."
        )
    return ResidualSyntax((residual, None), kind, parse_expression(time), max(groups, key=len))


@dataclass(frozen=True)
class ResidualCoding:
    syntax: ResidualSyntax = ResidualSyntax()
    grouping: Grouping | None = None  # of the series; a stored posterior lacks it
    visits: Factor | None = None
    unit: float = 1.0  # of time
    regular: bool = False
    typical: float = 0.0  # the sampling variance of Higgins and Thompson's I²

    @classmethod
    def of(
        cls, syntax: ResidualSyntax, variables: Variables, fixed: Callable[[], np.ndarray]
    ) -> "ResidualCoding":
        if syntax.se is not None:
            errors = _errors(syntax.se, variables)
            left = 1 - (np.linalg.qr(fixed() / errors[:, None])[0] ** 2).sum(1)
            return cls(syntax, typical=float(left.sum() / max(left @ errors**-2.0, np.finfo(float).tiny)))
        if syntax.time is None:
            return cls()
        grouping, index = None, np.zeros(len(variables.table), np.intp)
        if syntax.group:
            grouping, index = group_rows([variables.factor(each) for each in syntax.group])
        visits = variables.factor(syntax.time) if syntax.kind == "unstructured" else None
        times = variables.numbers(syntax.time) if visits is None else visits.codes
        gaps = _gaps(syntax, variables, index, times)
        if visits is None:
            return cls(syntax, grouping, None, *_unit(gaps))
        if len(visits.levels) > _MOST_VISITS:
            raise InputError(
                f"{syntax.time.name!r} has {len(visits.levels):,} values, and an unstructured covariance "
                f'takes up to {_MOST_VISITS} visits. Use the planned visits, or residual="ar1(...)".'
            )
        return cls(syntax, grouping, Factor.from_record(visits.levels_record()))

    def record(self) -> list[Any]:
        """Of JSON values."""
        return [
            self.syntax.texts,
            self.visits and self.visits.levels_record(),
            self.unit,
            self.regular,
            self.typical,
        ]

    @classmethod
    def from_record(cls, record: Sequence[Any] | None, columns: Sequence[str]) -> "ResidualCoding":
        if record is None:
            return cls()
        texts, visits, *rest = record
        return cls(
            parse_residuals(texts[0], texts[1], columns), None, visits and Factor.from_record(visits), *rest
        )

    def __call__(self, variables: Variables, index: np.ndarray) -> Mapping[str, Any]:
        """The fields of a design. ``index`` is each row's series, or −1."""
        syntax, table = self.syntax, variables.table
        if syntax.se is not None:  # A new row without one is a study's true effect.
            known = set(syntax.se.columns) <= set(table.columns)
            return {"se": _errors(syntax.se, variables) if known else np.zeros(len(table))}
        if syntax.time is None:
            return {}
        series = Series(
            index, np.zeros(len(table)), syntax.time.name, term_name(syntax.group) if syntax.group else ""
        )
        if self.visits is None:
            times = variables.numbers(syntax.time) if (index >= 0).any() else series.times
            return {"series": replace(series, times=times / self.unit, unit=self.unit, regular=self.regular)}
        codes = variables.factor(syntax.time).codes_in(self.visits)
        if (codes < 0).any():
            raise InputError(
                f"The fit has no residual variance for {variables.where(codes < 0)} of the new data: its "
                f"visits are {quoted(self.visits.levels, 15)}."
            )
        return {"series": replace(series, times=codes, visits=self.visits.levels)}


def _errors(se: Expression, variables: Variables) -> np.ndarray:
    values = variables.numbers(se)
    if (bad := values <= 0).any():
        raise InputError(
            f"se {se.name} must be positive; see {variables.where(bad)} (the first has {values[bad][0]:g})."
        )
    if values.max() > _WIDEST_ERRORS * values.min():
        raise InputError(
            f"se {se.name} runs from {values.min():g} ({variables.where(values == values.min())}) to "
            f"{values.max():g}, which floating point cannot resolve."
        )
    return values


def _gaps(syntax: ResidualSyntax, variables: Variables, index: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Between neighbours in a series."""
    assert syntax.time is not None
    order = np.lexsort([times, index])
    within, gaps = np.diff(index[order]) == 0, np.diff(times[order])
    if len(twice := np.flatnonzero(within & (gaps <= 1e-12 * np.abs(times).max()))):
        rows = variables.where(np.isin(np.arange(len(times)), order[twice[0] : twice[0] + 2]))
        group = term_name(syntax.group) if syntax.group else ""
        found = f"the same {group} and {syntax.time.name}" if group else f"the same {syntax.time.name}"
        other = f"as in {group}:period" if group else f"as in ar1({syntax.time.name} | subject)"
        raise InputError(
            f"A series has one row at each time, but {rows} have {found}"
            f"{f', as do {len(twice) - 1:,} more pairs' * (len(twice) > 1)}. Drop or average the repeats; "
            f"or, if they are separate series, say so, {other}."
        )
    if not within.any():
        raise InputError(
            f"Each level of {term_name(syntax.group)!r} has one row, so no correlation can be estimated."
        )
    return gaps[within]


def _unit(gaps: np.ndarray) -> tuple[float, bool]:
    """The lag of the correlation that is reported, and whether all gaps are whole numbers of it."""
    usual, whole = float(np.median(gaps)), np.abs(gaps - np.round(gaps)).max() < 1e-9 and gaps.max() < 1e15
    step = (
        float(np.gcd.reduce(np.round(gaps).astype(np.int64)))
        if whole
        else float(np.median(gaps[gaps < 1.1 * gaps.min()]))
    )
    if np.abs(gaps / step - np.round(gaps / step)).max() < _ROUNDING and usual <= _USUAL_STEPS * step:
        return step, True
    return float(f"{usual:.2g}"), False
