"""The columns of a sum of terms that the data can estimate, and the new rows that those can predict."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import islice, product

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.coding import Coding, Values, factors_in, plan_coding, wider_than_in_r
from robabc_jax.formula.groups import Grouping, combined_codes
from robabc_jax.formula.rank import Dependence, dependences, too_few_rows
from robabc_jax.formula.terms import Term, term_name
from robabc_jax.tables.phrases import count, first_few

_CELLS_NAMED = 5


@dataclass(frozen=True)
class Estimable:
    """A coding of full rank, and what was left out to get it."""

    coding: Coding
    planned: Coding  # with the columns that the others reproduce
    dependences: tuple[Dependence, ...]  # in ``planned``
    incomplete: dict[Term, Grouping]  # each interaction that has an empty cell, and its other cells

    def check_new_rows(self, values: Values, rows: int, where: Callable[[np.ndarray], str]) -> None:
        """Refuse rows whose mean depends on a column that was left out."""
        for term, cells in self.incomplete.items():
            factors = factors_in(term, values)
            if (empty := cells.index(list(factors.values())) < 0).any():
                cell = _cell(term, values, [factor.codes[empty][0] for factor in factors.values()])
                raise InputError(
                    f"The mean of {where(empty)} of the new data is not estimable: {term_name(term)} had no "
                    f"rows in the cell {cell}. Predict only the combinations that the fit saw."
                )
        if self.dependences:
            matrix = self.planned.matrix(values, rows)
            for found in self.dependences:
                if (broken := found.broken_in(matrix)).any():
                    raise InputError(
                        f"The mean of {where(broken)} of the new data is not estimable: in the fit, unlike "
                        f"there, {found.described(self.planned.names)}. "
                        "Predict only the combinations that the fit saw."
                    )


def estimable_columns(
    terms: Sequence[Term], values: Values, rows: int, what: str
) -> tuple[Estimable, list[str]]:
    """The columns of the terms and notes on them. Of collinear columns the last is left out, as in lme4.

    That is only for what a formula cannot leave out: some levels of a factor, or cells of an interaction.
    """
    planned, cells = plan_coding(terms, values, rows, what)
    found = tuple(dependences(planned.matrix(values, rows)))
    aliased = {dependence.column for dependence in found}
    coding = planned.without(aliased)
    remaining = {column.term for column in coding.products}
    for dependence in found:
        term = planned.products[dependence.column].term
        if not (remaining and factors_in(term, values) and (len(term) > 1 or term in remaining)):
            width = len(planned.products)
            raise InputError(
                too_few_rows(rows, width) if rows < width else dependence.refusal(planned.names, what)
            )
    incomplete = {term: filled for term, filled in cells.items() if _empty_cells(filled)}
    notes = [_empty_note(term, filled, values) for term, filled in incomplete.items()]
    if found:
        cause = found[0].described(planned.names)
        notes.append(
            f"{what} are fitted without {first_few([planned.names[j] for j in sorted(aliased)])}, "
            f"which the data cannot estimate: {cause}{', and so on' if len(found) > 1 else ''}."
            + (" Those coefficients take up what is left out." if found[0].others else "")
        )
    notes += [
        f"{term_name(term)} lacks a lower-order term, so it is coded in full. R would leave out some of its "
        "columns, and fit a smaller model that depends on the reference levels."
        for term in wider_than_in_r(terms, values)
    ]
    return Estimable(coding, planned, found, incomplete), notes


def _empty_cells(filled: Grouping) -> int:
    return math.prod(len(part.levels) for part in filled.parts) - len(filled.levels)


def _cell(term: Term, values: Values, codes: Sequence[int]) -> str:
    levels = zip(factors_in(term, values).items(), codes, strict=True)
    return f"({', '.join(f'{v.name} = {factor.levels[code]!r}' for (v, factor), code in levels)})"


def _empty_note(term: Term, filled: Grouping, values: Values) -> str:
    seen = combined_codes(filled.parts)
    empty = (
        cell for cell in product(*(range(len(part.levels)) for part in filled.parts)) if cell not in seen
    )
    total = _empty_cells(filled)
    named = ", ".join(_cell(term, values, cell) for cell in islice(empty, _CELLS_NAMED))
    more = f" and {total - _CELLS_NAMED:,} more" if total > _CELLS_NAMED else ""
    return (
        f"{term_name(term)} has {count(total, 'empty cell')}: {named}{more}. "
        "The model has no coefficient for an empty cell, and cannot predict it."
    )
