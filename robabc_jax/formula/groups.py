"""Grouping factors as one index a row. They are never turned into indicator columns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from robabc_jax.tables.factors import Factor
from robabc_jax.tables.phrases import distinct_names


@dataclass(frozen=True)
class Grouping:
    """The combinations of one or more factors that occur in the fit."""

    levels: tuple[str, ...]
    parts: tuple[Factor, ...]  # each factor's value in every combination

    @classmethod
    def of(cls, parts: Sequence[Factor]) -> "Grouping":
        labels = zip(*([part.levels[code] for code in part.codes.tolist()] for part in parts), strict=True)
        return cls(tuple(distinct_names(list(labels), ":".join)), tuple(parts))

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
    return Grouping.of([replace(factor, codes=factor.codes[example]) for factor in factors]), index
