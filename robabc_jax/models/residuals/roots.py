"""``Root``: a matrix A with ARAᵀ = I, for the covariance R of the residuals, in each lane.

It acts on arrays ``(n, ..., lanes)``, and holds floats alone, so that it can be differentiated.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.core import linalg


def by_row(factors: Array, like: Array) -> Array:
    """``(n, lanes)`` factors, shaped to multiply such an array."""
    return factors.reshape(len(factors), *[1] * (like.ndim - 2), -1)


@pytree
class Root:
    """For independent rows. A subclass puts a correlation between the scaled rows."""

    scales: Array  # (n, lanes) 1 / sd; 1 in the padding
    slopes: Any  # (k, n) of the rows' log variances, in the parameters that only scale them; or None

    def whiten(self, rows: Array) -> Array:
        """Av."""
        return by_row(self.scales, rows) * rows

    def turned(self, rows: Array) -> Array:
        """Aᵀv."""
        return by_row(self.scales, rows) * rows

    def colour(self, rows: Array) -> Array:
        """A⁻¹v."""
        return rows / by_row(self.scales, rows)

    def weigh(self, rows: Array) -> Array:
        """R⁻¹v."""
        return self.turned(self.whiten(rows))

    @property
    def log_determinant(self) -> Array:
        """Of R, ``(lanes,)``."""
        return -2 * linalg.column_sums(jnp.log(self.scales))

    def times(self, rows: Array) -> Array:
        """Rv."""
        return rows / by_row(self.scales, rows) ** 2

    def forms(self, rows: Array) -> Array:
        """vᵀ(∂R/∂θⱼ)v for each of the residuals' parameters, from ``(n, lanes)``."""
        return self.slopes @ (rows * self.times(rows))
