"""Categorical variables: levels in an order that does not depend on the order of the rows."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from robabc_jax.tables import numerals
from robabc_jax.tables.columns import Column
from robabc_jax.tables.phrases import first_few, quoted


@dataclass(frozen=True)
class Factor:
    levels: tuple[str, ...]
    codes: np.ndarray  # (n,) position in ``levels``; -1 is missing
    values: np.ndarray  # the number that each level spells, or NaN
    stored_as_numbers: bool = False

    def reordered(self, order: list[int]) -> "Factor":
        position = np.full(len(self.levels) + 1, -1)
        position[order] = np.arange(len(order))
        levels = tuple(self.levels[i] for i in order)
        return Factor(levels, position[self.codes], self.values[order], self.stored_as_numbers)

    def levels_record(self) -> list[Any]:
        """The levels as JSON values."""
        return [list(self.levels), self.values.tolist(), bool(self.stored_as_numbers)]

    @classmethod
    def from_record(cls, record: Sequence[Any]) -> "Factor":
        return cls(tuple(record[0]), np.empty(0, np.intp), np.array(record[1], float), record[2])

    def codes_in(self, known: "Factor") -> np.ndarray:
        """Each row's position among the levels of ``known``, or -1."""
        position = pd.Index(known.levels, dtype=object).get_indexer(pd.Index(self.levels, dtype=object))
        # A stored number has no spelling, so 1 may stand for "01" or "1.0", provided that only one fits.
        if self.stored_as_numbers or known.stored_as_numbers:
            single = np.flatnonzero(
                ~pd.Index(known.values).duplicated(keep=False) & (abs(known.values) < 2**53)
            )
            by_value = np.append(single, -1)[pd.Index(known.values[single]).get_indexer(self.values)]
            position = np.where(position < 0, by_value, position)
        return np.append(position, -1)[self.codes]


def factor_of(column: Column) -> Factor:
    """The levels that occur: numbers by size, words by the alphabet, a categorical in its own order."""
    present = column.codes >= 0
    used, inverse = np.unique(column.codes[present], return_inverse=True)
    codes = np.full(len(present), -1)
    codes[present] = inverse
    levels = tuple(map(numerals.label, column.distinct[used]))
    factor = Factor(levels, codes, column.values[used], column.distinct.dtype != object)
    if column.kind == "category":
        return factor
    sizes = np.where(np.isnan(factor.values), np.inf, factor.values).tolist()
    keys = [(size, _alphabetical(level), level) for size, level in zip(sizes, levels, strict=True)]
    return factor.reordered(sorted(range(len(keys)), key=keys.__getitem__))


def factor_of_array(values: np.ndarray) -> Factor:
    distinct, codes = np.unique(values, return_inverse=True)
    numeric = values.dtype.kind in "biuf"
    numbers = distinct.astype(float) if numeric else np.full(len(distinct), np.nan)
    return Factor(tuple(map(numerals.label, distinct)), codes, numbers, numeric)


def _alphabetical(level: str) -> str:
    if level.isascii():
        return level.lower()
    return "".join(c for c in unicodedata.normalize("NFKD", level.casefold()) if not unicodedata.combining(c))


def look_alikes(name: str, factor: Factor) -> list[str]:
    """A note on levels that differ only in case, accents, spacing, a final stop or a number's spelling."""
    if factor.stored_as_numbers:
        return []
    alike = defaultdict(list)
    for level, value in zip(factor.levels, factor.values.tolist(), strict=True):
        alike[value if abs(value) < 2**53 else re.sub(r"[\s_]|[.,;]$", "", _alphabetical(level))].append(
            level
        )
    sets = [f"({quoted(levels)})" for levels in alike.values() if len(levels) > 1]
    if not sets:
        return []
    return [
        f"Levels of {name!r} that look alike are kept apart: {first_few(sets)}. Correct them if they are one."
    ]
