"""Where marginal means hold each column of the data: at all its levels, or at its mean."""

from typing import Any, NamedTuple

import numpy as np

from robabc_jax.formula.coding import Values
from robabc_jax.formula.expressions import columns_of
from robabc_jax.formula.functions import is_categorical
from robabc_jax.formula.syntax import Syntax
from robabc_jax.tables.factors import Factor, factor_of
from robabc_jax.tables.table import Table


class Reference(NamedTuple):
    """Of JSON values."""

    kind: str  # of the column
    labels: Any  # of the levels; none for a covariate
    values: Any  # the number that each level stands for, or the mean
    spread: float  # a covariate's sd


def reference_values(syntax: Syntax, values: Values, table: Table) -> dict[str, Reference]:
    """As in emmeans, numbers are levels if the formula makes them a factor, or if there are only two."""
    variables, found = [variable for term in syntax.fixed for variable in term], {}
    for name in columns_of([*variables, *syntax.offsets]):
        column = table.column(name)
        first = np.unique(column.codes, return_index=True)[1]
        own = [values[each] for each in variables if each.columns == (name,)]
        whole = [each for each in own if isinstance(each, Factor) and len(each.levels) == len(first)]
        if whole or is_categorical(column) or (len(first) == 2 and name in columns_of(variables)):
            levels = factor_of(column.take(first))
            order = levels.codes[np.argsort(whole[0].codes[first] if whole else levels.codes)]
            labels = [levels.levels[i] for i in order]
            found[name] = Reference(column.kind, labels, levels.values[order].tolist(), 0.0)
        else:
            numbers = column.numbers()
            with np.errstate(over="ignore"):
                found[name] = Reference("number", [], [float(numbers.mean())], float(numbers.std()))
    return found
