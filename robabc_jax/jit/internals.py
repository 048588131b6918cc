"""What the package takes from JAX beyond its stable interface, and when it does without.

JAX promises nothing of these names and flags. So each is looked up when it is needed, and whoever asks has a
slower way that does not need it.
"""

import os
import re
from contextlib import suppress
from importlib import import_module
from typing import Any

import jax
import jaxlib

from robabc_jax.base.errors import InputError

NEWEST_TESTED = (0, 12, 2)
SAFE_VARIABLE = "ROBABC_SAFE_MODE"
_SWITCH = dict.fromkeys(("1", "on", "true", "yes"), True) | dict.fromkeys(("0", "off", "false", "no"), False)


def safe_mode() -> bool:
    """Whether to do without stored executables, the interpreter and XLA's options for speed."""
    if given := os.environ.get(SAFE_VARIABLE):
        if given.lower() not in _SWITCH:
            raise InputError(f"{SAFE_VARIABLE} must be 1 or 0, not {given!r}")
        return _SWITCH[given.lower()]
    versions = (tuple(map(int, re.findall(r"\d+", each.__version__)[:3])) for each in (jax, jaxlib))
    return max(versions) > NEWEST_TESTED


def internal(module: str, name: str) -> Any:
    """None if this JAX does not have it."""
    with suppress(ImportError):
        return getattr(import_module(module), name, None)
    return None


def flag(name: str, removed: Any) -> Any:
    """The value of one of JAX's settings. Where that is gone, JAX behaves as if it were ``removed``."""
    return getattr(jax.config, name, removed)
