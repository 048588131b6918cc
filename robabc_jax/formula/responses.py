"""The left side of a formula."""

import ast

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.expressions import Expression
from robabc_jax.formula.functions import is_categorical, is_logical
from robabc_jax.formula.variables import Variables
from robabc_jax.tables.phrases import count, quoted
from robabc_jax.tables.table import Table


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
