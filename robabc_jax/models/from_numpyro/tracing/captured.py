"""The data that a function reads from its closure or its module, made into arguments.

Left where they are, they would be compiled in, and other data of the same shape would compile again.
"""

import functools
from collections import OrderedDict
from types import FunctionType
from typing import Any

import jax
import numpy as np

from robabc_jax.jit.views import reading, visible

_DATA = (np.ndarray, jax.Array, np.generic, int, float, str)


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
    for name, value in visible(function).items():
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
    seen = visible(function)
    values = {
        name: rebind(seen[name], value) if isinstance(seen.get(name), FunctionType) else value
        for name, value in captured.items()
    }
    return reading(function, values)
