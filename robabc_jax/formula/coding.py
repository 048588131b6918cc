"""Terms as columns, with treatment contrasts. The size is known before any column is allocated."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
from formulaic import Formula

from robabc_jax.base.errors import InputError
from robabc_jax.formula import size_limits
from robabc_jax.formula.expressions import Expression
from robabc_jax.formula.functions import Basis
from robabc_jax.formula.groups import Grouping, group_rows
from robabc_jax.formula.terms import Term, term_name
from robabc_jax.formula.variables import Predictor
from robabc_jax.tables.factors import Factor
from robabc_jax.tables.phrases import spelled

Values = Mapping[Expression, Predictor]
Block = tuple[tuple[Expression, bool], ...]  # the variables of a product; True leaves out the first level


@dataclass(frozen=True)
class Product:
    """One column of a model matrix."""

    name: str
    term: Term
    parts: tuple[tuple[Expression, int], ...]  # a level or column of each variable


@dataclass(frozen=True)
class Coding:
    """A recipe for a model matrix."""

    products: tuple[Product, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.products)

    @property
    def terms(self) -> dict[str, tuple[str, ...]]:
        names: dict[str, tuple[str, ...]] = {}
        for column in self.products:
            names[term_name(column.term)] = (*names.get(term_name(column.term), ()), column.name)
        return names

    def without(self, columns: Iterable[int]) -> "Coding":
        dropped = set(columns)
        return Coding(tuple(column for j, column in enumerate(self.products) if j not in dropped))

    def matrix(self, values: Values, rows: int) -> np.ndarray:
        size_limits.check_design(rows, len(self.products), "The design")
        matrix = np.ones((rows, len(self.products)), order="F")
        for recipe, column in zip(self.products, matrix.T, strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                for variable, position in recipe.parts:
                    column *= _column(values[variable], position)
            if not np.isfinite(column).all():
                raise InputError(
                    f"The product {recipe.name} is too large to represent. Rescale its variables."
                )
        return matrix


def plan_coding(
    terms: Sequence[Term], values: Values, rows: int, what: str
) -> tuple[Coding, dict[Term, Grouping]]:
    """The columns, and for each interaction the cells that have rows. An empty cell gets no column."""
    size_limits.check_design(rows, len(terms), what)
    cells = {}
    for term in terms:
        factors = factors_in(term, values)
        size_limits.check_crossing(len(factors), term_name(term))
        if len(factors) > 1:
            cells[term] = group_rows(list(factors.values()))[0]
    blocks = [
        (term, block, _filled(block, factors_in(term, values), cells.get(term)))
        for term, block in _blocks(terms, values)
    ]
    width = sum(len(filled) * math.prod(_width(values[v]) for v, _ in block) for _, block, filled in blocks)
    size_limits.check_design(rows, width, what, _many_levels(terms, values))
    coding = Coding(tuple(column for block in blocks for column in _columns(*block, values)))
    names = coding.names
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two coefficients would be called {twice!r}. Rename the column.")
    return coding, cells


def factors_in(term: Term, values: Values) -> dict[Expression, Factor]:
    return {variable: value for variable in term if isinstance(value := values[variable], Factor)}


def wider_than_in_r(terms: Sequence[Term], values: Values) -> list[Term]:
    """The terms of which R codes only a part.

    R gives a factor contrasts if the rest of its term lies inside an earlier term. In ``x:z + x:a`` that
    holds of x, which is not in the model, and so the first level of ``a`` gets no slope.
    """
    # A margin is a term without some of its factors. It stands for the product of the others' contrasts.
    spanned: set[frozenset[Expression]] = set()
    margins = {}
    first_factor = next((term for term in terms if factors_in(term, values)), None)
    for position, term in enumerate(terms):
        factors, whole = list(factors_in(term, values)), frozenset(term)
        earlier = [set(other) for other in terms[:position]]
        in_full = {v for v in factors if len(term) > 1 and not any(whole - {v} <= other for other in earlier)}
        if term == first_factor and () not in terms:
            in_full.add(factors[0])
        dropped = [set(some) for size in range(len(factors) + 1) for some in combinations(factors, size)]
        margins[term] = {whole - some for some in dropped}
        spanned |= {whole - some for some in dropped if some <= in_full}
    return [term for term in terms if not margins[term] <= spanned]


def _blocks(terms: Sequence[Term], values: Values) -> list[tuple[Term, Block]]:
    """Ask formulaic which factors must lose a level for full rank. A two-row stand-in is enough for that."""
    variables = {f"v{i}": v for i, v in enumerate(dict.fromkeys(v for term in terms for v in term))}
    keys = {variable: key for key, variable in variables.items()}
    stand_in = pd.DataFrame(
        {
            key: pd.Categorical(["a", "b"]) if isinstance(values[v], Factor) else [0.0, 1.0]
            for key, v in variables.items()
        },
        index=range(2),
    )
    formula = Formula([":".join(keys[v] for v in term) or "1" for term in terms], _ordering="none")
    structure = formula.get_model_matrix(stand_in, output="numpy").model_spec.structure
    return [
        (term, tuple((variables[part.factor.expr], part.reduced) for part in scoped.factors))
        for term, coded in zip(terms, structure, strict=True)
        for scoped in coded.scoped_terms
    ]


def _filled(block: Block, factors: Mapping[Expression, Factor], cells: Grouping | None) -> np.ndarray:
    """A row for each combination of the block's levels that has data and a column; 0 for other variables."""
    if cells is None:
        codes = {variable: np.arange(len(factor.levels)) for variable, factor in factors.items()}
    else:
        codes = {variable: part.codes for variable, part in zip(factors, cells.parts, strict=True)}
    levels = np.zeros((max(map(len, codes.values()), default=1), len(block)), np.intp)
    for column, (variable, _) in zip(levels.T, block, strict=True):
        column[:] = codes.get(variable, 0)
    return np.unique(levels[(levels >= [reduced for _, reduced in block]).all(axis=1)], axis=0)


def _width(value: Predictor) -> int:
    return value.columns.shape[1] if isinstance(value, Basis) else 1


def _columns(term: Term, block: Block, filled: np.ndarray, values: Values) -> Iterator[Product]:
    within = list(product(*(range(_width(values[v])) for v, _ in block)))
    choices = [(levels + np.array(step, np.intp)).tolist() for levels in filled for step in within]
    # The first variable's levels change fastest, as in R.
    for positions in sorted(choices, key=lambda choice: choice[::-1]):
        chosen = list(zip(block, positions, strict=True))
        name = ":".join(v.name + _suffix(values[v], position, reduced) for (v, reduced), position in chosen)
        yield Product(name or "Intercept", term, tuple((v, position) for (v, _), position in chosen))


def _suffix(value: Predictor, position: int, reduced: bool) -> str:
    if isinstance(value, Factor):
        return f"[{'T.' if reduced else ''}{value.levels[position]}]"
    return f"[{position + 1}]" if isinstance(value, Basis) else ""


def _column(value: Predictor, position: int) -> np.ndarray:
    if isinstance(value, Factor):
        return value.codes == position
    return value.columns[:, position] if isinstance(value, Basis) else value


def _many_levels(terms: Sequence[Term], values: Values) -> str:
    sizes = {v: len(factor.levels) for term in terms for v, factor in factors_in(term, values).items()}
    largest = max(sizes, key=sizes.__getitem__, default=None)
    if largest is None or sizes[largest] < 20:
        return ""
    grouping = spelled(largest.columns[0])
    return f" {largest.name!r} has {sizes[largest]:,} levels; if they are groups, write (1 | {grouping})."
