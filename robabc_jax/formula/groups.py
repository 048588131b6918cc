"""Grouping factors as one index a row. They are never turned into indicator columns."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from robabc_jax.tables.factors import Factor
from robabc_jax.tables.phrases import distinct_names


@dataclass(frozen=True)
class Grouping:
    """The combinations of one or more factors that occur in the fit."""

    parts: tuple[Factor, ...]  # each factor's value in every combination

    @cached_property
    def levels(self) -> tuple[str, ...]:
        return tuple(distinct_names(self.labels(), ":".join))

    def labels(self) -> list[tuple[str, ...]]:
        each = ([part.levels[code] for code in part.codes.tolist()] for part in self.parts)
        return list(zip(*each, strict=True))

    def index(self, factors: Sequence[Factor]) -> np.ndarray:
        """The level of each new row, or -1."""
        known = pd.MultiIndex.from_arrays([part.codes for part in self.parts])
        codes = [factor.codes_in(part) for factor, part in zip(factors, self.parts, strict=True)]
        return known.get_indexer(pd.MultiIndex.from_arrays(codes))


def group_rows(factors: Sequence[Factor]) -> tuple[Grouping, np.ndarray]:
    index = factors[0].codes
    for factor in factors[1:]:
        # Renumbering after each factor keeps the combined code below n², far from overflow.
        index = np.unique(index * len(factor.levels) + factor.codes, return_inverse=True)[1]
    example = np.empty(index.max() + 1, np.intp)
    example[index] = np.arange(len(index))
    return Grouping(tuple(replace(factor, codes=factor.codes[example]) for factor in factors)), index


def combined_codes(factors: Iterable[Factor]) -> set[tuple[int, ...]]:
    """The combinations that occur."""
    return set(zip(*(factor.codes.tolist() for factor in factors), strict=True))


def per_level(index: np.ndarray, values: np.ndarray) -> np.ndarray | None:
    """The value in each level, if it never varies within one."""
    chosen = np.empty((index.max() + 1, *values.shape[1:]), values.dtype)
    chosen[index] = values
    return chosen if np.array_equal(chosen[index], values) else None
