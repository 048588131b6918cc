"""From the linear predictor back to the scale on which the response was measured."""

import ast
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from robabc_jax.formula.censoring import value_of
from robabc_jax.formula.expressions import Expression
from robabc_jax.models.families.family import Family

_BASES = {"log": math.e, "log2": 2.0, "log10": 10.0, "log1p": math.e}


class Scale(NamedTuple):
    label: str  # of the values on it
    inverse: Callable[[np.ndarray], np.ndarray]
    ratio: str = ""  # what the inverse of a difference is called, if it is a ratio
    base: float = math.e
    note: str = ""


def shown_response(response: Expression, family: type[Family]) -> Expression:
    """Without what only says how to read it."""
    return response.part(ast.Name(response.columns[0])) if family.ordered else value_of(response)


def link_label(response: Expression, family: type[Family]) -> str:
    response = shown_response(response, family)
    return family.link.label.format(response.name) if family.link else response.name


def response_scale(response: Expression, family: type[Family]) -> Scale | None:
    """None if the left side is no transform that can be undone."""
    response = shown_response(response, family)
    if link := family.link:
        return Scale(link.inverse_label.format(response.name), link.inverse, link.ratio)
    tree = response.tree
    if isinstance(tree, ast.Name):
        return Scale(response.name, np.asarray)
    if not isinstance(tree, ast.Call) or not tree.args:
        return None
    function, (inner, *others) = ast.unparse(tree.func).removeprefix("np."), tree.args
    others += [keyword.value for keyword in tree.keywords]
    base, shift = _BASES.get(function, 0.0), float(function == "log1p")
    match others:
        case [ast.Constant(value=int() | float() as given)] if function == "log":
            base = float(given)
        case [_, *_]:
            return None
    match inner:
        case ast.BinOp(left, ast.Add(), ast.Constant(value=int() | float() as added)):
            inner, shift = left, shift + added
    label = ast.unparse(inner)
    note = f"The means of {response.name} are transformed back, which gives medians of {label}."
    if function == "sqrt":
        return Scale(label, lambda x: np.maximum(x, 0) ** 2 - shift, note=note)
    return Scale(label, lambda x: base**x - shift, "" if shift else "ratio", base, note) if base else None
