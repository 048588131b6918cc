"""The encoding of a fit, for its own rows and for new ones."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula import responses
from robabc_jax.formula.coding import Values
from robabc_jax.formula.estimable import Estimable
from robabc_jax.formula.expressions import Expression, columns_of
from robabc_jax.formula.functions import Basis, State
from robabc_jax.formula.groups import Grouping
from robabc_jax.formula.reference import Reference, check_new_column
from robabc_jax.formula.residuals import ResidualCoding
from robabc_jax.formula.sigma import SigmaCoding
from robabc_jax.formula.syntax import RandomSyntax, Syntax
from robabc_jax.formula.terms import Term, term_name
from robabc_jax.formula.ties import Nest
from robabc_jax.formula.variables import Predictor, Variables
from robabc_jax.formula.zeros import ZeroCoding, zero_columns
from robabc_jax.models.designs.design import Design, RandomTerm, threshold_names
from robabc_jax.models.families.family import Family
from robabc_jax.tables.factors import Factor
from robabc_jax.tables.phrases import closest, quoted
from robabc_jax.tables.table import as_table

_FROM_POPULATION = "the effect is that of a new group from the population."


@dataclass(frozen=True)
class RandomCoding:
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
    family: type[Family]
    states: dict[str, State]
    examples: dict[Expression, Predictor]  # each predictor's type and levels, without rows
    fixed: Estimable
    random: tuple[RandomCoding, ...]
    sigma: SigmaCoding
    reference: dict[str, Reference]  # for the columns of the fixed effects and the offsets
    cuts: dict[Term, Grouping]  # factors that are made of covariates, and the combinations of their levels
    nests: dict[str, Nest]  # by column, the outer ones first
    zero: ZeroCoding | None = None
    levels: Factor | None = None  # of an ordinal response
    residuals: ResidualCoding = field(default_factory=ResidualCoding)
    before: int = 0  # coefficients that precede those of ``fixed``

    @property
    def further(self) -> tuple[str, ...]:
        """The parameters that follow the coefficients of ``fixed``, and that means can depend on."""
        return self.zero.names if self.zero else threshold_names(self.levels.levels) if self.levels else ()

    @property
    def joint(self) -> "Encoder":
        """For a grid that also has the variables of ``zero``."""
        terms = self.zero.terms if self.zero else ()
        return replace(self, syntax=replace(self.syntax, fixed=(*self.syntax.fixed, *terms)))

    @property
    def of_zero(self) -> "Encoder":
        """With the terms of ``zero`` in place of the fixed effects."""
        assert self.zero is not None
        syntax = replace(self.syntax, fixed=self.zero.terms, offsets=())
        columns = set(zero_columns(self.zero.terms))
        return replace(
            self,
            syntax=syntax,
            fixed=self.zero.columns,
            cuts={term: own for term, own in self.cuts.items() if set(term) <= set(syntax.variables)},
            nests={name: own for name, own in self.nests.items() if {name, *own.outer} <= columns},
            zero=None,
            before=len(self.fixed.coding.names),
        )

    @property
    def columns(self) -> tuple[str, ...]:
        """Every column that was named."""
        of_zero = zero_columns(self.zero.terms) if self.zero else ()
        return tuple(
            dict.fromkeys(
                [*self.syntax.mentioned, *self.sigma.syntax.columns, *of_zero, *self.residuals.syntax.columns]
            )
        )

    def __call__(self, new_data: Any) -> Design:
        """No response is needed. A group that is new, empty or not a column of ``new_data`` gets index -1."""
        table = as_table(new_data)
        if not len(table):
            raise InputError("The new data have no rows.")
        variables = Variables(table, self.states)
        for name in columns_of([*self.examples, *self.syntax.offsets]):
            column = table.column(name)
            variables.notes += column.notes
            if (missing := column.codes < 0).any():
                raise InputError(f"The new data have no value of {name!r} in {column.where(missing)}.")
            if name in self.reference:
                check_new_column(column, self.reference[name], self.syntax)
        values = {variable: self.as_in_fit(variable, variables) for variable in self.examples}
        of_zero = [self.zero.columns] if self.zero else []
        for columns in (self.fixed, *(random.effects for random in self.random), *of_zero):
            columns.check_new_rows(values, len(table), variables.where)
        indices = [
            self._group_index(random.syntax.group, random.grouping, variables) for random in self.random
        ]
        trials = self._trials(variables) if self.family.of_trials else None
        return self.design(variables, values, indices, np.full(len(table), np.nan), trials)

    def as_in_fit(self, variable: Expression, variables: Variables) -> Predictor:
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

    def _group_index(self, group: Term, grouping: Grouping, variables: Variables) -> np.ndarray:
        table = variables.table
        index = np.full(len(table), -1)
        if absent := [name for name in columns_of(group) if name not in table.columns]:
            # Leaving the column out is the way to ask for the population, so only a likely slip is noted.
            unused = (name for name in table.columns if name not in self.syntax.mentioned)
            if near := closest(absent[0], unused):
                variables.notes.append(
                    f"The new data have {near!r} but no column {absent[0]!r}, so {_FROM_POPULATION}"
                )
            return index
        labelled = np.all([table.column(name).codes >= 0 for name in columns_of(group)], axis=0)
        if labelled.any():
            present = Variables(table.take(labelled), self.states)
            index[labelled] = grouping.index([present.factor(variable) for variable in group])
        if (unseen := labelled & (index < 0)).any():
            variables.notes.append(
                f"The fit did not see the {term_name(group)!r} of {variables.where(unseen)}, "
                f"so {_FROM_POPULATION}"
            )
        return index

    def _trials(self, variables: Variables) -> np.ndarray:
        if counts := responses.counts_of(self.syntax.response):
            _, trials = counts
            if set(trials.columns) <= set(variables.table.columns):
                return responses.read_trials(trials, variables)
            variables.notes.append(
                f"The new data do not give {trials.name!r}, so each row is one trial "
                "and its mean a probability."
            )
        return np.ones(len(variables.table))

    def design(
        self,
        variables: Variables,
        values: Values,
        indices: Sequence[np.ndarray],
        response: np.ndarray,
        trials: np.ndarray | None,
    ) -> Design:
        table, sigma = variables.table, self.sigma(values, variables)
        random, coding = zip(self.random, indices, strict=True), self.residuals
        series = np.full(len(table), -1 if coding.syntax.group else 0)
        if coding.grouping is not None:
            series = self._group_index(coding.syntax.group, coding.grouping, variables)
        return Design(
            formula=self.formula,
            response_name=self.syntax.response.name,
            response=response,
            trials=trials,
            family=self.family,
            offset=sum(map(variables.numbers, self.syntax.offsets), np.zeros(len(table))),
            fixed=self.fixed.coding.matrix(values, len(table)),
            fixed_names=self.fixed.coding.names,
            fixed_terms=self.fixed.coding.terms,
            random=tuple(term for part, index in random for term in part.terms(values, index)),
            rows=table.rows,
            row_word=table.row_word,
            encoder=self,
            notes=variables.all_notes(),
            sigma=sigma,
            **coding(variables, series),
            zero=self.zero(values, len(table)) if self.zero else None,
            levels=dict(zip(own.levels, own.values.tolist(), strict=True)) if (own := self.levels) else None,
        )
