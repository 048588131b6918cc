"""The kind of device that work is planned for, and the host, where everything else is done."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import is_traced
from robabc_jax.jit.threads import check_not_forked

# Names a kind of device whose plan is followed on any other, so that a CPU can test and count it.
PLAN_VARIABLE = "ROBABC_PLAN"
PLANS = ("cpu", "cuda", "tpu")
# Bytes, for a device that does not tell its own.
_ASSUMED_MEMORY = 8e9

T = TypeVar("T")
_plan: ContextVar[str | None] = ContextVar("plan", default=None)


def plan_for(device: Any) -> str:
    """One of ``PLANS``. Every GPU has CUDA's."""
    if (given := os.environ.get(PLAN_VARIABLE)) and given not in PLANS:
        raise InputError(f"{PLAN_VARIABLE} must be one of {', '.join(PLANS)}, not {given!r}")
    return given or (device.platform if device.platform in PLANS else "cuda")


def local_device(devices: Sequence[Any]) -> Any:
    """The first that this host has."""
    return next(each for each in devices if each.process_index == jax.process_index())


def memory_of(device: Any) -> float:
    return (device.memory_stats() or {}).get("bytes_limit") or _ASSUMED_MEMORY


def default_device() -> Any:
    """Where this thread's programs really run."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if device is None or isinstance(device, str) else device


def default_platform() -> str:
    return default_device().platform


def current_plan() -> str | None:
    """None inside a user's own program, which may be meant for any device."""
    return _plan.get()


def is_wide() -> bool:
    """Whether the program that is being traced should suit an accelerator."""
    return (_plan.get() or default_platform()) != "cpu"


@contextmanager
def running_on(device: Any, plan: str, x64: bool | None = None) -> Iterator[None]:
    """These settings hold for this thread and this block alone."""
    check_not_forked()
    with ExitStack() as stack:
        stack.callback(_plan.reset, _plan.set(plan))
        stack.enter_context(jax.default_device(device))
        # An accelerator would round the inputs of matrix products to 16 or 19 bits.
        stack.enter_context(jax.default_matmul_precision("highest"))
        if x64 is not None:
            stack.enter_context(jax.enable_x64(x64))
        yield


def host_device() -> Any:
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:  # JAX_PLATFORMS leaves the CPU out.
        return jax.local_devices()[0]


@contextmanager
def on_the_host(x64: bool | None = None) -> Iterator[None]:
    """For building models and describing results, which is small work and may need float64.

    An accelerator is left alone: its first array would make JAX reserve most of its memory.
    """
    device = host_device()
    plan = "cpu" if device.platform == "cpu" else plan_for(device)
    with running_on(device, plan, False if device.platform == "tpu" else x64):
        yield


def tracing() -> bool:
    """Whether this thread is inside ``jit`` or the like, where even constants become abstract."""
    with on_the_host():
        return is_traced(jax.device_put(0.0))


def untraced(action: Callable[[], T]) -> T:
    """Run it outside any ``jit`` or ``pmap`` that is being traced, which is a state of the thread alone."""
    if not tracing():
        return action()
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(action).result()
