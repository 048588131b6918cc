"""A table's columns as the checks for a wrong model take them."""

from collections.abc import Iterable, Iterator
from contextlib import suppress

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.variables import Predictor
from robabc_jax.models.designs.design import Covariate
from robabc_jax.tables.factors import Factor, factor_of
from robabc_jax.tables.phrases import spelled
from robabc_jax.tables.table import Table

# A wider table holds responses, or far more candidates than a test could choose among.
_MOST_UNUSED = 40
_MOST_LEVELS, _MOST_NUMBERED_LEVELS = 40, 8


def covariates(predictors: Iterable[tuple[str, Predictor]]) -> Iterator[tuple[str, Covariate]]:
    """Numbers with two values are a factor. A basis such as ``poly`` is left out."""
    for name, value in predictors:
        if isinstance(value, Factor):
            yield name, Covariate(value.codes, value.levels)
        elif isinstance(value, np.ndarray):
            low, high = value.min(), value.max()
            if ((value == low) | (value == high)).all():
                yield name, Covariate((value == high).astype(np.intp), (f"{low:g}", f"{high:g}"))
            else:
                yield name, Covariate(value, None)


def unused_columns(table: Table, used: Iterable[str]) -> dict[str, Covariate]:
    """Those that are complete and readable."""
    taken, found = set(used), {}
    names = [name for name in table.columns if name not in taken]
    for name in names if len(names) <= _MOST_UNUSED else ():
        with suppress(InputError):
            column = table.column(name)
            if (column.codes < 0).any():
                continue
            if column.kind == "number" and len(column.distinct) > _MOST_NUMBERED_LEVELS:
                if np.isfinite(numbers := column.numbers()).all():
                    found[spelled(name)] = Covariate(numbers, None)
            elif len(column.distinct) <= _MOST_LEVELS:
                factor = factor_of(column)
                found[spelled(name)] = Covariate(factor.codes, factor.levels)
    return found
