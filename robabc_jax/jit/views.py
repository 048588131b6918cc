"""A user's objects, with a new view of each NumPy array that their code can reach.

JAX remembers by its identity what it has converted an array to. It would go on using the old values after the
array has been changed in place, and single precision where double is asked for. A new view is new to JAX.
"""

import copy
import functools
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_INSTALLED = tuple(sysconfig.get_paths()[name] for name in ("stdlib", "platstdlib", "purelib", "platlib"))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def visible(function: FunctionType) -> dict[str, Any]:
    """What it can read by name, from its module and its closure."""
    found = {
        name: function.__globals__[name] for name in _names(function.__code__) if name in function.__globals__
    }
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # The cell is still empty.
            found[name] = cell.cell_contents
    return found


def reading(function: FunctionType, values: dict[str, Any]) -> FunctionType:
    """A copy of the function, for which these names have other values."""
    code = function.__code__
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    other = FunctionType(
        code,
        function.__globals__ | {name: each for name, each in values.items() if name not in code.co_freevars},
        function.__name__,
        function.__defaults__,
        tuple(CellType(values[name]) if name in values else cell for name, cell in cells),
    )
    other.__kwdefaults__ = function.__kwdefaults__
    return other


def _is_users(module: str | None) -> bool:
    name = module or ""
    if name.partition(".")[0] in ("robabc_jax", *sys.stdlib_module_names):
        return False
    return not (getattr(sys.modules.get(name), "__file__", None) or "").startswith(_INSTALLED)


def with_new_views(value: Any) -> Any:
    """Whatever leads to no array stays the same object."""
    return _Viewer().of(value, frozenset())


class _Viewer:
    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, Any]] = {}

    def of(self, value: Any, names: frozenset[str]) -> Any:
        """``names`` are those that the code uses, and so all that it can take from a module."""
        if isinstance(value, int | float | str):
            return value
        if isinstance(value, ModuleType):
            return self._module(value, names)
        if id(value) not in self._done:
            self._done[id(value)] = value, value  # Should it lead back to itself.
            self._done[id(value)] = value, self._new(value, names)
        return self._done[id(value)][1]

    def _changed(self, items: Any, names: frozenset[str]) -> dict[Any, Any]:
        return {key: new for key, old in items if (new := self.of(old, names)) is not old}

    def _module(self, module: ModuleType, names: frozenset[str]) -> Any:
        if not _is_users(module.__name__):
            return module
        used = [(name, each) for name, each in vars(module).items() if name in names]
        if not (changed := self._changed(used, names - {n for n, v in used if isinstance(v, ModuleType)})):
            return module
        other = ModuleType(module.__name__)
        vars(other).update(vars(module) | changed)
        return other

    def _function(self, function: FunctionType) -> FunctionType:
        names = frozenset(_names(function.__code__))
        defaults = function.__defaults__, function.__kwdefaults__
        # An installed decorator keeps the user's function in its closure.
        seen = visible(function).items()
        own = _is_users(function.__module__) and not function.__code__.co_filename.startswith(_INSTALLED)
        changed = self._changed(
            [each for each in seen if own or each[0] in function.__code__.co_freevars], names
        )
        if (new := self.of(defaults, names)) is defaults and not changed:
            return function
        other = reading(function, changed)
        other.__defaults__, other.__kwdefaults__ = new
        return other

    def _new(self, value: Any, names: frozenset[str]) -> Any:
        if type(value) is np.ndarray:
            return value.view()
        if isinstance(value, FunctionType):
            return self._function(value)
        if isinstance(value, MethodType):
            parts = value.__func__, value.__self__
            return value if (new := self.of(parts, names)) is parts else MethodType(*new)
        if type(value) is functools.partial:
            whole = value.func, value.args, value.keywords
            return (
                value if (new := self.of(whole, names)) is whole else type(value)(new[0], *new[1], **new[2])
            )
        if type(value) in (tuple, list) or (isinstance(value, tuple) and hasattr(value, "_make")):
            if not (changed := self._changed(enumerate(value), names)):
                return value
            return getattr(value, "_make", type(value))(changed.get(i, each) for i, each in enumerate(value))
        if isinstance(value, dict):
            if changed := self._changed(value.items(), names):
                (value := copy.copy(value)).update(changed)
            return value
        module = str(type(value).__module__)
        own = isinstance(value, SimpleNamespace) or module.startswith("numpyro.") or _is_users(module)
        attributes = getattr(value, "__dict__", {}) if own and not isinstance(value, type) else {}
        if changed := self._changed(attributes.items(), names):
            vars(value := copy.copy(value)).update(changed)
        return value
