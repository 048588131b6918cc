"""From a formula and a table to a ``Design``, and the same encoding for new rows."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.formula import responses
from robabc_jax.formula.coding import Values
from robabc_jax.formula.covariates import covariates, unused_columns
from robabc_jax.formula.estimable import Estimable, estimable_columns
from robabc_jax.formula.expressions import Expression
from robabc_jax.formula.functions import Basis, State
from robabc_jax.formula.groups import Grouping, group_rows
from robabc_jax.formula.identifiability import check_design
from robabc_jax.formula.syntax import RandomSyntax, Syntax, parse_formula
from robabc_jax.formula.terms import Term, term_name
from robabc_jax.formula.variables import Predictor, Variables
from robabc_jax.models.design import Design, RandomTerm
from robabc_jax.tables.columns import read_as_missing
from robabc_jax.tables.factors import Factor
from robabc_jax.tables.phrases import closest, count, first_few, places, quoted, spelled
from robabc_jax.tables.table import Table, as_table

_FROM_POPULATION = "the effect is that of a new group from the population."


@dataclass(frozen=True)
class _Random:
    syntax: RandomSyntax
    effects: Estimable
    grouping: Grouping

    def terms(self, values: Values, index: np.ndarray) -> Iterator[RandomTerm]:
        columns, names = self.effects.coding.matrix(values, len(index)), self.effects.coding.names
        parts = [slice(None)] if self.syntax.correlated else [slice(j, j + 1) for j in range(len(names))]
        for part in parts:
            yield RandomTerm(
                term_name(self.syntax.group), self.grouping.levels, index, columns[:, part], names[part]
            )


@dataclass(frozen=True)
class Encoder:
    """Encodes new rows with the levels, centres and bases of the fit. It holds none of the fit's rows."""

    formula: str
    syntax: Syntax
    binomial: bool
    states: dict[str, State]
    examples: dict[Expression, Predictor]  # each predictor's type and levels, without rows
    fixed: Estimable
    random: tuple[_Random, ...]

    def __call__(self, new_data: Any) -> Design:
        """No response is needed. A group that is new, empty or not a column of ``new_data`` gets index -1."""
        table = as_table(new_data)
        if not len(table):
            raise InputError("The new data have no rows.")
        variables = Variables(table, self.states)
        for name in _columns_of([*self.examples, *self.syntax.offsets]):
            column = table.column(name)
            variables.notes += column.notes
            if (missing := column.codes < 0).any():
                raise InputError(f"The new data have no value of {name!r} in {column.where(missing)}.")
        values = {variable: self._as_in_fit(variable, variables) for variable in self.examples}
        for columns in (self.fixed, *(random.effects for random in self.random)):
            columns.check_new_rows(values, len(table), variables.where)
        indices = [self._group_index(random, variables) for random in self.random]
        trials = self._trials(variables) if self.binomial else None
        return self._design(variables, values, indices, np.full(len(table), np.nan), trials)

    def _as_in_fit(self, variable: Expression, variables: Variables) -> Predictor:
        known = self.examples[variable]
        if isinstance(known, Basis):
            return variables.predictor(variable)
        if not isinstance(known, Factor):
            return variables.numbers(variable)
        factor = variables.factor(variable)
        codes = factor.codes_in(known)
        if (unseen := codes < 0).any():
            levels = quoted(factor.levels[code] for code in np.unique(factor.codes[unseen]))
            raise InputError(
                f"The new data have {levels} for {variable.name!r} ({variables.where(unseen)}), "
                f"which the fit did not see. Its levels are {quoted(known.levels, 10)}."
            )
        return replace(known, codes=codes)

    def _group_index(self, random: _Random, variables: Variables) -> np.ndarray:
        table, group = variables.table, random.syntax.group
        index = np.full(len(table), -1)
        if absent := [name for name in _columns_of(group) if name not in table.columns]:
            # Leaving the column out is the way to ask for the population, so only a likely slip is noted.
            unused = (name for name in table.columns if name not in self.syntax.mentioned)
            if near := closest(absent[0], unused):
                variables.notes.append(
                    f"The new data have {near!r} but no column {absent[0]!r}, so {_FROM_POPULATION}"
                )
            return index
        labelled = np.all([table.column(name).codes >= 0 for name in _columns_of(group)], axis=0)
        if labelled.any():
            present = Variables(table.take(labelled), self.states)
            index[labelled] = random.grouping.index([present.factor(variable) for variable in group])
        if (unseen := labelled & (index < 0)).any():
            variables.notes.append(
                f"The fit did not see the {term_name(group)!r} of {variables.where(unseen)}, "
                f"so {_FROM_POPULATION}"
            )
        return index

    def _trials(self, variables: Variables) -> np.ndarray:
        trials = responses.trials_of(self.syntax.response)
        if trials is not None:
            if set(trials.columns) <= set(variables.table.columns):
                return responses.read_trials(trials, variables)
            variables.notes.append(
                f"The new data do not give {trials.name!r}, so each row is one trial "
                "and its mean a probability."
            )
        return np.ones(len(variables.table))

    def _design(
        self,
        variables: Variables,
        values: Values,
        indices: Sequence[np.ndarray],
        response: np.ndarray,
        trials: np.ndarray | None,
    ) -> Design:
        table = variables.table
        random = zip(self.random, indices, strict=True)
        return Design(
            formula=self.formula,
            response_name=self.syntax.response.name,
            response=response,
            trials=trials,
            offset=sum(map(variables.numbers, self.syntax.offsets), np.zeros(len(table))),
            fixed=self.fixed.coding.matrix(values, len(table)),
            fixed_names=self.fixed.coding.names,
            fixed_terms=self.fixed.coding.terms,
            random=tuple(term for part, index in random for term in part.terms(values, index)),
            rows=table.rows,
            row_word=table.row_word,
            encoder=self,
            notes=_notes(variables),
        )


