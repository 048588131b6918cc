"""The options ``sigma`` and ``inverse_variance``: how the residual variance differs between rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.coding import Coding, Values, factors_in, plan_coding
from robabc_jax.formula.expressions import Expression, columns_of, parse_expression
from robabc_jax.formula.groups import Grouping, group_rows
from robabc_jax.formula.rank import dependences
from robabc_jax.formula.terms import Term, expand, summands, variables_of
from robabc_jax.formula.tokens import Token, text_of, tokenize
from robabc_jax.formula.variables import Variables
from robabc_jax.models.designs.design import Sigma
from robabc_jax.models.effects.structure import sum_by
from robabc_jax.tables.columns import tidy
from robabc_jax.tables.phrases import count, distinct_names
from robabc_jax.tables.table import Table

_MOST_PARAMETERS = 60
# Of the largest weight to the smallest. Beyond it, floating point loses the lightest rows.
_WIDEST_WEIGHTS = 1e12


@dataclass(frozen=True)
class SigmaSyntax:
    texts: tuple[str | None, str | None]  # of the two options
    terms: tuple[Term, ...]
    weights: Expression | None

    @property
    def variables(self) -> Term:
        return variables_of(self.terms)

    @property
    def columns(self) -> list[str]:
        return columns_of([*self.variables, *filter(None, [self.weights])])

    def check(self, response: Expression, table: Table) -> None:
        for name in self.columns:
            table.column(name)
        if any(response in term for term in self.terms):
            raise InputError(f"sigma cannot depend on the response {response.name!r}. Try its log instead.")


def option_tokens(name: str, given: Any, example: str, columns: Sequence[str]) -> list[Token]:
    """Of an option that is the right side of a formula, or the name of a column."""
    if not (isinstance(given, str) and given.strip(" ~")):
        shown = repr(given) if isinstance(given, str) else type(given).__name__
        raise InputError(f'{name} is text that names columns of the data, such as "{example}"; not {shown}.')
    text = tidy(given.encode(errors="surrogateescape").decode(errors="replace")).removeprefix("~").strip()
    return [Token("name", text, f"`{text}`")] if text in columns else list(tokenize(text))


def parse_sigma(sigma: Any, inverse_variance: Any, columns: Sequence[str]) -> SigmaSyntax:
    terms: tuple[Term, ...] = ()
    if sigma is not None:
        right = option_tokens("sigma", sigma, "~ arm", columns)
        if len(right) > 2 and right[0].value == "1" and right[1].is_symbol("|"):  # As nlme writes it.
            right = right[2:]
        if any(token.is_symbol("~", "|", "||") for token in right):
            raise InputError(f'sigma has no left side and no random terms: write "~ arm + x", not {sigma!r}.')
        terms = tuple(filter(None, expand(summands(right), text_of(right))[0]))
    weights = None
    if inverse_variance is not None:
        weights = parse_expression(option_tokens("inverse_variance", inverse_variance, "n", columns))
    return SigmaSyntax((sigma, inverse_variance), terms, weights)


def without_zero_weights(
    table: Table, notes: list[str], weights: Expression | None
) -> tuple[Table, list[str]]:
    if weights is None:
        return table, notes
    variables = Variables(table, {})
    values = _weights(weights, variables, zeros=True)
    if not values.any():
        raise InputError(f"Too few rows: inverse_variance {weights.name} is 0 in all of them.")
    if values.max() > _WIDEST_WEIGHTS * values[values > 0].min():
        raise InputError(
            f"inverse_variance {weights.name} runs from {values[values > 0].min():g} to {values.max():g} "
            f"({variables.where(values == values.max())}), which floating point cannot resolve."
        )
    if values.all():
        return table, notes
    dropped = f"{count(int((values == 0).sum()), 'row')} whose weight {weights.name} is 0"
    return table.take(values > 0), [*notes, f"Dropped {dropped}: {variables.where(values == 0)}."]


def _weights(weights: Expression, variables: Variables, *, zeros: bool = False) -> np.ndarray:
    values = variables.numbers(weights)
    if (bad := values < 0 if zeros else values <= 0).any():
        raise InputError(
            f"inverse_variance {weights.name} must be positive; see {variables.where(bad)} "
            f"(the first has {values[bad][0]:g})."
        )
    return values


@dataclass(frozen=True)
class SigmaCoding:
    """Each combination of the factors is a level. The terms that hold a number are columns."""

    syntax: SigmaSyntax
    factors: tuple[Expression, ...]
    cells: Grouping | None
    numeric: Coding
    centres: np.ndarray  # (levels, columns)

    @classmethod
    def of(cls, syntax: SigmaSyntax, values: Values, rows: int) -> "SigmaCoding":
        plain = [term for term in syntax.terms if len(factors_in(term, values)) == len(term)]
        factors = factors_in(variables_of(plain), values)
        cells, index = group_rows(list(factors.values())) if factors else (None, np.zeros(rows, np.intp))
        numeric = Coding(())
        if len(plain) < len(syntax.terms):
            planned = plan_coding([(), *syntax.terms], values, rows, "sigma")[0].products
            numeric = Coding(tuple(each for each in planned if each.term and each.term not in plain))
        counts = np.bincount(index)
        if (size := len(counts) + len(numeric.products)) > _MOST_PARAMETERS:
            raise InputError(f"sigma has {size:,} levels and slopes; the limit is {_MOST_PARAMETERS}.")
        coded = cls(syntax, tuple(factors), cells, numeric, np.zeros((len(counts), 0)))
        if not numeric.products:
            return coded
        matrix, names = numeric.matrix(values, rows), (*coded.levels, *numeric.names)
        for found in dependences(np.hstack([np.eye(len(counts))[index], matrix])):
            raise InputError(found.refusal([name or "Intercept" for name in names], "The terms of sigma"))
        return replace(coded, centres=sum_by(index, matrix, len(counts)) / counts[:, None])

    @property
    def levels(self) -> tuple[str, ...]:
        def write(row: Sequence[str]) -> str:
            return ",".join(f"{each.name}={level}" for each, level in zip(self.factors, row, strict=True))

        return tuple(distinct_names(self.cells.labels(), write)) if self.cells else ("",)

    def __call__(self, values: Values, variables: Variables) -> Sigma | None:
        if not self.syntax.terms and self.syntax.weights is None:
            return None
        rows, given = len(variables.table), self.syntax.weights
        index, weights = np.zeros(rows, np.intp), np.ones(rows)
        if self.cells is not None:
            index = self.cells.index(list(factors_in(self.factors, values).values()))
            if (index < 0).any():
                raise InputError(
                    f"The fit has no residual variance for {variables.where(index < 0)} of the new data: "
                    f"it did not see that combination of {', '.join(each.name for each in self.factors)}."
                )
        if given is not None and set(given.columns) <= set(variables.table.columns):
            weights = _weights(given, variables)
        elif given is not None:
            variables.notes.append(f"The new data do not give {given.name}, so each row has the weight 1.")
        columns = self.numeric.matrix(values, rows) - self.centres[index]
        return Sigma(weights, self.levels, index, columns, self.numeric.names)
