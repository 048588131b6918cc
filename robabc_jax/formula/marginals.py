"""Marginal means, slopes and the hypotheses of an analysis of variance, as weights on the coefficients."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.formula.coding import Coding, Product, factors_in
from robabc_jax.formula.encoder import Encoder
from robabc_jax.formula.expressions import Expression, columns_of
from robabc_jax.formula.functions import Basis
from robabc_jax.formula.grid import Grid
from robabc_jax.formula.terms import Term, term_name
from robabc_jax.tables.factors import Factor

_MOST_EMPTY_CELLS = 3000
_STEP = 1e-5  # of a central difference, in the covariate's sds
_TOLERANCE = 1e-7


class Linear(NamedTuple):
    """Quantities ``weights @ β + offset``, one a row."""

    weights: np.ndarray  # (k, p)
    offset: np.ndarray  # (k,)
    missing: np.ndarray  # (k, m) their weights on what the data cannot estimate, in units of the tolerance

    @property
    def estimable(self) -> np.ndarray:
        return (np.abs(self.missing) < 1).all(1)

    def combined(self, matrix: np.ndarray) -> "Linear":
        return Linear(*(matrix @ each for each in self))


@dataclass(frozen=True)
class Marginals:
    encoder: Encoder

    @cached_property
    def _coding(self) -> Coding:
        """The planned columns, then those that the empty cells would have."""
        fixed, examples, unseen = self.encoder.fixed, self.encoder.examples, []
        for term, cells in fixed.incomplete.items():
            factors, numbers = list(factors_in(term, examples)), self._numbers(term)
            if math.prod(len(part.levels) for part in cells.parts) > len(cells.levels) + _MOST_EMPTY_CELLS:
                raise InputError(f"{term_name(term)} has too many empty cells to be averaged over.")
            seen = set(zip(*(part.codes.tolist() for part in cells.parts), strict=True))
            for cell in product(*(range(self._width(each)) for each in (*factors, *numbers))):
                if cell[: len(factors)] not in seen:
                    unseen.append(Product("", term, tuple(zip((*factors, *numbers), cell, strict=True))))
        return Coding((*fixed.planned.products, *unseen))

    def _numbers(self, term: Term) -> Term:
        return tuple(each for each in term if not isinstance(self.encoder.examples[each], Factor))

    def _width(self, variable: Expression) -> int:
        value = self.encoder.examples[variable]
        if isinstance(value, Factor):
            return len(value.levels)
        return value.columns.shape[1] if isinstance(value, Basis) else 1

    def _linear(self, matrix: np.ndarray, offset: np.ndarray) -> Linear:
        """From weights on the columns of ``_coding``."""
        fixed, size = self.encoder.fixed, len(self.encoder.fixed.planned.products)
        planned, missing = matrix[:, :size], []
        for each in fixed.dependences:
            sizes = (np.abs(planned[:, each.column]) + np.abs(planned) @ np.abs(each.weights)).max()
            gap = planned[:, each.column] - planned @ each.weights
            missing.append(gap / (each.tolerance + _TOLERANCE * sizes + 1e-300))
        missing += [column / (_TOLERANCE * np.abs(column).max() + 1e-300) for column in matrix.T[size:]]
        kept = np.delete(planned, [each.column for each in fixed.dependences], 1)
        return Linear(kept, offset, np.reshape(missing, (-1, len(matrix))).T)

    def _averages(self, grid: Grid, shown: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """Each term is averaged over its own columns alone, since the whole grid can be vast."""
        products = self._coding.products
        matrix, offset = np.zeros((grid.size(shown), len(products))), np.zeros(grid.size(shown))
        for term in dict.fromkeys(each.term for each in products):
            own, names = [j for j, each in enumerate(products) if each.term == term], columns_of(term)
            variables = grid.variables(names)
            values = {variable: self.encoder.as_in_fit(variable, variables) for variable in term}
            found = Coding(tuple(products[j] for j in own)).matrix(values, grid.size(names))
            matrix[:, own] = grid.averaged(found, names, shown)
        for each in self.encoder.syntax.offsets:
            found = grid.variables(each.columns).numbers(each)[:, None]
            offset += grid.averaged(found, each.columns, shown)[:, 0]
        return matrix, offset

    def means(self, grid: Grid, shown: Sequence[str]) -> Linear:
        """For each combination of the ``shown`` columns. The last of them changes fastest."""
        return self._linear(*self._averages(grid, shown))

    def slopes(self, grid: Grid, shown: Sequence[str], column: str) -> Linear:
        """The derivatives of those means."""
        known, at = self.encoder.reference[column], grid.columns[column]
        steps = _STEP * (known.spread or np.ptp(known.values))
        above, below = (
            self._averages(replace(grid, columns=grid.columns | {column: at.moved(step)}), shown)
            for step in (steps, -steps)
        )
        return self._linear(*((a - b) / (2 * steps) for a, b in zip(above, below, strict=True)))

    def hypotheses(self, grid: Grid) -> Iterator[tuple[str, np.ndarray, int]]:
        """Each term, independent weights ``(df, p)`` for what can be estimated of it, and its full df."""
        terms, centres = self.encoder.syntax.fixed, self._centres(grid)
        claimed: set[frozenset[Expression]] = {frozenset()}
        for term in filter(None, terms):
            # Without its margins in the formula, as in a/b, a term stands for them too.
            factors = list(factors_in(term, self.encoder.examples))
            sets = (
                frozenset(term) - set(some)
                for k in range(len(factors) + 1)
                for some in combinations(factors, k)
            )
            margins = [each for each in sets if each not in claimed]
            claimed.update(margins)
            if not margins:
                continue
            matrix = np.vstack([self._contrasts([v for v in term if v in each], centres) for each in margins])
            linear = self._linear(matrix, np.zeros(len(matrix)))
            weights = _left_null(linear.missing) @ linear.weights if linear.missing.size else linear.weights
            yield term_name(term), weights, len(matrix)

    def _centres(self, grid: Grid) -> Mapping[Expression, np.ndarray]:
        """The mean over the grid of each variable's columns."""
        found = {}
        for variable in {each for term in self.encoder.syntax.fixed for each in term}:
            value: Any = self.encoder.examples[variable]
            if isinstance(value, Factor):
                found[variable] = np.full(len(value.levels), 1 / len(value.levels))
            else:
                value = self.encoder.as_in_fit(variable, grid.variables(variable.columns))
                found[variable] = np.atleast_1d(
                    (value.columns if isinstance(value, Basis) else value).mean(0)
                )
        return found

    def _contrasts(
        self, tested: Sequence[Expression], centres: Mapping[Expression, np.ndarray]
    ) -> np.ndarray:
        """The interaction of the ``tested`` variables, with the others at their centres."""
        bases = {}
        for variable in tested:
            value, bases[variable] = self.encoder.examples[variable], np.eye(self._width(variable))
            if isinstance(value, Factor):  # In an order that no reference level changes.
                ordered = bases[variable][np.argsort(value.levels)]
                bases[variable] = ordered[1:] - ordered[0]
        matrix = np.zeros((math.prod(map(len, bases.values())), len(self._coding.products)))
        for column, each in zip(matrix.T, self._coding.products, strict=True):
            parts = dict(each.parts)
            if all(variable in parts for variable in tested):
                own: list[Any] = [bases[variable][:, parts[variable]] for variable in tested]
                column[:] = reduce(np.kron, own)
                column *= math.prod(centres[v][i] for v, i in each.parts if v not in bases)
        return matrix


def _left_null(missing: np.ndarray) -> np.ndarray:
    """The combinations of the rows that leave nothing missing."""
    vectors, values, _ = np.linalg.svd(missing)
    return vectors[:, (values > missing.size**0.5).sum() :].T