def build_design(formula: str, data: Any, *, binomial: bool = False) -> Design:
    """The arrays of an lme4-style formula on the complete rows of ``data``."""
    return compile_formula(formula, data, binomial=binomial)[0]


def compile_formula(formula: str, data: Any, *, binomial: bool = False) -> tuple[Design, Encoder]:
    """The design, and an encoder that gives new rows the same columns.

    With ``binomial``, the left side is ``successes / trials``, or an outcome with two values.
    """
    if not isinstance(formula, str):
        raise InputError(f'The formula must be text such as "y ~ x", not {type(formula).__name__}.')
    # Under an ASCII locale, Python hands over the accents of a command line as escaped bytes.
    formula = formula.encode(errors="surrogateescape").decode(errors="replace")
    table = as_table(data)
    syntax = _parse_for(formula, table)
    used = _columns_of([syntax.response, *syntax.predictors(), *syntax.groups(), *syntax.offsets])
    table, notes = _complete_rows(table, used)
    states: dict[str, State] = {}
    variables = Variables(table, states)
    variables.notes += notes

    if binomial:
        response, trials = responses.read_binomial(syntax.response, variables)
    else:
        response, trials = responses.read_response(syntax.response, variables), None
    values = {variable: variables.predictor(variable) for variable in syntax.predictors()}
    for variable, value in values.items():
        if isinstance(value, Factor) and len(value.levels) == 1:
            raise InputError(
                f"{variable.name!r} has only one level ({value.levels[0]!r}) in the usable rows."
            )
    labels = {variable: variables.factor(variable) for variable in syntax.groups()}
    examples = {variable: _without_rows(value) for variable, value in values.items()}

    def columns(terms: Sequence[Term], what: str) -> Estimable:
        found, notes = estimable_columns(terms, values, len(table), what)
        variables.notes += notes
        return found

    try:
        fixed = columns(syntax.fixed, "The fixed effects")
        random, indices = [], []
        for term in syntax.random:
            grouping, index = group_rows([labels[variable] for variable in term.group])
            random.append(_Random(term, columns(term.terms, f"The random effects {term.text}"), grouping))
            indices.append(index)
        encoder = Encoder(formula, syntax, binomial, states, examples, fixed, tuple(random))
        design = encoder._design(variables, values, indices, response, trials)
        check_design(design.fixed, design.random)
    except InputError as error:
        # Dropped rows and stray levels are often why a design fails, and there is no result to carry them.
        raise InputError(" ".join([str(error), *_notes(variables)])) from None
    predictors = dict(covariates((variable.name, value) for variable, value in values.items()))
    return replace(design, predictors=predictors, unused=partial(unused_columns, table, used)), encoder


def _notes(variables: Variables) -> tuple[str, ...]:
    return tuple(dict.fromkeys([*variables.table.notes, *variables.notes]))


def _columns_of(variables: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def _without_rows(value: Predictor) -> Predictor:
    if isinstance(value, Factor):
        return value.without_rows()
    return Basis(np.empty((0, 0))) if isinstance(value, Basis) else np.empty(0)


def _parse_for(formula: str, table: Table) -> Syntax:
    try:
        syntax = parse_formula(formula, table.columns, table._split_by)
        for name in syntax.mentioned:
            table.column(name)
    except InputError as error:
        for name in sorted(table.columns, key=len, reverse=True):
            if name in formula and spelled(name) not in formula and not name.isdigit():
                raise InputError(f"{error} Write the column {name!r} as {spelled(name)}.") from None
        raise
    return syntax


def _complete_rows(table: Table, names: Sequence[str]) -> tuple[Table, list[str]]:
    """The rows that have a value in each of these columns, and notes on whatever that loses."""
    if not len(table):
        raise InputError("Too few rows: the data have none.")
    columns = [table.column(name) for name in names]
    notes = [note for column in columns for note in column.notes]
    dropped = np.zeros(len(table), bool)
    for column in columns:
        dropped |= column.codes < 0
    if dropped.any():
        gaps = first_few([f"{gap:,} in {c.name!r}" for c in columns if (gap := int((c.codes < 0).sum()))], 10)
        if dropped.all():
            raise InputError(
                f"Too few rows: every row has a missing value ({gaps}).{read_as_missing(columns)}"
            )
        where = places(table.row_word, table.rows[dropped])
        notes.append(
            f"Dropped {dropped.sum():,} of {count(len(table), 'row')} with missing values ({gaps}): {where}."
            + read_as_missing(columns)
        )
    for column in columns:
        if column.kind == "category" or (column.kind == "text" and dropped.any()):
            expected = np.arange(len(column.distinct)) if column.kind == "category" else column.codes[dropped]
            unused = np.setdiff1d(expected[expected >= 0], column.codes[~dropped])
            if len(unused):
                notes.append(
                    f"Levels of {column.name!r} with no usable row are left out: "
                    f"{quoted(column.distinct[unused])}."
                )
    return (table.take(~dropped) if dropped.any() else table), notes
