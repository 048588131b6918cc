"""The Gaussian likelihood of a linear model in many lanes, each with its own sample and variances."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import is_traced, pytree, static
from robabc_jax.core.marginal import Marginal
from robabc_jax.core.problem import Problem
from robabc_jax.models.linear.summary import LinearSummary


@pytree
class LinearMarginal(Marginal):
    summary: LinearSummary
    y: Array
    of_fixed: Any  # statistics, with the columns of X for lanes
    levels: Any
    information: Any
    terms: tuple[int, ...] = static()
    residuals: int = static()

    @classmethod
    def at(cls, problem: Problem, summary: LinearSummary) -> "LinearMarginal":
        data, size = problem.data, problem.data.residuals.size
        shapes = data.residuals.split(summary.whitening.variances)[0]
        information = -summary.correction_slopes[:, summary.coefficients.size :]
        # V is not linear in a shape, so the slope of its trace is not its information.
        xp: Any = jnp if is_traced(summary) else np
        own = np.eye(len(information))[len(information) - size :][: len(shapes)]
        rest = np.diag(1 - own.sum(0))
        information = (
            rest @ information @ rest + own.T * (data.second_moment * data.counts[-1] / shapes**2) @ own
        )
        levels = xp.concatenate(
            [data.counts[:-1], data.counts[-1:].repeat(len(shapes)), data.residuals.counts]
        )
        own_terms = data.residuals.terms
        return cls(
            summary, problem.screening, None, levels, information, (*data.terms, *own_terms), len(own_terms)
        )

    def _statistics(self, samples: Array) -> Any:
        return self.summary.data.residuals.statistics(samples, self.summary.data)

    def prepared(self) -> "LinearMarginal":
        return replace(self, of_fixed=self._statistics(self.summary.data.fixed))

    def of_sample(self, positions: Array, noise: Any) -> Any:
        return self._statistics(self.summary.sample(positions, noise))

    def of_typical_sample(self) -> Any:
        data, whitening = self.summary.data, self.summary.whitening
        scaled, variances = (
            whitening.transposed(data.grouping, self.summary.clipped(self.y)),
            whitening.variances[:, None],
        )
        return self._statistics(
            data.residuals.times(variances, scaled, data) + data.grouping.covariance_times(variances, scaled)
        )

    def forms(self, variances: Array, statistics: Any) -> tuple[Array, Array]:
        return self.summary.data.residuals.forms(variances, self.of_fixed, statistics, self.summary.data)
