"""Where marginal means hold each column of the data: at all its levels, or at its mean."""

import ast
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.coding import Values
from robabc_jax.formula.expressions import Expression, columns_of
from robabc_jax.formula.functions import is_categorical
from robabc_jax.formula.syntax import Syntax
from robabc_jax.formula.variables import Variables
from robabc_jax.tables import dates, numerals
from robabc_jax.tables.columns import Column
from robabc_jax.tables.factors import Factor, factor_of


class Reference(NamedTuple):
    """Of JSON values."""

    kind: str  # of the column; "days" for dates that are used as numbers
    labels: Any  # of the levels; none for a covariate
    values: Any  # the number that each level stands for, or the mean
    spread: float  # a covariate's sd
    quartiles: Any = ()  # a covariate's lower and upper one
    left_out: int = 0  # far values in outlying rows, which the other fields ignore

    def written(self, number: float, digits: int = 6) -> str:
        return dates.label(number) if self.kind == "days" else f"{number:.{digits}g}"

    @property
    def off_centre(self) -> bool:
        """Whether far values, which make the sd far wider than the quartiles, pull the mean outside them."""
        low, high = self.quartiles or (0, 0)
        return 0 < 2 * (high - low) < self.spread and not low <= self.values[0] <= high


def reference_values(
    syntax: Syntax, values: Values, source: Variables
) -> tuple[dict[str, Reference], dict[str, np.ndarray]]:
    """Those of every column, and the numbers of the ones that are held at their means.

    As in emmeans, numbers are levels if the formula makes them a factor, or if there are only two.
    """
    variables, found, held = syntax.variables, {}, {}
    for name in columns_of([*variables, *syntax.offsets]):
        column = source.table.column(name)
        first = np.unique(column.codes, return_index=True)[1]
        own = [values[each] for each in variables if each.columns == (name,)]
        whole = [each for each in own if isinstance(each, Factor) and len(each.levels) == len(first)]
        two = len(first) == 2 and name in columns_of(variables)
        if not whole and (dated := _days(column, syntax, source)):
            if two and len(distinct := np.unique(dated[1])) == 2:
                found[name] = _at_levels(dated[0], distinct.tolist())
            else:
                held[name], found[name] = dated[1], _at_mean(*dated)
        elif whole or is_categorical(column) or two:
            levels = factor_of(column.take(first))
            order = levels.codes[np.argsort(whole[0].codes[first] if whole else levels.codes)]
            labels = [levels.levels[i] for i in order]
            found[name] = Reference(column.kind, labels, levels.values[order].tolist(), 0.0)
        else:
            held[name] = column.numbers()
            found[name] = _at_mean("number", held[name])
    return found, held


def _date_call(name: str, syntax: Syntax) -> Expression | None:
    """Where the formula reads this column with ``as.Date``."""
    for variable in (*syntax.variables, *syntax.offsets):
        for node in ast.walk(variable.tree):
            called = isinstance(node, ast.Call) and ast.unparse(node.func) == "as.Date"
            if called and variable.part(node).columns == (name,):  # type: ignore[arg-type]
                return variable.part(node)  # type: ignore[arg-type]
    return None


def _days(column: Column, syntax: Syntax, source: Variables) -> tuple[str, np.ndarray] | None:
    """The kind and the numbers of a column of dates or durations that the formula computes with."""
    if call := _date_call(column.name, syntax):
        return "days", source.numbers(call)
    if not column.holds_dates:
        return None
    try:
        days = column.days()
    except InputError:
        return None  # The formula has used them as labels, or it would have failed.
    lasting = dates.is_duration(column.distinct[column.codes[0]])
    if lasting or (days % 1).any():
        source.notes.append(
            f"Column {column.name!r} is counted in days, with their fractions. R may count it in seconds."
        )
    return "number" if lasting else "days", days


def check_new_column(column: Column, known: Reference, syntax: Syntax) -> None:
    """A formula computes with dates as with numbers, so one could silently pass for the other."""
    if known.kind == "days" and column.kind == "number" and not _date_call(column.name, syntax):
        raise InputError(f"The fit had dates in {column.name!r}, but the new data have numbers.")
    if known.kind == "number" and column.holds_dates and dates.looks_like_date(column.distinct[0]):
        raise InputError(f"The fit had numbers in {column.name!r}, but the new data have dates.")


def _at_levels(kind: str, distinct: list[float]) -> Reference:
    return Reference(
        kind, list(map(dates.label if kind == "days" else numerals.label, distinct)), distinct, 0.0
    )


def _at_mean(kind: str, numbers: np.ndarray) -> Reference:
    with np.errstate(over="ignore", invalid="ignore"):
        mean = float(numbers.mean().clip(numbers.min(), numbers.max()))
        return Reference(kind, [], [mean], float(numbers.std()), np.quantile(numbers, [0.25, 0.75]).tolist())


def without_far_values(
    syntax: Syntax, name: str, known: Reference, numbers: np.ndarray, outlying: np.ndarray
) -> Reference:
    """Without the values of ``outlying`` rows that lie beyond the whiskers of the other rows' box plot.

    An ordinary value counts even there: the error is then in the response, or in another column.
    """
    trusted = numbers[~outlying]
    low, high = np.quantile(trusted, [0.25, 0.75])
    fence = 1.5 * (high - low)
    far = outlying & (
        (numbers < max(low - fence, trusted.min())) | (numbers > min(high + fence, trusted.max()))
    )
    if not far.any():
        return known
    distinct = np.unique(numbers[~far]).tolist()
    if len(distinct) == 2 and name in columns_of(syntax.variables):
        found = _at_levels(known.kind, distinct)
    else:
        found = _at_mean(known.kind, numbers[~far])
    return found._replace(left_out=int(far.sum()))
