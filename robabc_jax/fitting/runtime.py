"""Where and in what precision a computation runs."""

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from robabc_jax.base.errors import ArgumentError, InputError, check_whole
from robabc_jax.core.estimation import is_small
from robabc_jax.core.problem import Problem
from robabc_jax.jit.hardware import local_device, on_the_host, plan_for, running_on
from robabc_jax.samplers.engine.sampler import Sampler

_CUDA = "robabc-jax[cuda] for CUDA 12 or robabc-jax[cuda13] for CUDA 13, but not both"
_EXTRAS = {"cpu": None, "gpu": _CUDA, "cuda": _CUDA, "tpu": "robabc-jax[tpu]"}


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

    def for_sampler(self, sampler: Sampler) -> np.dtype:
        return self.estimating if sampler.needs_float64 else self.sampling

    def using(self, dtype: np.dtype) -> AbstractContextManager[None]:
        local = local_device(self.devices)
        return running_on(local, plan_for(local), dtype == np.float64)

    def hosting(self) -> AbstractContextManager[None]:
        """For small work beside the device's, in the precision of the estimate."""
        return on_the_host(self.estimating == np.float64)

    def solving(self, problem: Problem) -> AbstractContextManager[None]:
        """For one θ̃. The host has a small one long before an accelerator's programs are compiled."""
        return self.hosting() if self.wide and is_small(problem) else self.using(self.estimating)


def check_precision(precision: str | None, platform: str) -> str | None:
    """The precision to use throughout on this platform, if there is one."""
    if precision not in (None, "float32", "float64"):
        raise InputError(f'precision must be "float32" or "float64", not {precision!r}')
    if platform == "tpu" and precision == "float64":
        raise InputError('a TPU has no float64: use precision "float32", or device "cpu"')
    return "float32" if platform == "tpu" else precision


def find_devices(device: str | None) -> tuple[Any, ...]:
    """Every device of one kind, on every host; by default of the best kind there is."""
    if device is not None and device not in tuple(_EXTRAS):
        raise InputError(f'device must be "cpu", "gpu" or "tpu", not {device!r}')
    try:
        return tuple(jax.devices(device))
    except RuntimeError:
        if device is None:
            raise
        extra = _EXTRAS[device]
        hint = f"Check the driver, and install {extra}" if extra else "Check JAX_PLATFORMS"
        raise InputError(f"JAX finds no {device} here, only {jax.default_backend()}. {hint}") from None


def check_seed(seed: Any) -> None:
    if seed is None:
        raise ArgumentError("seed must be a whole number, not None: for fresh draws, pass a random one")
    check_whole(0, seed=seed)
