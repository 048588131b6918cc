"""The package's ``jit``, and XLA's options for a CPU. On small data, what runs once is compiled lightly."""

from collections.abc import Callable, Mapping
from functools import cache, wraps
from typing import Any

import jax
import jaxlib

from robabc_jax.core.hardware import current_plan, default_platform
from robabc_jax.core.lapack import matrix_by_matrix
from robabc_jax.core.rewriting import rewritten
from robabc_jax.core.sums import without_scatter, without_scatter_off_the_cpu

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
# GPU hosts would share out the tuning of kernels, and wait for ever for one that has the program cached.
_UNSHARED_TUNING: dict[str, Any] = {"xla_gpu_shard_autotuning": False}


def jitted(function: Callable[..., Any], options: Options | None = None, static: tuple[int, ...] = ()) -> Any:
    """A ``jit`` with products in full precision, safe from ``lapack``'s deadlock and from ``sums``' scatters.

    The options are for a CPU. With them, it cannot be called under another ``jit``.
    """

    @wraps(function)
    def call(*args: Any) -> Any:
        own = tuple(options.items()) if options and default_platform() == "cpu" else ()
        return _program(function, own, static, current_plan())(*args)

    return call


def across_hosts(function: Callable[..., Any], options: Options, static: tuple[int, ...]) -> Any:
    """``jitted`` for a program that several hosts may run together."""
    own = _UNSHARED_TUNING | dict(options if default_platform() == "cpu" else {})
    return _program(function, tuple(own.items()), static, current_plan())


def transient(function: Callable[..., Any]) -> Any:
    """``jitted`` for a closure, which the cache would keep alive."""
    return _program.__wrapped__(function, (), (), None)


@cache
def _program(
    function: Callable[..., Any],
    options: tuple[tuple[str, Any], ...],
    static: tuple[int, ...],
    plan: str | None,
) -> Any:
    # JAX keeps traces by the function, and each plan needs its own.
    @wraps(function)
    def precise(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args)

    sums = {"cpu": (), None: (without_scatter_off_the_cpu,)}.get(plan, (without_scatter,))
    # The inner ``jit`` makes the program one equation, which is all that has to be traced a second time.
    safe = rewritten(jax.jit(precise, static_argnums=static), (matrix_by_matrix, *sums))
    return jax.jit(safe, static_argnums=static, compiler_options=dict(options) or None)
