"""Replicated responses from any model's own simulator."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from robabc_jax.core.compiling import jitted
from robabc_jax.core.errors import InputError
from robabc_jax.core.labels import Simulated, check_prediction_size
from robabc_jax.core.model import Model
from robabc_jax.core.problem import Problem


@jitted
def _simulate(problem: Problem, theta: dict[str, Array], noise: Array) -> Array:
    return jax.vmap(problem.simulate)(theta, noise)


def replicate(model: Model, values: np.ndarray, data: Any, generator: np.random.Generator) -> Simulated:
    """One simulated response for each row of ``values``, at the covariates that the model holds."""
    if data is not None:
        raise InputError(
            "Only a formula model encodes new data. Build a model on them, and pass it as model=."
        )
    problem = model.problem
    check_prediction_size(len(values), problem.y.size)
    noise = generator.standard_normal((len(values), math.prod(problem.noise_shape)))
    with jax.enable_x64(jax.default_backend() != "tpu"):
        responses = np.asarray(_simulate(problem, model.labels.by_name(values), noise)).reshape(
            len(values), -1
        )
    rows = np.arange(problem.y.size) if model.labels.rows is None else model.labels.rows
    observed, masked = np.ravel(problem.y), model.labels.masked
    return Simulated(
        rows, None, responses, observed if masked is None else np.where(masked, np.nan, observed)
    )
