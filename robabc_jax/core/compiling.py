"""XLA's options for a CPU. On small data the wait is compilation, so what runs once is compiled lightly."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import jax
import jaxlib

Options = Mapping[str, Any]

# Every core has items of its own, so splitting single operations between cores only adds hand-overs.
HOT_LOOP: Options = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
# The older code generator takes two thirds of the time. Later versions of jaxlib abort on the option.
LIGHT: Options = {"xla_cpu_use_fusion_emitters": False} if jaxlib.__version__.startswith("0.10.") else {}
UNOPTIMISED: Options = {**LIGHT, "xla_backend_optimization_level": 0}


def jitted(function: Callable[..., Any], options: Options, static: tuple[int, ...] = ()) -> Any:
    """One ``jit`` for each function and options. With options, it cannot be called under another."""
    return _jitted(function, tuple(options.items()), static)


@cache
def _jitted(
    function: Callable[..., Any], options: tuple[tuple[str, Any], ...], static: tuple[int, ...]
) -> Any:
    return jax.jit(function, static_argnums=static, compiler_options=dict(options) or None)
