"""Where marginal means hold each column of the data: at all its levels, or at its mean."""

from typing import Any, NamedTuple

import numpy as np

from robabc_jax.formula.coding import Values
from robabc_jax.formula.expressions import columns_of
from robabc_jax.formula.functions import is_categorical
from robabc_jax.formula.syntax import Syntax
from robabc_jax.tables import numerals
from robabc_jax.tables.factors import Factor, factor_of
from robabc_jax.tables.table import Table


class Reference(NamedTuple):
    """Of JSON values."""

    kind: str  # of the column
    labels: Any  # of the levels; none for a covariate
    values: Any  # the number that each level stands for, or the mean
    spread: float  # a covariate's sd
    quartiles: Any = ()  # a covariate's lower and upper one
    left_out: int = 0  # far values in outlying rows, which the other fields ignore

    @property
    def off_centre(self) -> bool:
        """Whether far values, which make the sd far wider than the quartiles, pull the mean outside them."""
        low, high = self.quartiles or (0, 0)
        return 0 < 2 * (high - low) < self.spread and not low <= self.values[0] <= high


def reference_values(
    syntax: Syntax, values: Values, table: Table
) -> tuple[dict[str, Reference], dict[str, np.ndarray]]:
    """Those of every column, and the numbers of the ones that are held at their means.

    As in emmeans, numbers are levels if the formula makes them a factor, or if there are only two.
    """
    variables, found, held = [variable for term in syntax.fixed for variable in term], {}, {}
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
            held[name] = column.numbers()
            found[name] = _at_mean("number", held[name])
    return found, held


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
    if len(distinct) == 2 and any(name in columns_of(term) for term in syntax.fixed):
        found = Reference(known.kind, list(map(numerals.label, distinct)), distinct, 0.0)
    else:
        found = _at_mean(known.kind, numbers[~far])
    return found._replace(left_out=int(far.sum()))
