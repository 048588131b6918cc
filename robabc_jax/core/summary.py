"""The summary statistic: the estimating function of simulated samples, with θ fixed at θ̃."""

import math
from abc import ABC, abstractmethod
from typing import Any

import jax
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.core.problem import Problem


class Summary(ABC):
    """Σψ(g(θ, u); θ̃) for many lanes at once. Subclasses are pytrees, and lanes are always last.

    Whatever depends on θ̃ alone, the consistency correction included, is computed when one is built.
    """

    @property
    @abstractmethod
    def noise_size(self) -> int:
        """The number of standard normals behind one sample."""

    def observed(self, problem: Problem, position: Array, psi: Array) -> Array:
        """The summary of the observed data, whose Σψ(y; θ̃) is ``psi``."""
        return psi

    def of_responses(self, problem: Problem, position: Array, responses: Array) -> Array:
        """``(d, lanes)`` for responses with lanes last."""
        return jax.vmap(problem.psi, (None, -1), -1)(problem.parameters.theta(position), responses)

    def prepare(self, normals: Array) -> Any:
        """The work on ``(noise_size, lanes)`` normals that does not depend on θ."""
        return normals

    @abstractmethod
    def value(self, positions: Array, noise: Any) -> Array:
        """``(d, lanes)``."""

    @abstractmethod
    def value_and_slope(self, positions: Array, noise: Any) -> tuple[Array, Array]:
        """The value, and its Jacobian ``(d, d, lanes)`` in the θ that simulates."""

    @abstractmethod
    def anchor_slope(self, positions: Array, noise: Any, at_root: Any = True) -> Array:
        """∂Ψ(y*; t)/∂t at t = θ̃ with the sample held fixed, ``(d, d, lanes)``.

        A screening's summary is not ``at_root``. Then t acts through the residuals alone: the rest of the
        slope is proportional to Ψ, and would favour some screenings.
        """


@pytree
class AutodiffSummary(Summary):
    """The summary of any model, from its own functions."""

    problem: Problem
    anchor: Array
    correction_slope: Array

    @property
    def noise_size(self) -> int:
        return math.prod(self.problem.noise_shape)

    def _one(self, position: Array, anchor: Array, noise: Array) -> Array:
        theta = self.problem.parameters.theta
        return self.problem.psi(theta(anchor), self.problem.simulate(theta(position), noise))

    def _lanes(self, function: Any, positions: Array, noise: Array) -> Any:
        return jax.vmap(function, (-1, None, -1), -1)(positions, self.anchor, noise)

    def value(self, positions: Array, noise: Array) -> Array:
        return self._lanes(self._one, positions, noise)

    def value_and_slope(self, positions: Array, noise: Array) -> tuple[Array, Array]:
        twice = jax.jacfwd(lambda *args: (self._one(*args),) * 2, has_aux=True)
        slope, value = self._lanes(twice, positions, noise)
        return value, slope

    def anchor_slope(self, positions: Array, noise: Array, at_root: Any = True) -> Array:
        slope = self._lanes(jax.jacfwd(self._one, argnums=1), positions, noise)
        return slope - self.correction_slope[..., None]


def summary_at(problem: Problem, position: Array) -> Summary:
    """Fix the estimating function of a problem at a position."""
    if problem.functions.extensions.summary is not None:
        return problem.functions.extensions.summary(problem, position)
    slope = jax.jacfwd(lambda t: problem.correction(problem.parameters.theta(t)))(position)
    return AutodiffSummary(problem, position, slope)
