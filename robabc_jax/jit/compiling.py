"""The package's ``jit``, and XLA's options. On small data, what runs once is compiled lightly."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, update_wrapper, wraps
from typing import Any

import jax
import jaxlib

from robabc_jax.base.trees import is_traced
from robabc_jax.jit.executables import Executable, executable
from robabc_jax.jit.fingerprints import tracing_for
from robabc_jax.jit.hardware import current_plan, default_platform, tracing
from robabc_jax.jit.internals import flag, internal, safe_mode
from robabc_jax.jit.interpreting import interpreted
from robabc_jax.jit.lapack import matrix_by_matrix
from robabc_jax.jit.rewriting import rewritten
from robabc_jax.jit.sums import without_scatter, without_scatter_off_the_cpu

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
_BY_NUMPY = "interpreted"
# Added to other options: for small arrays and few passes, NumPy runs the program if it can.
INTERPRETED: Options = {_BY_NUMPY: True}
# GPU hosts would share out the tuning of kernels, and wait for ever for one that has the program cached.
_UNSHARED_TUNING: Options = {"xla_gpu_shard_autotuning": False}
# On a GPU XLA would compile and time many kernels for each small product. That takes several times as long
# as the rest, and lets rounding change with each compilation.
_UNTUNED: Options = {
    "xla_gpu_autotune_level": 0,
    "xla_gpu_enable_triton_gemm": False,
    "xla_gpu_experimental_enable_fusion_autotuner": False,
}
_DEBUGGING = ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")
_trace_state = internal("jax.extend.core", "get_opaque_trace_state")
_repeated = ContextVar("repeated", default=False)


@contextmanager
def repeating(often: bool = True) -> Iterator[None]:
    """For the work on one fit of many, whose programs are worth compiling well."""
    token = _repeated.set(often)
    try:
        yield
    finally:
        _repeated.reset(token)


def is_repeated() -> bool:
    return _repeated.get()


class Jitted:
    """A function of arrays, whose programs are kept in memory and on disk."""

    def __init__(self, function: Callable[..., Any], options: Options, static: tuple[int, ...]) -> None:
        update_wrapper(self, function)
        self.function, self._options, self._static = function, options, static

    def __call__(self, *args: Any) -> Any:
        if _left_to_jax(args):
            with self._tracing(args):
                return _program(self.function, self._static, current_plan())(*args)
        return self._executable(args)(*self._split(args)[1])

    def ahead(self, *args: Any) -> Executable | None:
        """Start to compile for arguments like these, if it can."""
        return None if _left_to_jax(args) else self._executable(args)

    def _split(self, args: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        static = tuple(args[i] for i in self._static)
        return static, tuple(each for i, each in enumerate(args) if i not in self._static)

    def _tracing(self, args: tuple[Any, ...]) -> Any:
        static, arrays = self._split(args)
        return tracing_for((static, jax.tree.structure(arrays)))

    def _executable(self, args: tuple[Any, ...]) -> Executable:
        recipe, (static, arrays) = (self.function, self._static, current_plan()), self._split(args)
        options = options_for(default_platform(), self._options)
        by_numpy = options.pop(_BY_NUMPY, False) and current_plan() == "cpu"

        def trace() -> Any:
            with self._tracing(args):
                # The first trace is kept by JAX, should XLA have to take over.
                if by_numpy and (found := interpreted(_precise(*recipe).trace(*args))):
                    return found
                return _program(*recipe).trace(*args)

        return executable((recipe, static, by_numpy), tuple(options.items()), trace, arrays)


def options_for(platform: str, on_a_cpu: Options) -> dict[str, Any]:
    for_speed = {} if safe_mode() else {"cpu": on_a_cpu, "gpu": _UNTUNED}.get(platform, {})
    return {**for_speed, **(_UNSHARED_TUNING if platform == "gpu" else {})}


def _left_to_jax(args: tuple[Any, ...]) -> bool:
    """Inside another program, or under a tool for debugging."""
    if any(flag(name, False) for name in _DEBUGGING) or current_plan() is None or is_traced(args):
        return True
    return tracing() if _trace_state is None else _trace_state() != _untraced()


@cache
def _untraced() -> Any:
    with ThreadPoolExecutor(1) as fresh:
        return fresh.submit(_trace_state).result()


def jitted(
    function: Callable[..., Any], options: Options | None = None, static: tuple[int, ...] = ()
) -> Jitted:
    """A ``jit`` with products in full precision, safe from ``lapack``'s deadlock and from ``sums``' scatters.

    The options are for a CPU, and do not count under another ``jit``.
    """
    return Jitted(function, options or {}, static)


def transient(function: Callable[..., Any]) -> Any:
    """``jitted`` for a closure, which the cache would keep alive."""
    return _safe(_precise.__wrapped__(function, (), None), (), None)


@cache
def _precise(function: Callable[..., Any], static: tuple[int, ...], plan: str | None) -> Any:
    # JAX keeps traces by the function, and each plan needs its own.
    @wraps(function)
    def precise(*args: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*args)

    return jax.jit(precise, static_argnums=static)


@cache
def _program(function: Callable[..., Any], static: tuple[int, ...], plan: str | None) -> Any:
    return _safe(_precise(function, static, plan), static, plan)


def _safe(precise: Any, static: tuple[int, ...], plan: str | None) -> Any:
    sums = {"cpu": (), None: (without_scatter_off_the_cpu,)}.get(plan, (without_scatter,))
    # The inner ``jit`` makes the program one equation, which is all that has to be traced a second time.
    return jax.jit(rewritten(precise, (matrix_by_matrix, *sums)), static_argnums=static)
