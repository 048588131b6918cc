"""The option ``zero``: the terms of the log odds of an extra zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.coding import Values
from robabc_jax.formula.estimable import Estimable
from robabc_jax.formula.expressions import Expression, columns_of
from robabc_jax.formula.sigma import option_tokens
from robabc_jax.formula.terms import Term, expand, summands, variables_of
from robabc_jax.formula.tokens import text_of
from robabc_jax.models.designs.design import Zero
from robabc_jax.models.families.family import Family


def parse_zero(zero: Any, columns: Sequence[str]) -> tuple[Term, ...]:
    """No terms without the option."""
    if zero is None:
        return ()
    right = option_tokens("zero", zero, "~ arm", columns)
    if any(token.is_symbol("~", "|", "||") for token in right):
        raise InputError(f'zero has no left side and no random terms: write "~ 1" or "~ arm", not {zero!r}.')
    if not (terms := expand(summands(right), text_of(right))[0]):
        raise InputError(
            'zero has no terms. Write "~ 1" for one chance in all rows, or leave the option out.'
        )
    return terms


def zero_columns(terms: Sequence[Term]) -> list[str]:
    return columns_of(variables_of(terms))


def check_takes_zero(family: type[Family], zero: Any) -> None:
    if zero is not None and not family.takes_zero:
        raise InputError(
            f"zero does not apply to the {family.title} family. It is for counts, for proportions, and with "
            'family="gamma" for positive values that may also be 0.'
        )


def check_zeros(response: Expression, terms: Sequence[Term], y: np.ndarray, trials: Any) -> None:
    if set(response.columns[:1]) & set(zero_columns(terms)):
        raise InputError(f"zero cannot depend on the response {response.name!r}.")
    if y.all():
        raise InputError(f"The response {response.name!r} has no zeros, so leave the option zero out.")
    if trials is not None and trials.max() < 2:
        raise InputError("With one trial in each row, an extra zero looks like any failure. Leave zero out.")


@dataclass(frozen=True)
class ZeroCoding:
    text: str
    terms: tuple[Term, ...]
    columns: Estimable

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(map(_named, self.columns.coding.names))

    def __call__(self, values: Values, rows: int) -> Zero:
        coding = self.columns.coding
        terms = {_named(term): tuple(map(_named, names)) for term, names in coding.terms.items()}
        return Zero(coding.matrix(values, rows), self.names, terms)


def _named(name: str) -> str:
    return f"zero({name})"
