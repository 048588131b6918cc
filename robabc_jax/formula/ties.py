"""Factors that marginal means cannot cross freely: those cut from covariates, and nested ones."""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.formula.coding import Values
from robabc_jax.formula.expressions import Expression, columns_of
from robabc_jax.formula.groups import Grouping, group_rows, per_level
from robabc_jax.formula.reference import Reference
from robabc_jax.formula.syntax import Syntax
from robabc_jax.formula.terms import Term
from robabc_jax.tables.factors import Factor, factor_of
from robabc_jax.tables.table import Table


class Nest(NamedTuple):
    """Of JSON values."""

    outer: Any  # the columns in which this one is nested, directly or not
    cells: Any  # the combinations that occur, as labels of those and then of this one


def find_cuts(syntax: Syntax, values: Values, held: Collection[str]) -> dict[Term, Grouping]:
    """Factors such as ``x > 5``, joined if they share a column, with the combinations of their levels.

    If the formula uses the column in any other way, its value decides the level, and there is no cut.
    """
    linked: list[set[Expression]] = []
    for variable in syntax.variables:
        sharing = [each for each in linked if set(variable.columns) & set(columns_of(each))]
        linked = [*(each for each in linked if each not in sharing), {variable}.union(*sharing)]
    cuts = {}
    for term in (tuple(variable for variable in syntax.variables if variable in each) for each in linked):
        factors = [value for variable in term if isinstance(value := values[variable], Factor)]
        if len(factors) == len(term) and not any(set(each.columns).isdisjoint(held) for each in term):
            cuts[term] = group_rows(factors)[0]
    return cuts


def find_nests(
    syntax: Syntax, values: Values, reference: Mapping[str, Reference], table: Table
) -> dict[str, Nest]:
    """The nested columns, the outer ones first.

    As in emmeans, b is nested in a if each of its levels occurs with one level of a. It also is if the
    formula has it only together with a, as in ``a / b``, and some combinations do not occur.
    """
    terms, factors = [set(columns_of(term)) for term in syntax.fixed], {}
    variables, inner = syntax.variables, []
    for name, known in reference.items():
        uses = [each for each in variables if name in each.columns]
        if uses and all(_tells_levels(each, values, known) for each in uses):
            factors[name] = factor_of(table.column(name))
            inner += [name] * any(isinstance(values[each], Factor) for each in uses)
    sizes = {name: len(factor.levels) for name, factor in factors.items()}
    outer: dict[str, set[str]] = {name: set() for name in factors}

    def cells(names: Collection[str]) -> Grouping:
        return group_rows([factors[name] for name in names])[0]

    def nest(name: str, others: Collection[str]) -> None:
        found = {each for other in others if name not in outer[other] for each in (other, *outer[other])}
        for each in outer:
            if each == name or name in outer[each]:
                outer[each] |= found

    for name in reversed(inner):  # Of two that are the same but for their labels, the later is inside.
        own, others = factors[name].codes, [each for each in factors if each != name]
        nest(name, [each for each in others if per_level(own, factors[each].codes) is not None])
    for name in inner:
        always = set(factors).intersection(*(term for term in terms if name in term))
        others = [each for each in always if any(each in term and name not in term for term in terms)]
        if others and len(cells([*others, name]).levels) < math.prod(sizes[each] for each in (*others, name)):
            nest(name, others)
    found = {}
    for name in sorted(filter(outer.get, inner), key=lambda each: len(outer[each])):
        names = sorted((each for each in factors if each in outer[name]), key=lambda each: len(outer[each]))
        found[name] = Nest(names, list(map(list, cells([*names, name]).labels())))
    return found


def _tells_levels(variable: Expression, values: Values, known: Reference) -> bool:
    """Whether a variable is its column's levels under other names."""
    if len(variable.columns) > 1 or not known.labels or known.kind == "days":
        return False
    if isinstance(value := values[variable], Factor):
        return len(value.levels) == len(known.labels)
    return isinstance(value, np.ndarray) and len(known.labels) == 2 and bool(np.ptp(value))
