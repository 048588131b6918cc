"""Where and in what precision a computation runs, and how long its stages take."""

import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from robabc_jax.core.errors import ArgumentError, InputError, check_whole
from robabc_jax.core.hardware import on_the_host, plan_for, running_on
from robabc_jax.core.problem import Problem

_EXTRAS = {"cpu": None, "gpu": "cuda", "cuda": "cuda", "tpu": "tpu"}


@dataclass(frozen=True)
class Runtime:
    devices: tuple[Any, ...]
    estimating: np.dtype
    sampling: np.dtype

    @classmethod
    def choose(cls, problem: Problem, device: str | None, precision: str | None) -> "Runtime":
        """By default θ̃ is found in float64, and a model that is standardised is sampled in float32."""
        devices = find_devices(device)
        precision = check_precision(precision, plan_for(devices[0]))
        default = "float32" if problem.functions.extensions.standardised else "float64"
        return cls(devices, np.dtype(precision or "float64"), np.dtype(precision or default))

    @property
    def wide(self) -> bool:
        """Whether the work is planned for an accelerator."""
        return plan_for(self.devices[0]) != "cpu"

    def using(self, dtype: np.dtype) -> AbstractContextManager[None]:
        local = next(device for device in self.devices if device.process_index == jax.process_index())
        return running_on(local, plan_for(local), dtype == np.float64)

    def hosting(self) -> AbstractContextManager[None]:
        """For small work beside the device's, in the precision of the estimate."""
        return on_the_host(self.estimating == np.float64)


def check_precision(precision: str | None, platform: str) -> str | None:
    """The precision to use throughout on this platform, if there is one."""
    if precision not in (None, "float32", "float64"):
        raise InputError(f'precision must be "float32" or "float64", not {precision!r}')
    if platform == "tpu" and precision == "float64":
        raise InputError('a TPU has no float64: use precision "float32", or device "cpu"')
    return "float32" if platform == "tpu" else precision


def find_devices(device: str | None) -> tuple[Any, ...]:
    """Every device of one kind, on every host; by default of the best kind there is."""
    if device is not None and device not in _EXTRAS:
        raise InputError(f'device must be "cpu", "gpu" or "tpu", not {device!r}')
    try:
        return tuple(jax.devices(device))
    except RuntimeError:
        if device is None:
            raise
        extra = _EXTRAS[device]
        hint = f"Install robabc-jax[{extra}] and check the driver" if extra else "Check JAX_PLATFORMS"
        raise InputError(f"JAX finds no {device} here, only {jax.default_backend()}. {hint}") from None


def check_seed(seed: Any) -> None:
    if seed is None:
        raise ArgumentError("seed must be a whole number, not None: for fresh draws, pass a random one")
    check_whole(0, seed=seed)


@contextmanager
def progress_bar(wanted: bool | None, **options: Any) -> Iterator[Any]:
    """A tqdm bar or None; by default a bar in a terminal or a notebook, on the first host."""
    if wanted is None:
        wanted = (sys.stderr.isatty() or "ipykernel" in sys.modules) and jax.process_index() == 0
    if not wanted:
        yield None
        return
    from tqdm import tqdm

    with tqdm(leave=False, miniters=0, **options) as bar:
        yield bar


class Stopwatch:
    """Seconds by stage, with tracing and compilation taken out of each and counted as "compile"."""

    def __init__(self) -> None:
        self.seconds = {"compile": 0.0}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        spans: list[tuple[float, float]] = []

        def listen(event: str, start_time: float, end_time: float, **_: Any) -> None:
            if event.startswith("/jax/core/compile/"):
                spans.append((start_time, end_time))

        jax.monitoring.register_event_time_span_listener(listen)
        started = time.perf_counter()
        try:
            yield
        finally:
            elapsed = time.perf_counter() - started
            jax.monitoring.unregister_event_time_span_listener(listen)
            compiling, reached = 0.0, 0.0
            for start, end in sorted(spans):  # Traces nest, so spans overlap.
                compiling += max(0.0, end - max(start, reached))
                reached = max(reached, end)
            self.seconds["compile"] += compiling
            self.seconds[name] = self.seconds.get(name, 0.0) + max(0.0, elapsed - compiling)
