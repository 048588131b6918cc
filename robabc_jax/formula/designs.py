"""From a formula and a table to a ``Design``."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula import responses
from robabc_jax.formula.censoring import is_censored, read_censored
from robabc_jax.formula.covariates import covariates, unused_columns
from robabc_jax.formula.encoder import Encoder, RandomCoding
from robabc_jax.formula.estimable import Estimable, estimable_columns
from robabc_jax.formula.expressions import columns_of
from robabc_jax.formula.functions import State
from robabc_jax.formula.groups import group_rows
from robabc_jax.formula.identifiability import check_design
from robabc_jax.formula.recipes import example_from, example_record, recipe_of
from robabc_jax.formula.reference import reference_values
from robabc_jax.formula.residuals import ResidualCoding, parse_residuals
from robabc_jax.formula.sigma import SigmaCoding, parse_sigma, without_zero_weights
from robabc_jax.formula.syntax import Syntax, parse_formula
from robabc_jax.formula.terms import Term
from robabc_jax.formula.ties import find_cuts, find_nests
from robabc_jax.formula.variables import Variables
from robabc_jax.formula.zeros import ZeroCoding, check_takes_zero, check_zeros, parse_zero, zero_columns
from robabc_jax.models.designs.design import Design
from robabc_jax.models.families.table import family_named
from robabc_jax.tables.columns import read_as_missing
from robabc_jax.tables.factors import Factor
from robabc_jax.tables.phrases import count, first_few, places, quoted, spelled
from robabc_jax.tables.table import Table, as_table


def design_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``compile_formula``, from those of ``from_formula``."""
    found = {name: options.get(name) for name in ("sigma", "inverse_variance", "zero", "residual", "se")}
    return found | {"family": options.get("family") or "gaussian"}


def build_design(formula: str, data: Any, **options: Any) -> Design:
    """The arrays of an lme4-style formula on the complete rows of ``data``."""
    return compile_formula(formula, data, **options)[0]


