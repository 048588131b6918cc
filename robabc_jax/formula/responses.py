"""The left side of a formula."""

import ast
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.expressions import Expression
from robabc_jax.formula.functions import is_categorical, is_logical, plain_name
from robabc_jax.formula.variables import Variables
from robabc_jax.tables.columns import Column
from robabc_jax.tables.factors import Factor
from robabc_jax.tables.phrases import count, quoted, spelled
from robabc_jax.tables.table import Table

_MOST_LEVELS = 30


def read_response(response: Expression, variables: Variables) -> np.ndarray:
    if _is_cbind(response.tree):
        raise InputError(f"{response.name} gives binomial counts, so it needs the binomial family.")
    values = variables.numbers(response)
    if len(values) > 1 and values.min() == values.max():
        raise InputError(f"The response {response.name!r} is constant: every value is {values[0]:g}.")
    return values


def read_binomial(response: Expression, variables: Variables) -> tuple[np.ndarray, np.ndarray]:
    """Successes and trials, from ``successes / trials``, ``cbind(successes, failures)`` or two outcomes."""
    if (counts := counts_of(response)) is None:
        successes = _outcomes(response, variables)
        totals = np.ones_like(successes)
    else:
        successes, totals = variables.numbers(counts[0]), read_trials(counts[1], variables)
    bad = (successes != np.round(successes)) | (successes < 0) | (successes > totals)
    if bad.any():
        need = (
            "be 0 or 1, or be written as successes / trials"
            if counts is None
            else "count whole successes between 0 and the number of trials"
        )
        found = f"{variables.where(bad)} (the first has {successes[bad][0]:g})"
        raise InputError(f"The binomial response {response.name!r} must {need}; see {found}.")
    if not successes.any() or (successes == totals).all():
        outcome = "success" if successes.any() else "failure"
        raise InputError(f"The response {response.name!r} is constant: every trial is a {outcome}.")
    return successes, totals


def read_ordinal(response: Expression, variables: Variables) -> Factor:
    """The levels in their order, which is never taken from the alphabet."""
    value, name = variables.evaluate(response), response.name
    factor = variables.factor(response)
    if isinstance(value, Column) and value.kind == "mixed":
        value.numbers()
    if not (_has_order(response, value) or np.isfinite(factor.values).all()):
        levels = ", ".join(f'"{level}"' for level in factor.levels[:8])
        column = spelled(response.columns[0])
        raise InputError(
            f"The ordinal response {name!r} has the levels {quoted(factor.levels)}, and their order is not "
            f"known. List them from lowest to highest, as in factor({column}, levels = c({levels})); or give "
            "numbers, or an ordered category."
        )
    if not _has_order(response, value):
        factor = factor.reordered(np.argsort(factor.values, kind="stable").tolist())
    if len(factor.levels) < 2:
        raise InputError(f"The response {name!r} is constant: every value is {factor.levels[0]}.")
    if len(factor.levels) > _MOST_LEVELS:
        raise InputError(
            f"The ordinal response {name!r} has {len(factor.levels):,} levels; the limit is {_MOST_LEVELS}. "
            'Join neighbouring levels, or use family="gaussian".'
        )
    return factor


def _has_order(response: Expression, value: Any) -> bool:
    match response.tree:
        case ast.Call(ast.Name(function), arguments, keywords) if plain_name(function) == "factor":
            return len(arguments) + len(keywords) > 1
    return isinstance(value, Column) and value.ordered and not value.order_note


def without_empty_trials(table: Table, notes: list[str], response: Expression) -> tuple[Table, list[str]]:
    """No successes in no trials say nothing. Any other count in no trials is left to be refused."""
    if (counts := counts_of(response)) is None:
        return table, notes
    successes, trials = counts
    variables = Variables(table, {})
    empty = (read_trials(trials, variables) == 0) & (variables.numbers(successes) == 0)
    if empty.all():
        raise InputError(f"Too few rows: the trials {trials.name!r} are 0 in all of them.")
    if not empty.any():
        return table, notes
    dropped = f"Dropped {count(int(empty.sum()), 'row')} with no trials: {variables.where(empty)}."
    return table.take(~empty), [*notes, dropped]


def counts_of(response: Expression) -> tuple[Expression, Expression] | None:
    """The successes and the trials, unless the response is a single outcome."""
    match response.tree:
        case ast.BinOp(successes, ast.Div(), trials):
            return response.part(successes), response.part(trials)
        case ast.Call(args=[successes, failures]) if _is_cbind(response.tree):
            return response.part(successes), response.part(ast.BinOp(successes, ast.Add(), failures))
    return None


def read_trials(trials: Expression, variables: Variables) -> np.ndarray:
    if isinstance(trials.tree, ast.Constant) and isinstance(trials.tree.value, int | float):
        totals = np.full(len(variables.table), float(trials.tree.value))
    else:
        totals = variables.numbers(trials)
    if (bad := (totals != np.round(totals)) | (totals < 0)).any():
        raise InputError(
            f"The trials {trials.name!r} must be whole numbers and not negative; "
            f"see {variables.where(bad)} (the first has {totals[bad][0]:g})."
        )
    return totals


def _is_cbind(tree: ast.expr) -> bool:
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) == "cbind"


def _outcomes(response: Expression, variables: Variables) -> np.ndarray:
    value = variables.evaluate(response)
    if is_logical(value) or not is_categorical(value):
        return variables.numbers(response)
    factor = variables.factor(response)
    if len(factor.levels) != 2:
        problem = "is constant" if len(factor.levels) == 1 else "must have two levels"
        raise InputError(
            f"The binomial response {response.name!r} {problem}: it has {quoted(factor.levels)}."
        )
    failure, success = factor.levels
    variables.notes.append(
        f"In the response {response.name!r}, {success!r} is a success and {failure!r} a failure."
    )
    return factor.codes.astype(float)
