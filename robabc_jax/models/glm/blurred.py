"""The summary of nearly separated data, blurred by a little noise.

At a steep anchor Ψ rests on the few rows near the boundary, so it takes a few values with high probability,
and an outlier moves it only slightly off one of them. A bandwidth tuned to an acceptance rate would shrink
until it resolved that gap: the outlier would count in full again, and the chains would stall.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.core.problem import Problem
from robabc_jax.core.summary import AutodiffSummary
from robabc_jax.models.glm.equations import moments

# Added to the unit variance of η. It widens a well determined coefficient's posterior by 2.5 %.
BLUR = 0.05


@pytree
class BlurredSummary(AutodiffSummary):
    root: Array  # of the noise's covariance

    @classmethod
    def at(cls, problem: Problem, position: Array) -> "BlurredSummary":
        theta = problem.parameters.theta
        slope = jax.jacfwd(lambda t: problem.correction(theta(t)))(position)
        root = jnp.linalg.cholesky(BLUR * moments(theta(position), problem.data)[1])
        # The equations of unsimulated coordinates hold exactly.
        simulated = jnp.arange(position.size) >= problem.parameters.unsimulated
        return cls(problem, position, slope, root * simulated)

    @property
    def noise_size(self) -> int:
        return super().noise_size + len(self.root)

    def _lanes(self, function: Any, positions: Array, noise: Array) -> Any:
        return super()._lanes(function, positions, noise[len(self.root) :])

    def value(self, positions: Array, noise: Array) -> Array:
        return super().value(positions, noise) + self.root @ noise[: len(self.root)]
