"""One formula for many responses: which columns they are, and one design shared between them."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError, as_list
from robabc_jax.formula.designs import build_design, compile_formula
from robabc_jax.formula.encoder import Encoder
from robabc_jax.formula.expressions import Expression, parse_expression
from robabc_jax.formula.responses import read_response
from robabc_jax.formula.sigma import without_zero_weights
from robabc_jax.formula.tokens import find, text_of, tokenize
from robabc_jax.formula.variables import Variables
from robabc_jax.models.designs.design import Design
from robabc_jax.models.families.table import family_named
from robabc_jax.tables.columns import tidy
from robabc_jax.tables.phrases import first_few, spelled
from robabc_jax.tables.table import Table


class SharedDesign:
    """``build_design`` for formulas that differ in their response alone.

    Coding the right side costs about as much as sampling, so complete responses of one table share it.
    """

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._last: tuple[Table, Table, Design, Encoder] | None = None

    def compile(self, formula: str, table: Table, name: str | None) -> Design:
        if name is not None and "`" in name:
            raise InputError(f"A formula cannot name the column {name!r}, which holds a backtick. Rename it.")
        family = family_named(self._options.get("family", "gaussian"))
        plain = not (family.of_trials or family.ordered or self._options.get("zero"))
        if name is None or not plain or not formula.startswith(f"{spelled(name)} ~"):
            return build_design(formula, table, **self._options)
        response, last = parse_expression(tokenize(spelled(name))), self._last
        if last and last[0] is table and (values := _without_notes(response, table, last[1])) is not None:
            design, encoder = last[2:]
            mentioned = tuple(
                name if each in encoder.syntax.response.columns else each for each in encoder.syntax.mentioned
            )
            syntax = replace(encoder.syntax, response=response, mentioned=mentioned)
            encoder = replace(encoder, formula=formula, syntax=syntax)
            recipe = design.recipe and design.recipe | {"columns": list(encoder.columns)}
            return replace(
                design,
                formula=formula,
                response_name=response.name,
                response=values,
                encoder=encoder,
                recipe=recipe,
            )
        design, encoder = compile_formula(formula, table, **self._options)
        variables = *encoder.syntax.predictors(), *encoder.syntax.groups(), *encoder.syntax.offsets
        used = [name, *(column for variable in variables for column in variable.columns)]
        used += [*encoder.sigma.syntax.columns, *encoder.residuals.syntax.columns]
        complete = table.take(np.all([table.column(column).codes >= 0 for column in used], axis=0))
        complete = without_zero_weights(complete, [], encoder.sigma.syntax.weights)[0]
        if _without_notes(response, table, complete) is not None:
            self._last = table, complete, design, encoder
        return design


def _without_notes(response: Expression, table: Table, used: Table) -> np.ndarray | None:
    """The response on the ``used`` rows, unless it drops a row or adds a note: the design would show that."""
    columns, variables = [table.column(name) for name in response.columns], Variables(used, {})
    if not columns or any(column.notes or (column.codes < 0).any() for column in columns):
        return None
    try:
        values = read_response(response, variables)
    except InputError:
        return None  # compile_formula says it, in the order in which a single fit would.
    return None if variables.notes else values


def response_formulas(
    formula: str, table: Table, responses: str | Sequence[str], reserved: Sequence[str | None]
) -> dict[str, str]:
    """For each response, the formula with its name in place of the first variable on the left."""
    tokens = tokenize(tidy(formula))
    if len(tildes := find(tokens, "~")) != 1:
        raise InputError(f'A formula has the form "y ~ terms", not {formula!r}.')
    left, right = tokens[: tildes[0]], tokens[tildes[0] :]
    if any(token.is_symbol(".") for token in right):
        raise InputError("With responses, write out the predictors: '.' would include the other responses.")
    variables = [
        token.value
        for token, following in zip(left, tokens[1:], strict=False)
        if token.kind == "name" and not following.is_symbol("(")
    ]
    if not variables:
        left, variables = tokenize("y"), ["y"]
    taken = {name and tidy(name) for name in reserved}
    taken |= {*(token.value for token in right if token.kind == "name"), *variables[1:]}
    taken -= set() if variables[0] in {token.value for token in right} else {variables[0]}

    def written(name: str) -> str:
        named = [
            replace(token, source=" " * token.source.startswith(" ") + spelled(name))
            if token.kind == "name" and token.value == variables[0]
            else token
            for token in left
        ]
        return f"{text_of(named)} {text_of(right)}"

    return {name: written(name) for name in _matching(table, responses, taken)}


def _matching(table: Table, responses: str | Sequence[str], taken: set[Any]) -> list[str]:
    """A pattern that is the name of a column means that column alone."""
    free = dict.fromkeys(name for name in table.columns if name not in taken)
    found: dict[str, None] = {}
    for pattern in map(tidy, map(str, as_list("responses", responses))):
        names = [pattern] if pattern in free else [name for name in free if fnmatchcase(name, pattern)]
        if not names:
            raise InputError(
                f"No column matches the responses {pattern!r}. Use names, or * and ? as in a shell. "
                f"Besides those in the formula, the columns are: {first_few(free, 20) or 'none'}."
            )
        found |= dict.fromkeys(names)
    if not found:
        raise InputError("responses is empty")
    return list(found)
