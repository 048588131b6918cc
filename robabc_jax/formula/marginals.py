"""Marginal means, slopes and the hypotheses of an analysis of variance, as weights on the coefficients."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.coding import Coding, Product, Values, factors_in
from robabc_jax.formula.derivatives import Derivative
from robabc_jax.formula.encoder import Encoder
from robabc_jax.formula.expressions import Expression
from robabc_jax.formula.functions import Basis
from robabc_jax.formula.grid import Cells, Grid, numbered
from robabc_jax.formula.groups import combined_codes
from robabc_jax.formula.terms import Term, term_name
from robabc_jax.tables.factors import Factor

_MOST_EMPTY_CELLS = 3000
_TOLERANCE, _ROUNDING = 1e-7, 1e-12

Tested = Expression | str  # a variable, or the column of a tied one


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
    def _grid(self) -> Grid:
        return Grid.of(self.encoder)

    @cached_property
    def _tied(self) -> dict[Expression, str]:
        """The variables of the columns that are nested or have others nested in them, and those columns."""
        names = self._grid.with_outer(self.encoder.nests)
        return {
            each: name for each in self.encoder.syntax.variables for name in each.columns if name in names
        }

    @cached_property
    def _coding(self) -> Coding:
        """The planned columns, then those that the empty cells would have, unless nesting rules them out."""
        fixed, examples, unseen = self.encoder.fixed, self.encoder.examples, []
        for term, filled in fixed.incomplete.items():
            factors = list(factors_in(term, examples))
            tied = [each for each in factors if each in self._tied]
            free = [each for each in term if each not in tied]
            values = self._grid.values(tied, self._grid.cells(self._grid.axes_of(tied)))
            possible = sorted(combined_codes(factors_in(tuple(tied), values).values())) or [()]
            size = len(possible) * math.prod(self._width(each) for each in factors if each in free)
            if size > len(filled.levels) + _MOST_EMPTY_CELLS:
                raise InputError(f"{term_name(term)} has too many empty cells to be averaged over.")
            seen = combined_codes(filled.parts)
            for first, *others in product(possible, *(range(self._width(each)) for each in free)):
                cell: dict[Expression, Any] = dict(zip((*tied, *free), (*first, *others), strict=True))  # type: ignore[misc]
                if tuple(cell[each] for each in factors) not in seen:
                    unseen.append(Product("", term, tuple(cell.items())))
        return Coding((*fixed.planned.products, *unseen))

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
        kept = np.pad(kept, [(0, 0), (self.encoder.before, len(self.encoder.further))])
        return Linear(kept, offset, np.reshape(missing, (-1, len(matrix))).T)

    def _averages(
        self, grid: Grid, shown: Cells, columns: Callable[[Coding, Values, Cells], np.ndarray]
    ) -> np.ndarray:
        """Each term is averaged over its own axes alone, since the whole grid can be vast."""
        products = self._coding.products
        matrix = np.zeros((len(shown.codes), len(products)))
        for term in dict.fromkeys(each.term for each in products):
            own = [j for j, each in enumerate(products) if each.term == term]
            cells = grid.cells(grid.axes_of(term))
            found = columns(Coding(tuple(products[j] for j in own)), grid.values(term, cells), cells)
            matrix[:, own] = grid.averaged(found, cells, shown)
        return matrix

    def means(self, grid: Grid, shown: Cells) -> Linear:
        matrix = self._averages(
            grid, shown, lambda coding, values, cells: coding.matrix(values, len(cells.codes))
        )
        offset = np.zeros(len(matrix))
        for each in self.encoder.syntax.offsets:
            cells = grid.cells(each.columns)
            offset += grid.averaged(grid.variables(cells).numbers(each)[:, None], cells, shown)[:, 0]
        return self._linear(matrix, offset)

    def slopes(self, grid: Grid, shown: Cells, column: str) -> Linear:
        """The derivatives of those means, without their offsets."""

        def columns(coding: Coding, values: Values, cells: Cells) -> np.ndarray:
            size = len(cells.codes)
            derivative = Derivative(grid.variables(cells).evaluate, self.encoder.states, column)
            total = np.zeros((size, len(coding.products)))
            for variable, value in values.items():
                if column not in variable.columns:
                    continue
                slope = derivative(variable) * np.ones(size)
                if (broken := ~np.isfinite(slope).reshape(-1, size).all(0)).any():
                    (point,) = grid.labels(cells, [column])[broken.argmax()]
                    raise InputError(
                        f"{variable.name} has no slope at {column} = {point}: it has a step, a corner or a "
                        "vertical tangent there. Choose another value with at= (--at)."
                    )
                if not isinstance(value, Factor):  # the product rule
                    moved = Basis(slope.T) if isinstance(value, Basis) else slope
                    total += coding.matrix({**values, variable: moved}, size)
            return total

        return self._linear(self._averages(grid, shown, columns), np.zeros(len(shown.codes)))

    def hypotheses(self, grid: Grid) -> Iterator[tuple[str, np.ndarray, int]]:
        """Each term, independent weights ``(df, p)`` for what can be estimated of it, and its full df."""
        centres, terms = self._centres(grid), list(filter(None, self.encoder.syntax.fixed))
        # A margin belongs to the smallest term that has it, and a nested factor counts with its outer ones.
        owners: dict[frozenset[Tested], tuple[Term, list[Tested]]] = {}
        for term in sorted(terms, key=lambda each: len(self._tested(each))):
            for margin in filter(None, self._margins(term)):
                owners.setdefault(frozenset(margin), (term, margin))
        for term in terms:
            parts = [self._contrasts(grid, margin, centres) for own, margin in owners.values() if own == term]
            if not any(map(len, parts)):
                continue
            matrix = np.vstack(parts)
            linear = self._linear(matrix, np.zeros(len(matrix)))
            weights = _left_null(linear.missing) @ linear.weights if linear.missing.size else linear.weights
            yield term_name(term), weights, len(matrix)

    def _tested(self, term: Term) -> list[Tested]:
        tied = self._grid.with_outer(self._tied[each] for each in term if each in self._tied)
        return [*tied, *(each for each in term if each not in self._tied)]

    def _margins(self, term: Term) -> Iterator[list[Tested]]:
        """A term, and the margins that it stands for unless the formula has them, as in ``a / b``.

        A nested factor is compared within its outer levels, so it means the same with and without them.
        """
        tested = self._tested(term)
        numeric = [
            self._tied.get(each, each) for each in term if each not in factors_in(term, self.encoder.examples)
        ]
        factors = [each for each in tested if each not in numeric]
        for count in range(len(factors) + 1):
            for dropped in combinations(factors, count):
                kept = [each for each in tested if each not in dropped]
                yield [each for each in kept if not any(each in self._grid.outer(other) for other in kept)]

    def _centres(self, grid: Grid) -> Mapping[Expression, np.ndarray]:
        """The mean over the grid of each variable's columns."""
        found = {}
        for variable in self.encoder.syntax.variables:
            cells = grid.cells(grid.axes_of([variable]))
            value, width = grid.values([variable], cells)[variable], self._width(variable)
            if isinstance(value, Factor) and len(np.unique(value.codes)) < width:
                found[variable] = np.full(width, 1 / width)  # A covariate's mean falls in just one level.
            else:
                coding = Coding(tuple(Product("", (variable,), ((variable, i),)) for i in range(width)))
                columns = coding.matrix({variable: value}, len(cells.codes))
                found[variable] = grid.averaged(columns, cells, grid.shown(()))[0]
        return found

    def _contrasts(
        self, grid: Grid, tested: Sequence[Tested], centres: Mapping[Expression, np.ndarray]
    ) -> np.ndarray:
        """The interaction of the ``tested`` variables, with the others at their centres."""
        bases = {}
        for variable in (each for each in tested if not isinstance(each, str)):
            value = self.encoder.examples[variable]
            bases[variable] = (
                _differences(value.levels) if isinstance(value, Factor) else np.eye(self._width(variable))
            )
        tied = self._tied_contrasts(grid, [each for each in tested if isinstance(each, str)])
        matrix = np.zeros((len(tied) * math.prod(map(len, bases.values())), len(self._coding.products)))
        for column, first, each in zip(matrix.T, tied.T, self._coding.products, strict=True):
            parts = dict(each.parts)
            if all(variable in parts for variable in bases):
                column[:] = reduce(
                    np.kron, [bases[variable][:, parts[variable]] for variable in bases], first
                )
                column *= math.prod(
                    centres[v][i] for v, i in each.parts if v not in bases and v not in self._tied
                )
        return matrix

    def _tied_contrasts(self, grid: Grid, tested: Sequence[str]) -> np.ndarray:
        """Of each column's tied variables: the interaction of these axes within their outer levels."""
        outer = [each for each in grid.with_outer(tested) if each not in tested]
        cells, shown = grid.cells(list(self._tied.values())), grid.shown([*outer, *tested])
        products = (
            replace(each, parts=tuple(part for part in each.parts if part[0] in self._tied))
            for each in self._coding.products
        )
        columns = Coding(tuple(products)).matrix(grid.values(self._tied, cells), len(cells.codes))
        means, index, found = grid.averaged(columns, cells, shown), numbered(shown.of(outer)), []
        for family in range(index.max() + 1):
            own = Cells(shown.names, shown.codes[index == family])
            levels = (list(dict.fromkeys(each for (each,) in grid.labels(own, [name]))) for name in tested)
            differences: list[Any] = [np.eye(1), *map(_differences, levels)]
            found.append(reduce(np.kron, differences) @ means[index == family])
        matrix = np.vstack(found)
        # Rounding error on an empty cell would count as a need for it.
        return np.where(np.abs(matrix) > _ROUNDING * np.abs(means).max(0), matrix, 0)


def _differences(levels: Sequence[str]) -> np.ndarray:
    """In an order that no reference level changes."""
    ordered = np.eye(len(levels))[np.argsort(levels)]
    return ordered[1:] - ordered[0]


def _left_null(missing: np.ndarray) -> np.ndarray:
    """The combinations of the rows that leave nothing missing."""
    vectors, values, _ = np.linalg.svd(missing)
    return vectors[:, (values > missing.size**0.5).sum() :].T
