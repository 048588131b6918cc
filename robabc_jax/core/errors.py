"""What the package raises. This module imports nothing heavy, so the command line can use it at once."""

import sys
import warnings
from collections.abc import Iterable
from numbers import Integral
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
    if value not in choices:
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {value!r}")


def check_whole(least: int, **numbers: Any) -> None:
    for name, number in numbers.items():
        if number is not None and not (isinstance(number, Integral) and int(number) >= least):
            raise InputError(f"{name} must be a whole number of at least {least}, not {number!r}")


def warn(messages: Iterable[object], category: type[Warning] = RobustABCWarning) -> None:
    """On behalf of the nearest caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("robabc_jax."):
        frame, level = frame.f_back, level + 1
    for message in messages:
        warnings.warn(str(message), category, stacklevel=level)
