"""What a compiled program depends on, as a key that is the same in every process."""

import dataclasses
import hashlib
import os
import platform
import sys
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial, reduce
from pathlib import Path
from types import FunctionType, MethodType
from typing import Any

import jax
import jaxlib
import numpy as np
import numpyro
import scipy

from robabc_jax.base.version import __version__
from robabc_jax.jit.fingerprints import Fingerprint

_PACKAGE = Path(__file__).parents[1]
# Code that only a change of the package's source or of a version can change.
_KNOWN_MODULES = ("robabc_jax.", "numpyro.distributions.", "numpyro.infer.")
_CONTAINERS = (tuple, list, dict, type(None))
# JAX's settings that leave a program as it is have one of these words in their names.
_IDLE_SETTINGS = ("cache", "log", "dump", "traceback", "default_device", "platform")
_PROCESSOR_FIELDS = ("vendor_id", "cpu family", "model", "model name", "flags", "Features", "CPU part")


class _Unnamed(Exception):
    """It is or holds a user's code, of which a name says nothing."""


def key_by_name(parts: Any, devices: Sequence[Any]) -> str | None:
    """For a program that these functions, settings and shapes determine, so that it need not be traced."""
    try:
        return key_by_text(repr(_named(parts)), devices)
    except _Unnamed:
        return None


def is_named(part: Any) -> bool:
    """Whether it holds none of a user's code."""
    with suppress(_Unnamed):
        _named(part)
        return True
    return False


def key_by_text(text: str, devices: Sequence[Any]) -> str:
    settings = [
        (name, repr(value))
        for name, value in sorted(jax.config.values.items())
        if not any(word in name for word in _IDLE_SETTINGS)
    ]
    flags = [os.environ.get(name) for name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")]
    hardware = [(each.id, each.process_index, each.device_kind) for each in devices]
    whole = text, settings, flags, hardware, devices[0].platform, devices[0].client.platform_version
    return hashlib.sha256(repr((whole, _installation(), _processor())).encode()).hexdigest()[:40]


def _named(part: Any) -> Any:
    if type(part) in (bool, int, float, str, bytes, type(None)) or isinstance(part, np.dtype | np.number):
        return part
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _named(part.node_data()), [_named(child) for child in part.children()]
    if isinstance(part, type | FunctionType):
        return _name_of(part)
    if isinstance(part, MethodType):
        return _named(part.__self__), part.__name__
    if isinstance(part, partial):
        return _named((part.func, part.args, sorted(part.keywords.items())))
    if isinstance(part, tuple | list):
        return _name_of(type(part)), [_named(each) for each in part]
    if dataclasses.is_dataclass(part) and not isinstance(part, Fingerprint):
        return _name_of(type(part)), [_named(getattr(part, each.name)) for each in dataclasses.fields(part)]
    raise _Unnamed


def _name_of(code: Any) -> str:
    """Closures, and wrappers that borrow a name, are not what that name leads to."""
    if code in _CONTAINERS:
        return code.__name__
    module = str(code.__module__)
    if module.startswith(_KNOWN_MODULES):
        with suppress(AttributeError, KeyError):
            found = reduce(getattr, code.__qualname__.split("."), sys.modules[module])
            if code is found or code is found.function:
                return f"{module}:{code.__qualname__}"
    raise _Unnamed


@cache
def _installation() -> tuple[str, ...]:
    """With the source, since an edited checkout keeps its version."""
    source = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*.py")):
        source.update(path.read_bytes())
    versions = (each.__version__ for each in (jax, jaxlib, np, numpyro, scipy))
    return __version__, source.hexdigest(), sys.version, *versions


@cache
def _processor() -> tuple[str, ...]:
    """Machine code takes every instruction that this processor has, and a home may be shared with others."""
    try:
        with open("/proc/cpuinfo") as file:
            lines = list(iter(lambda: file.readline().strip(), ""))
    except OSError:
        lines = []
    found = [line for line in lines if line.partition(":")[0].strip() in _PROCESSOR_FIELDS]
    return platform.system(), platform.machine(), *(found or [platform.processor(), platform.node()])
