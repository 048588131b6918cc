"""Terms as columns, with treatment contrasts. The size is known before any column is allocated."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from formulaic import Formula

from robabc_jax.core.errors import InputError
from robabc_jax.data import limits
from robabc_jax.data.expressions import Expression
from robabc_jax.data.factors import Factor
from robabc_jax.data.functions import Basis
from robabc_jax.data.syntax import Term, term_name
from robabc_jax.data.variables import Predictor
from robabc_jax.data.wording import spelled

Values = Mapping[Expression, Predictor]
Block = tuple[tuple[Expression, bool], ...]  # the variables of a product; True leaves out the first level


@dataclass(frozen=True)
class Coding:
    """A recipe for a model matrix."""

    names: tuple[str, ...]
    terms: dict[str, tuple[str, ...]]
    products: tuple[
        tuple[tuple[Expression, int], ...], ...
    ]  # for each column, a level or column of each variable

    def matrix(self, values: Values, rows: int) -> np.ndarray:
        limits.check_design(rows, len(self.names), "The design")
        matrix = np.ones((rows, len(self.names)), order="F")
        for name, column, factors in zip(self.names, matrix.T, self.products, strict=True):
            with np.errstate(over="ignore", invalid="ignore"):
                for variable, position in factors:
                    column *= _column(values[variable], position)
            if not np.isfinite(column).all():
                raise InputError(f"The product {name} is too large to represent. Rescale its variables.")
        return matrix


def plan_coding(terms: Sequence[Term], values: Values, rows: int, what: str) -> Coding:
    limits.check_design(rows, len(terms), what)
    blocks = _blocks(terms, values)
    width = sum(math.prod(len(_positions(values[v], reduced)) for v, reduced in block) for _, block in blocks)
    limits.check_design(rows, width, what, _many_levels(terms, values))
    by_term: dict[str, tuple[str, ...]] = {}
    products = []
    for term, block in blocks:
        for name, factors in _columns(block, values):
            by_term[term_name(term)] = (*by_term.get(term_name(term), ()), name)
            products.append(factors)
    names = tuple(name for names in by_term.values() for name in names)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise InputError(f"Two coefficients would be called {twice!r}. Rename the column.")
    return Coding(names, by_term, tuple(products))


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


def _positions(value: Predictor, reduced: bool) -> range:
    if isinstance(value, Factor):
        return range(int(reduced), len(value.levels))
    return range(value.columns.shape[1] if isinstance(value, Basis) else 1)


def _columns(block: Block, values: Values) -> Iterator[tuple[str, tuple[tuple[Expression, int], ...]]]:
    # The first variable's levels change fastest, as in R.
    for backwards in product(*(_positions(values[v], reduced) for v, reduced in reversed(block))):
        chosen = list(zip(block, reversed(backwards), strict=True))
        name = ":".join(v.name + _suffix(values[v], position, reduced) for (v, reduced), position in chosen)
        yield name or "Intercept", tuple((v, position) for (v, _), position in chosen)


def _suffix(value: Predictor, position: int, reduced: bool) -> str:
    if isinstance(value, Factor):
        return f"[{'T.' if reduced else ''}{value.levels[position]}]"
    return f"[{position + 1}]" if isinstance(value, Basis) else ""


def _column(value: Predictor, position: int) -> np.ndarray:
    if isinstance(value, Factor):
        return value.codes == position
    return value.columns[:, position] if isinstance(value, Basis) else value


def _many_levels(terms: Sequence[Term], values: Values) -> str:
    sizes = {v: len(value.levels) for term in terms for v in term if isinstance(value := values[v], Factor)}
    largest = max(sizes, key=sizes.__getitem__, default=None)
    if largest is None or sizes[largest] < 20:
        return ""
    grouping = spelled(largest.columns[0])
    return f" {largest.name!r} has {sizes[largest]:,} levels; if they are groups, write (1 | {grouping})."
