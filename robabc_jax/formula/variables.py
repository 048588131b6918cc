"""The values of a formula's variables on the rows of one table."""

import re
from functools import cache

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula import functions
from robabc_jax.formula.expressions import Evaluator, Expression
from robabc_jax.formula.functions import Basis, State, is_categorical
from robabc_jax.tables import numerals
from robabc_jax.tables.columns import Column
from robabc_jax.tables.factors import Factor, look_alikes
from robabc_jax.tables.phrases import option, places, quoted, spelled
from robabc_jax.tables.table import Table

Predictor = Factor | Basis | np.ndarray


class Variables:
    """Gives each variable in the form that its place in the formula needs, and gathers notes."""

    def __init__(self, table: Table, states: dict[str, State]) -> None:
        self.table = table
        self.notes: list[str] = []
        self.evaluate = Evaluator(cache(table.column), states)

    def with_column(self, column: Column) -> "Variables":
        """In place of the table's column of that name."""
        other = Variables(self.table, {})
        other.evaluate = Evaluator(
            lambda name: column if name == column.name else self.table.column(name), {}
        )
        return other

    def all_notes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.table.notes, *self.notes]))

    def where(self, mask: np.ndarray) -> str:
        return places(self.table.row_word, self.table.rows[mask])

    def numbers(self, variable: Expression) -> np.ndarray:
        value = self.evaluate(variable)
        if isinstance(value, Column):
            return self._finite(variable, value.numbers())
        if np.ndim(value) != 1 or isinstance(value, list) or value.dtype.kind == "U":
            raise InputError(f"{variable.name} must give one number for each row.")
        return self._finite(variable, functions.numbers(value))

    def factor(self, variable: Expression) -> Factor:
        factor = functions.as_factor(self.evaluate(variable))
        self.notes += look_alikes(variable.name, factor)
        return factor

    def predictor(self, variable: Expression) -> Predictor:
        value = self.evaluate(variable)
        if isinstance(value, Basis):
            return Basis(self._finite(variable, value.columns))
        if not is_categorical(value):
            if isinstance(value, Column):
                self._note_codes(value)
            return self.numbers(variable)
        factor = self.factor(variable)
        if isinstance(value, Column) and value.kind == "text" and value.holds_dates:
            self.notes.append(
                f"Column {value.name!r} holds dates ({quoted(factor.levels, 3)}) and is taken as "
                f"categorical. Write factor({spelled(value.name)}) to confirm that, or "
                f"as.numeric({spelled(value.name)}) for a trend in days."
            )
        elif isinstance(value, Column) and value.kind == "text":
            self._note_numerals(value.name, factor)
        if isinstance(value, Column) and value.order_note:
            self.notes.append(value.order_note)
        return factor

    def _finite(self, variable: Expression, values: np.ndarray) -> np.ndarray:
        bad = ~np.isfinite(values).reshape(len(values), -1).all(axis=1)
        if not bad.any():
            return values
        first = np.flatnonzero(bad)[:1]
        cells = [self.table.column(name).take(first) for name in variable.columns]
        cause = ", ".join(f"{cell.name} is {cell.distinct[cell.codes[0]]}" for cell in cells)
        advice = " A log needs values above zero." if re.search(r"\blog(2|10)?\(", variable.name) else ""
        raise InputError(
            f"{variable.name} is not finite in {self.where(bad)} (in the first, {cause}).{advice}"
        )

    def _note_numerals(self, name: str, factor: Factor) -> None:
        words = [level for level, value in zip(factor.levels, factor.values, strict=True) if np.isnan(value)]
        if 0 < len(words) < len(factor.levels):
            self.notes.append(
                f"Column {name!r} holds {quoted(words, 3)} among numbers and is taken as categorical. "
                f"Write factor({spelled(name)}) to confirm that, or pass {option('missing', words[0])} "
                "if that marks a missing number."
            )
        elif not words or all(level[0].isdigit() for level in words):
            self.notes.append(
                f"Column {name!r} holds text ({quoted(factor.levels, 3)}) and is taken as categorical. "
                f"Write factor({spelled(name)}) to confirm that, or store plain numbers."
            )

    def _note_codes(self, column: Column) -> None:
        if column.kind == "number" and column.distinct.dtype == object:
            padded = next(filter(numerals.is_padded, column.distinct[:1000]), None)
            if padded:
                self.notes.append(
                    f"Column {column.name!r} holds codes such as {padded!r} and is taken as numbers. "
                    f"Write factor({spelled(column.name)}) if they are labels."
                )
