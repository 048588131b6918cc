"""One scale on which the densities of several models' responses can be compared."""

import ast
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.censoring import value_of, with_limits
from robabc_jax.formula.derivatives import Derivative
from robabc_jax.formula.variables import Variables
from robabc_jax.models.designs.design import Design


class Measured(NamedTuple):
    """A response. Arrays have an entry for each row."""

    values: np.ndarray
    # What the model gives a probability, and no density: 1 for a value itself, ±2 for all beyond it.
    kinds: np.ndarray
    log_slopes: np.ndarray  # of the formula's left side in the values; 0 where there is no density

    @classmethod
    def plain(cls, values: np.ndarray, kinds: Any) -> "Measured":
        return cls(values, kinds + np.zeros(len(values)), np.zeros(len(values)))

    def equals(self, other: "Measured") -> bool:
        """A NumPyro model's data may have been rounded to single precision."""
        return np.allclose(self.values, other.values, 2e-7, 0) and np.array_equal(self.kinds, other.kinds)


def common_scale(responses: Mapping[Any, Design | Measured]) -> dict[Any, Measured]:
    """That of the left sides if they are alike, and otherwise that of the column that they transform."""
    designs = {name: each for name, each in responses.items() if isinstance(each, Design)}
    found = {
        name: _as_written(each) if isinstance(each, Design) else each for name, each in responses.items()
    }
    (first, usual), *others = found.items()
    for name, own in others:
        if len(own.values) != len(usual.values):
            raise InputError(
                f"{first!r} has {len(usual.values):,} rows and {name!r} has {len(own.values):,}. Give them "
                "the same rows, in the same order."
            )
        if not np.array_equal(own.kinds == 0, usual.kinds == 0):
            raise InputError(
                f"{first!r} and {name!r} cannot be compared: for some rows one gives a density and the "
                "other a probability. Compare counts with counts, and give all the same censoring and zeros."
            )
    if not all(own.equals(usual) for _, own in others):
        found |= {name: _untransformed(name, design, found[name]) for name, design in designs.items()}
    for name, own in found.items():
        if not own.equals(found[first]):
            raise InputError(f"{first!r} and {name!r} have different responses, so they cannot be compared.")
    return found


def _as_written(design: Design) -> Measured:
    kinds = design.family.discrete | ((design.response == 0) & (design.zero is not None))
    kinds = 1.0 * kinds if design.censoring is None else 2 * design.censoring
    return Measured.plain(design.recorded(design.response), kinds)


def _untransformed(name: Any, design: Design, written: Measured) -> Measured:
    if design.family.discrete:
        return written
    encoder: Any = design.encoder
    value = value_of(encoder.syntax.response)
    problem = f"The left side of {name!r}, {value.name}, differs from another candidate's"
    if len(value.columns) != 1:
        raise InputError(f"{problem}, and is no transform of one column. Their scores cannot be compared.")
    variables = with_limits(value, Variables(design.table, encoder.states))
    slopes = Derivative(variables.evaluate, encoder.states, value.columns[0])(value) + 0 * written.values
    dense = written.kinds == 0
    direction = np.sign(np.median(slopes[dense]))
    if (bad := dense & ~(np.isfinite(slopes) & (direction * slopes > 0))).any():
        raise InputError(
            f"{problem}, and has no finite slope of one sign at {variables.where(bad)}. Their scores "
            "cannot be compared. If the values include 0, add a constant inside the transform."
        )
    kinds = np.where(written.kinds == 1, 1, direction * written.kinds)
    values = variables.numbers(value.part(ast.Name(value.columns[0])))
    return Measured(values, kinds, np.log(np.where(dense, np.abs(slopes), 1)))
