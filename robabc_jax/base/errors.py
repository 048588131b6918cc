"""What the package raises. This module imports nothing heavy, so the command line can use it at once."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """The data, formula, model or settings cannot be used. The message names the cause."""


class ArgumentError(InputError, TypeError):
    """A call has an argument that the function does not take, for which Python raises ``TypeError``."""


class ConvergenceError(RuntimeError):
    """The estimating equations have no root that the solvers can find."""


class RobustABCWarning(UserWarning):
    """A result needs attention: the same text is in its ``warnings``."""


class PriorWarning(RobustABCWarning):
    """A prior is far from the data. It is raised before sampling, so that nobody waits to learn it."""


def check_choice(option: str, value: Any, choices: tuple[str, ...]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {value!r}")


def is_number(value: Any) -> bool:
    """One real number, in whatever library's type. ``True`` is none."""
    if hasattr(value, "dtype"):
        return getattr(value, "shape", None) == () and value.dtype.kind in "iuf"
    return isinstance(value, Real) and not isinstance(value, bool)


def check_numbers(**numbers: Any) -> None:
    for name, number in numbers.items():
        if number is not None and not is_number(number):
            raise InputError(f"{name} must be a number, not {number!r}")


def check_share(**shares: Any) -> None:
    for name, share in shares.items():
        if not (is_number(share) and 0 < share < 1):
            raise InputError(f"{name} must lie between 0 and 1, not {share!r}.")


def check_texts(**texts: Any) -> None:
    for name, text in texts.items():
        if not (text is None or isinstance(text, str)):
            raise InputError(f"{name} must be text, not {text!r}")


def as_list(option: str, given: Any) -> list[Any]:
    """An option that takes one name or several."""
    if not isinstance(given, Iterable):
        raise InputError(f"{option} must be a name or a list of names, not {given!r}")
    return [given] if isinstance(given, str) else list(given)


def check_paths(**paths: Any) -> None:
    for name, path in paths.items():
        if not (path is None or isinstance(path, os.PathLike) or (path and isinstance(path, str))):
            raise InputError(f"{name} must be a path, not {path!r}")


def check_whole(least: int, **numbers: Any) -> None:
    for name, number in numbers.items():
        if number is not None and not (
            isinstance(number, Integral) and is_number(number) and int(number) >= least
        ):
            raise InputError(f"{name} must be a whole number of at least {least}, not {number!r}")


def check_flags(*, optional: bool = False, **flags: Any) -> None:
    """Any text or number has a truth value, so ``"off"`` would mean on. 0 and 1 are plain enough."""
    for name, flag in flags.items():
        whole = isinstance(flag, Integral) or getattr(flag, "dtype", None) == "bool"
        if not ((optional and flag is None) or (whole and not getattr(flag, "ndim", 0) and flag in (0, 1))):
            raise InputError(f"{name} must be True or False, not {flag!r}")


def check_functions(*, optional: bool = False, **functions: Any) -> None:
    for name, function in functions.items():
        if not (callable(function) or (optional and function is None)):
            raise InputError(f"{name} must be a function, not {type(function).__name__}")


@contextmanager
def quietly() -> Iterator[None]:
    """For a caller that passes our warnings on in its own way."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RobustABCWarning)
        yield


def warn(messages: Iterable[object], category: type[Warning] = RobustABCWarning) -> None:
    """On behalf of the nearest caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("robabc_jax."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(str(message), category, stacklevel=level)
