"""The likelihood in many lanes, where the residual variances differ. A sample is its own statistic."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core import linalg
from robabc_jax.core.marginal import Marginal
from robabc_jax.core.problem import Problem
from robabc_jax.core.trees import pytree, static
from robabc_jax.models.linear.lanes import LinearSummary
from robabc_jax.models.linear.likelihood import beside, gram
from robabc_jax.models.linear.unequal_simulator import Weighted


@pytree
class UnequalMarginal(Marginal):
    summary: LinearSummary
    y: Array
    levels: Array
    information: Array
    terms: tuple[int, ...] = static()
    residuals: int = static()

    @classmethod
    def at(cls, problem: Problem, summary: LinearSummary) -> "UnequalMarginal":
        data: Any = problem.data
        ratios = data.unequal.split(summary.whitening.variances)[0]
        information = -np.array(summary.correction_slopes[:, summary.coefficients.size :])
        # V is not linear in a ratio, so the slope of its trace is not its information.
        own = len(information) - data.unequal.size + np.arange(len(ratios))
        information[own], information[:, own] = 0, 0
        information[own, own] = data.second_moment * data.counts[-1] / ratios**2
        levels = np.concatenate([data.counts[:-1], data.counts[-1:].repeat(len(ratios)), data.unequal.counts])
        arrays: Any = levels, information
        size = data.unequal.size
        return cls(summary, problem.screening, arrays[0], arrays[1], (*data.terms, *[1] * size), size)

    def prepared(self) -> "UnequalMarginal":
        return self

    def of_sample(self, positions: Array, noise: Array) -> Array:
        return self.summary.sample(positions, noise)

    def of_typical_sample(self) -> Array:
        whitening: Any = self.summary.whitening
        grouping, variances = self.summary.data.grouping, whitening.variances[:, None]
        scaled = whitening.transposed(grouping, self.summary.clipped(self.y))
        return scaled / whitening.scales**2 + grouping.covariance_times(variances, scaled)

    def forms(self, variances: Array, statistics: Array) -> tuple[Array, Array]:
        data = self.summary.data
        assert data.unequal is not None
        precisions, columns = 1 / data.unequal.at(variances), beside(data.fixed[None], statistics[None])[0]
        weighted, logs = columns * precisions[:, None], -jnp.log(precisions)
        log_determinant = linalg.column_sums(logs) if data.present is None else data.present @ logs
        # The products of X with itself are the same in every lane, which makes them one matrix product.
        square = jnp.tensordot(data.fixed[:, :, None] * data.fixed[:, None], precisions, (0, 0))
        last = jnp.concatenate([data.fixed.T @ weighted[:, -1], (statistics * weighted[:, -1]).sum(0)[None]])
        forms = jnp.concatenate([jnp.concatenate([square, last[:-1, None]], 1), last[None]])
        if data.whole is None:
            return log_determinant, forms
        part = Weighted.of(data.grouping, data.whole, variances, precisions)
        plain, rest = part.take_apart(weighted)
        inner = linalg.solve_lower(part.root, plain)
        forms += gram(inner) - gram(plain)
        log_determinant += linalg.log_determinant(part.root)
        if rest is None:
            return log_determinant, forms
        found = part.inflation(variances, inner, rest)
        forms += gram(linalg.solve_lower(found.factor, found.normals)) - gram(found.normals)
        return log_determinant + linalg.log_determinant(found.factor), forms
