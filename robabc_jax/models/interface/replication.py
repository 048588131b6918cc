"""Replicated responses from any model's own simulator."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from robabc_jax.core.problem import Problem
from robabc_jax.jit.compiling import jitted
from robabc_jax.jit.hardware import on_the_host


@jitted
def _simulate(problem: Problem, theta: dict[str, Array], noise: Array) -> Array:
    return jax.vmap(problem.simulate)(theta, noise)


def replicate(
    problem: Problem, theta: dict[str, Any], draws: int, generator: np.random.Generator
) -> np.ndarray:
    """``(draws, y.size)``: a response for each draw of ``theta``, at the covariates that the model holds."""
    noise = generator.standard_normal((draws, math.prod(problem.noise_shape)))
    with on_the_host(x64=True):
        return np.asarray(_simulate(problem, theta, noise)).reshape(draws, -1)
