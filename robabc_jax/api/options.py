"""The names of a call's options, checked so that a slip costs neither a fit nor a batch of them."""

import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from robabc_jax.base.errors import ArgumentError
from robabc_jax.tables.phrases import closest, first_few
from robabc_jax.tables.table import read_table


def options_of(*functions: Callable[..., Any]) -> list[str]:
    """The names of the functions' keyword-only arguments."""
    parameters = (each for function in functions for each in inspect.signature(function).parameters.values())
    return [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    """Of its keyword-only arguments, also through a decorator."""
    parameters = inspect.signature(function).parameters
    return {name: parameters[name].default for name in options_of(function)}


def check_names(caller: str, given: Iterable[str], valid: Sequence[str]) -> None:
    unknown = [name for name in given if name not in valid]
    if not unknown:
        return
    hint = ""
    if reading := [name for name in unknown if name in options_of(read_table)]:
        hint = f" To say how a file is read, pass read_table(path, {reading[0]}=...) as the data."
    elif near := closest(unknown[0], valid):
        hint = f" Did you mean {near}?"
    raise ArgumentError(
        f"{caller} has no option {first_few(unknown)}.{hint} Its options are {', '.join(valid)}."
    )
