"""Ψ(y; θ) = t(y) − θ, where t is the estimate whose simulated statistic matches that of y, to first order."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.core.parameters import Theta
from robabc_jax.core.problem import Problem
from robabc_jax.core.summary import AutodiffSummary
from robabc_jax.models.glmm.data import MixedData
from robabc_jax.models.glmm.statistic import statistic


def _estimates(data: MixedData, y: Array) -> Array:
    return data.gain @ (statistic(data, y) - data.centre[:, None])


def estimating_function(theta: Theta, y: Array, data: MixedData) -> Array:
    return _estimates(data, y[:, None])[:, 0]


def correction(theta: Theta, data: MixedData) -> Array:
    return jnp.concatenate([theta["fixed"], theta["variances"]])


def moments(theta: Theta, data: MixedData) -> tuple[Array, Array]:
    return jnp.eye(len(data.covariance), dtype=data.covariance.dtype), data.covariance


def simulate(theta: Theta, noise: Array, data: MixedData) -> Array:
    return data.sample(correction(theta, data)[:, None], data.prepare(noise[:, None]))[:, 0]


@pytree
class MixedSummary(AutodiffSummary):
    """With the lanes last throughout."""

    @classmethod
    def at(cls, problem: Problem, position: Array) -> "MixedSummary":
        return cls(problem, position, jnp.eye(position.size, dtype=position.dtype))

    def of_responses(self, problem: Problem, position: Array, responses: Array) -> Array:
        return _estimates(problem.data, responses)

    def prepare(self, normals: Array) -> Any:
        return self.problem.data.prepare(normals)

    def value(self, positions: Array, noise: Any) -> Array:
        return _estimates(self.problem.data, self.problem.data.sample(positions, noise))

    def value_and_slope(self, positions: Array, noise: Any) -> tuple[Array, Array]:
        def along(direction: Array) -> tuple[Array, Array]:
            tangents = jnp.broadcast_to(direction[:, None], positions.shape)
            return jax.jvp(lambda each: self.value(each, noise), (positions,), (tangents,))

        return jax.vmap(along, out_axes=(None, 1))(self.correction_slope)

    def anchor_slope(self, positions: Array, noise: Any, at_root: Any = True) -> Array:
        return jnp.broadcast_to(-self.correction_slope[..., None], (len(positions), *positions.shape))
