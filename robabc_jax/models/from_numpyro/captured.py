"""The data that a function reads from its closure or its module, made into arguments.

Left where they are, they would be compiled in, and a change to them would go unseen. JAX 0.10 also fails
on a NumPy array that it has met both in single and in double precision.
"""

import functools
from collections import OrderedDict
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType
from typing import Any

import jax
import numpy as np

_DATA = (np.ndarray, jax.Array, np.generic, int, float, str)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _visible(function: FunctionType) -> dict[str, Any]:
    found = {
        name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is still empty.
            found[name] = cell.cell_contents
    return found


def _is_data(value: Any) -> bool:
    if type(value) is dict:
        return all(map(_is_data, value.values()))
    return all(map(_is_data, value)) if type(value) in (list, tuple) else isinstance(value, _DATA)


def capture(function: Any, callers: tuple[Any, ...] = ()) -> Any:
    """A pytree of what the function reads, and what the functions of its own module that it calls read."""
    if isinstance(function, functools.partial):
        return function.args, function.keywords, capture(function.func, callers)
    if not isinstance(function, FunctionType):
        return {}
    found = {}
    for name, value in _visible(function).items():
        if _is_data(value):
            found[name] = ordered(value)
        elif (
            isinstance(value, FunctionType)
            and value.__globals__ is function.__globals__
            and value not in (*callers, function)
        ):
            found[name] = capture(value, (*callers, function))
    return found


def ordered(value: Any) -> Any:
    """Dicts as ``OrderedDict``: JAX would rebuild a plain one sorted, and a model may loop over it."""
    if type(value) is dict:
        return OrderedDict((key, ordered(each)) for key, each in value.items())
    return type(value)(map(ordered, value)) if type(value) in (list, tuple) else value


def rebind(function: Any, captured: Any) -> Any:
    """A copy of the function that reads these values instead."""
    if isinstance(function, functools.partial):
        args, keywords, inner = captured
        return functools.partial(rebind(function.func, inner), *args, **keywords)
    if not jax.tree.leaves(captured):
        return function
    visible, code = _visible(function), function.__code__
    values = {
        name: rebind(visible[name], value) if isinstance(visible[name], FunctionType) else value
        for name, value in captured.items()
    }
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    copy = FunctionType(
        code,
        function.__globals__
        | {name: value for name, value in values.items() if name not in code.co_freevars},
        function.__name__,
        function.__defaults__,
        tuple(CellType(values[name]) if name in values else cell for name, cell in cells),
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy
