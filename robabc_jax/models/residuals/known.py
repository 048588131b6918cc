"""The option ``se``: each row's sampling variance is known.

A random intercept with one row in each level cannot be told from the residual, so it is taken as part of it.
Its variance τ² is then the only parameter here. It stays smooth a little below 0, as the exact sampler needs.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import is_traced, pytree
from robabc_jax.core.linalg import column_sums
from robabc_jax.jit.streams import Stream
from robabc_jax.models.priors.standardised import StandardisedParameters
from robabc_jax.models.residuals.weighted import Weighted

_MOVES = 3


@pytree
class Known(Weighted):
    """rᵢ = knownᵢ + shareᵢ τ². Both are 0 in the padding."""

    known: Any  # (n,)
    shares: Any  # (n, 1), or (n, 0) without τ²

    def by_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        return replace(self, known=function(self.known), shares=function(self.shares))

    def rescaled(self, sd: float) -> Self:
        return replace(self, known=self.known / sd**2)

    def without_between(self, _: Any) -> Any:
        return self.known

    def at(self, variances: Any) -> Any:
        """NaN beyond the support."""
        xp: Any = jnp if is_traced((self, variances)) else np
        rows = ((self.shares @ self.split(variances)[1]).T + xp.where(self.known > 0, self.known, 1)).T
        return xp.where(rows > 0, rows, np.nan)

    def slopes(self, variances: Any) -> Any:
        return self.shares.T

    def weights(self, variances: Array, correction: Array, rows: Array) -> tuple[Array, Array]:
        own = self.at(variances)
        return rows / ((self.known > 0) / own).sum(), 1 / ((self.shares / own[:, None]) ** 2).sum(0)

    def redrawn(self, scores: Array, kept: Array, drift: Array, stream: Stream) -> Array:
        """Metropolis steps of log(τ² + c), where c is a typical row's known variance; from the nearest τ²."""
        before, lanes = drift**2, kept.shape[1]
        if not self.size:
            return self.at(jnp.zeros((0, lanes))) / before
        typical, squares = self.known.sum() / self.shares.sum(), scores**2 * before

        def height(between: Array) -> Array:
            rows = self.at(between[None])
            return -column_sums(squares / rows + kept * jnp.log(rows)) / 2

        between = jnp.maximum((self.known > 0) @ before / self.shares.sum() - typical, 0)
        for _ in range(_MOVES):
            step = 2.4 * stream.normal(lanes) * jnp.sqrt(2 / column_sums(kept))
            moved = (between + typical) * jnp.exp(step) - typical
            taken = height(jnp.maximum(moved, 0)) - height(between) > jnp.log(stream.uniform(lanes))
            between = jnp.where(taken & (moved > 0), moved, between)
        return self.at(between[None]) / before


@pytree
class KnownParameters(StandardisedParameters):
    """Every variance can be 0."""

    scales = 0
