"""The Gaussian likelihood of a linear model in many lanes, each with its own sample and variances.

As in the simulator, the largest factor is taken in closed form and the others by a dense factorisation.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from robabc_jax.core import linalg
from robabc_jax.core.marginal import Marginal
from robabc_jax.core.problem import Problem
from robabc_jax.core.trees import pytree, static
from robabc_jax.models.linear import simulator
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.grouping import Factor
from robabc_jax.models.linear.lanes import LinearSummary
from robabc_jax.models.linear.simulator import Noise, Part
from robabc_jax.models.padding import Padding

# The likelihood factorises a matrix this wide many times for each solve.
_WIDEST_OUTER = 128


def whole_part(factors: Sequence[Factor], parts: Sequence[Part], pad: Padding) -> Part | None:
    """One part for all the factors, unless they are too large for it or there are none."""
    if len(parts) > 1:
        parts = simulator.plan(factors, pad, _WIDEST_OUTER)
    return parts[0] if len(parts) == 1 else None


class Statistics(NamedTuple):
    """Of W = [X, y − Xβ̃]: only the last of its columns for a sample, and the others once for all."""

    rest: Array  # (p + 1, lanes): Wᵀ(I − QQᵀ) times the column, with Q that of the inner factor
    inner: Array | None  # (levels, k, lanes): Qᵀ times the column
    outer: Array | None  # (blocks, width, lanes): Oᵀ(I − QQᵀ) times the column


@pytree
class LinearMarginal(Marginal):
    summary: LinearSummary
    y: Array
    of_fixed: Statistics | None  # with the columns of X for lanes
    levels: Array
    information: Array
    terms: tuple[int, ...] = static()

    @classmethod
    def at(cls, problem: Problem, summary: LinearSummary) -> "LinearMarginal":
        information = -summary.correction_slopes[:, summary.coefficients.size :]
        return cls(
            summary, problem.screening, None, problem.data.counts, information, (*summary.data.terms, 1)
        )

    def prepared(self) -> "LinearMarginal":
        return replace(self, of_fixed=_statistics(self.summary.data.fixed, self.summary.data))

    def of_sample(self, positions: Array, noise: Noise) -> Statistics:
        return _statistics(self.summary.sample(positions, noise), self.summary.data)

    def of_typical_sample(self) -> Statistics:
        data, whitening = self.summary.data, self.summary.whitening
        scaled = whitening.apply(data.grouping, *data.grouping.split(self.summary.clipped(self.y)))
        variances = whitening.variances[:, None]
        return _statistics(variances[-1] * scaled + data.grouping.covariance_times(variances, scaled), data)

    def forms(self, variances: Array, statistics: Statistics) -> tuple[Array, Array]:
        data, fixed, residual = self.summary.data, self.of_fixed, variances[-1]
        assert fixed is not None
        upper = beside(fixed.rest[None, :-1], statistics.rest[None, :-1])[0]
        forms = jnp.concatenate([upper, statistics.rest[None]]) / residual
        log_determinant = data.counts[-1] * jnp.log(residual)
        if data.whole is None or fixed.inner is None or statistics.inner is None:
            return log_determinant, forms
        covariance = data.grouping.factors[data.whole.inner].covariance(variances)
        root = linalg.cholesky(covariance + residual * linalg.identity(covariance))
        inner = linalg.solve_lower(root, beside(fixed.inner, statistics.inner))
        forms += gram(inner)
        log_determinant += linalg.log_determinant(root / jnp.sqrt(residual))
        if (outer := data.whole.outer) is None or fixed.outer is None or statistics.outer is None:
            return log_determinant, forms
        rest = beside(fixed.outer, statistics.outer) / residual
        found = simulator.inflation(outer, outer.own(data.grouping, variances), residual, root, inner, rest)
        forms += gram(linalg.solve_lower(found.factor, found.normals)) - gram(found.normals)
        return log_determinant + linalg.log_determinant(found.factor), forms


def _statistics(columns: Array, data: LinearData) -> Statistics:
    inner, rest, outer = None, columns, None
    if data.whole is not None:
        inner, rest, outer = simulator.take_apart(data.grouping, data.whole, columns)
    return Statistics(jnp.concatenate([data.fixed.T @ rest, linalg.column_sums(rest**2)[None]]), inner, outer)


def beside(fixed: Array, sample: Array) -> Array:
    """``(a, b, p)`` and ``(a, b, lanes)`` as ``(a, b, p + 1, lanes)``."""
    shared = jnp.broadcast_to(fixed[..., None], (*fixed.shape, sample.shape[-1]))
    return jnp.concatenate([shared, sample[:, :, None]], 2)


def gram(columns: Array) -> Array:
    """Σ over blocks of AᵀA, for ``(blocks, m, k, lanes)``."""
    return jnp.einsum("bmic,bmjc->ijc", columns, columns)
