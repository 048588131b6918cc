"""The package's ``jit``, and XLA's options for a CPU. On small data, what runs once is compiled lightly."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import jax
import jaxlib

from robabc_jax.core.lapack import unbatched

Options = Mapping[str, Any]

# Every core has items of its own, so splitting single operations between cores only adds hand-overs.
HOT_LOOP: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
# The older code generator takes two thirds of the time. Later versions of jaxlib abort on the option.
LIGHT: Options = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
# For a long program that runs for a second or two: it compiles in half of the time.
BRIEF: Options = {**HOT_LOOP, **LIGHT, "xla_backend_optimization_level": 1}
UNOPTIMISED: Options = {**LIGHT, "xla_backend_optimization_level": 0}


def on_cpu(options: Options) -> Options:
    """For a program that runs on the default device."""
    return options if jax.default_backend() == "cpu" else {}


def jitted(function: Callable[..., Any], options: Options | None = None, static: tuple[int, ...] = ()) -> Any:
    """One ``jit`` for each function and options, safe from ``lapack``'s deadlock.

    With options, it cannot be called under another.
    """
    return _jitted(function, tuple((options or {}).items()), static)


def transient(function: Callable[..., Any]) -> Any:
    """``jitted`` for a closure, which the cache would keep alive."""
    return _jitted.__wrapped__(function, (), ())


@cache
def _jitted(
    function: Callable[..., Any], options: tuple[tuple[str, Any], ...], static: tuple[int, ...]
) -> Any:
    # The inner ``jit`` makes the program one equation, which is all that has to be traced a second time.
    safe = unbatched(jax.jit(function, static_argnums=static))
    return jax.jit(safe, static_argnums=static, compiler_options=dict(options) or None)
