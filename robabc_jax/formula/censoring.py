"""``censored(value, status)`` on the left side; or ``censored(value)``, with cells such as "<0.5"."""

import ast
import re
from dataclasses import replace

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.expressions import Expression
from robabc_jax.formula.variables import Variables
from robabc_jax.tables import numerals
from robabc_jax.tables.columns import Column
from robabc_jax.tables.phrases import option, quoted

_SIDES = {"left": -1, "none": 0, "right": 1}
_BOUND = re.compile(r"([<≤>≥])\s*=?\s*(.+)")


def is_censored(response: Expression) -> bool:
    return isinstance(response.tree, ast.Call) and ast.unparse(response.tree.func) == "censored"


def value_of(response: Expression) -> Expression:
    """The response, without any ``censored`` around it."""
    return _parts(response)[0] if is_censored(response) else response


def _parts(response: Expression) -> list[Expression]:
    call = response.tree
    assert isinstance(call, ast.Call)
    parts = [*call.args, *(each.value for each in call.keywords)]
    if not call.args or len(parts) > 2 or any(each.arg != "status" for each in call.keywords):
        raise InputError(
            f"Write censored(y, status), or censored(y) for cells like <0.5; not {response.name}."
        )
    return list(map(response.part, parts))


def read_censored(response: Expression, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
    """The values or their limits; and −1, 0 or 1 for those that are censored on the left, not, or right."""
    value, *status = _parts(response)
    values, sides = _from_cells(value, variables)
    if status and sides.any():
        raise InputError(
            f"Cells such as <0.5 say which values are censored ({variables.where(sides != 0)}), so leave "
            f"the status out: write censored({value.name})."
        )
    sides = _from_status(status[0], value, variables) if status else sides
    if len(np.unique(values[sides == 0])) < 2:
        raise InputError(
            f"{response.name} needs at least two different values that are not censored. Whether a value "
            'lies beyond one limit is a binary outcome: use family="binomial".'
        )
    if not (status or sides.any()):
        variables.notes.append(f"No cell of {value.name} is written like <0.5 or >1000, so none is censored.")
    return values, sides


def with_limits(value: Expression, variables: Variables) -> Variables:
    """In which a cell such as <0.5 of the one column of ``value`` is its limit."""
    found = _bounds(variables.table.column(value.columns[0]))
    return variables if found is None else variables.with_column(found[0])


def _from_status(status: Expression, value: Expression, variables: Variables) -> np.ndarray:
    if not status.columns:
        raise InputError(f"The status of censored() must come from a column, not be {status.name}.")
    factor = variables.factor(status)
    if unknown := [level for level in factor.levels if level.lower() not in _SIDES]:
        rows = variables.where(np.isin(np.array(factor.levels)[factor.codes], unknown))
        # Some packages write 1 for a censored value and others for one that was seen, so neither is assumed.
        seen = unknown[-1] if numerals.is_number(unknown[-1]) else f'"{unknown[-1]}"'
        seen = "TRUE" if seen == '"True"' else seen
        raise InputError(
            f'The status {status.name!r} must be "left", "none" or "right", but it has {quoted(unknown)} '
            f"({rows}). Say what those mean: if {seen} marks a value that was seen, and the others are lower "
            f'bounds, write censored({value.name}, ifelse({status.name} == {seen}, "none", "right")).'
        )
    return np.array([_SIDES[level.lower()] for level in factor.levels], float)[factor.codes]


def _from_cells(value: Expression, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
    table = variables.table
    bounded = [found for name in value.columns if (found := _bounds(table.column(name)))]
    if not bounded:
        return variables.numbers(value), np.zeros(len(table))
    if len(bounded) > 1:
        raise InputError(f"Several columns of {value.name} hold limits, so the side of its own is not known.")
    ((column, sides),) = bounded
    values = variables.with_column(column).numbers(value)
    # A transform such as 1 / y turns a lower limit into an upper one.
    step = sides * 1e-6 * np.where(column.values == 0, 1, np.abs(column.values))
    beyond = variables.with_column(replace(column, values=column.values + step)).evaluate(value)
    change = (beyond.numbers() if isinstance(beyond, Column) else beyond) - values
    if (unknown := (sides[column.codes] != 0) & ~(np.abs(change) > 0)).any():
        raise InputError(
            f"{value.name} neither rises nor falls beyond the limit in {variables.where(unknown)}."
        )
    return values, np.sign(change)


def _bounds(column: Column) -> tuple[Column, np.ndarray] | None:
    """The column with its limits as numbers, and the side of each distinct cell. None if it has no limits."""
    cells = np.flatnonzero(np.isnan(column.values) & np.isin(np.arange(len(column.values)), column.codes))
    found = {i: match for i in cells if (match := _BOUND.fullmatch(str(column.distinct[i])))}
    if words := [i for i in cells if i not in found or not numerals.is_number(found[i][2])]:
        if not found and column.kind != "mixed":
            return None
        raise InputError(
            f"Column {column.name!r} holds {quoted(column.distinct[words])} "
            f"({column.where(np.isin(column.codes, words))}), where censored() needs a number or a limit. "
            "If that means below a limit, write the limit, such as <0.5: to drop those rows would bias the "
            f"fit. If the value is only missing, pass {option('missing', str(column.distinct[words[0]]))}."
        )
    if not found:
        return None
    texts = [match[2] for match in found.values()]
    mark = column.decimal_mark(texts)
    numbers = list(map(numerals.reader(mark or "."), texts))
    unsettled = (
        texts[numbers.index(None)] if None in numbers else not mark and numerals.first_ambiguous(texts)
    )
    values, sides = column.values.copy(), np.zeros(len(column.values))
    values[list(found)] = [float(each or "nan") for each in numbers]
    sides[list(found)] = [-1 if match[1] in "<≤" else 1 for match in found.values()]
    return replace(
        column, kind="number", values=values, ambiguous=column.ambiguous or unsettled or None
    ), sides