def compile_formula(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    sigma: Any = None,
    inverse_variance: Any = None,
    zero: Any = None,
    residual: Any = None,
    se: Any = None,
) -> tuple[Design, Encoder]:
    """The design, and an encoder that gives new rows the same columns.

    For the binomial family, the left side is ``successes / trials``, or an outcome with two values.
    """
    if not isinstance(formula, str):
        raise InputError(f'The formula must be text such as "y ~ x", not {type(formula).__name__}.')
    # Under an ASCII locale, Python hands over the accents of a command line as escaped bytes.
    formula = formula.encode(errors="surrogateescape").decode(errors="replace")
    syntax = _parse_for(formula, table := as_table(data))
    law = family_named(family, is_censored(syntax.response))
    of_zero = parse_zero(zero, table.columns)
    check_takes_zero(law, zero)
    errors = parse_residuals(residual, se, table.columns)
    spread = parse_sigma(sigma, inverse_variance, table.columns)
    spread.check(syntax.response, table)
    used = columns_of([syntax.response, *syntax.predictors(), *syntax.groups(), *syntax.offsets])
    used = list(dict.fromkeys([*used, *spread.columns, *zero_columns(of_zero), *errors.columns]))
    errors.check_times(table, used)
    whole = table
    table, notes = without_zero_weights(*_complete_rows(table, used), spread.weights)
    if law.of_trials:
        table, notes = responses.without_empty_trials(table, notes, syntax.response)
    states: dict[str, State] = {}
    variables = Variables(table, states)
    variables.notes += [*notes, *_lost_levels(whole, table, used)]

    trials = censoring = levels = None
    if law.of_trials:
        response, trials = responses.read_binomial(syntax.response, variables)
    elif law.censored:
        response, censoring = read_censored(syntax.response, variables)
    elif law.ordered:
        if () not in syntax.fixed:
            raise InputError("An ordinal model has thresholds in place of an intercept: remove the 0 or -1.")
        levels = responses.read_ordinal(syntax.response, variables)
        response, levels = levels.codes + 1.0, Factor.from_record(levels.levels_record())
    else:
        response = responses.read_response(syntax.response, variables)
    if of_zero:
        check_zeros(syntax.response, of_zero, response, trials)
    joint = replace(syntax, fixed=(*syntax.fixed, *of_zero))
    values = {
        variable: variables.predictor(variable) for variable in (*joint.predictors(), *spread.variables)
    }
    for variable, value in values.items():
        if isinstance(value, Factor) and len(value.levels) == 1:
            raise InputError(
                f"{variable.name!r} has only one level ({value.levels[0]!r}) in the usable rows."
            )
    labels = {variable: variables.factor(variable) for variable in syntax.groups()}
    examples = {variable: example_from(example_record(value)) for variable, value in values.items()}

    def columns(terms: Sequence[Term], what: str) -> Estimable:
        found, notes = estimable_columns(terms, values, len(table), what)
        variables.notes += notes
        return found

    try:
        fixed = columns(syntax.fixed, "The fixed effects")
        random, indices = [], []
        for term in syntax.random:
            grouping, index = group_rows([labels[variable] for variable in term.group])
            random.append(
                RandomCoding(term, columns(term.terms, f"The random effects {term.text}"), grouping)
            )
            indices.append(index)
        if se is not None:  # A term with a level for each row goes last, where the engine looks for it.
            order = np.argsort([len(each.grouping.levels) == len(table) for each in random], kind="stable")
            random, indices = [random[i] for i in order], [indices[i] for i in order]
        coded = SigmaCoding.of(spread, values, len(table))
        reference, held = reference_values(joint, values, variables)
        cuts, nests = find_cuts(syntax, values, held), find_nests(syntax, values, reference, table)
        encoder = Encoder(
            formula, syntax, law, states, examples, fixed, tuple(random), coded, reference, cuts, nests
        )
        zeros = ZeroCoding(zero, of_zero, columns(of_zero, "The terms of zero")) if of_zero else None
        residuals = ResidualCoding.of(errors, variables, partial(fixed.coding.matrix, values, len(table)))
        encoder = replace(encoder, zero=zeros, levels=levels, residuals=residuals)
        design = encoder.design(variables, values, indices, response, trials)
        check_design(design.fixed, design.random, residual=(bool(law.extra) and se is None) or law.ordered)
    except InputError as error:
        # Dropped rows and stray levels are often why a design fails, and there is no result to carry them.
        raise InputError(" ".join([str(error), *variables.all_notes()])) from None
    predictors = dict(covariates((variable.written, value) for variable, value in values.items()))
    unused = partial(unused_columns, table, used)
    design = replace(
        design, predictors=predictors, unused=unused, held=held, censoring=censoring, table=table
    )
    return replace(design, recipe=recipe_of(encoder)), encoder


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
    if not dropped.any():
        return table, notes
    gaps = first_few([f"{gap:,} in {c.name!r}" for c in columns if (gap := int((c.codes < 0).sum()))], 10)
    if dropped.all():
        raise InputError(f"Too few rows: every row has a missing value ({gaps}).{read_as_missing(columns)}")
    where = places(table.row_word, table.rows[dropped])
    notes.append(
        f"Dropped {dropped.sum():,} of {count(len(table), 'row')} with missing values ({gaps}): {where}."
        + read_as_missing(columns)
    )
    return table.take(~dropped), notes


def _lost_levels(whole: Table, usable: Table, names: Sequence[str]) -> Iterator[str]:
    dropped = len(usable) < len(whole)
    for column in map(whole.column, names):
        if column.kind == "category" or (column.kind == "text" and dropped and not column.holds_dates):
            expected = np.arange(len(column.distinct)) if column.kind == "category" else column.codes
            lost = np.setdiff1d(expected[expected >= 0], usable.column(column.name).codes)
            if len(lost):
                levels = quoted(column.distinct[lost])
                yield f"Levels of {column.name!r} with no usable row are left out: {levels}."
