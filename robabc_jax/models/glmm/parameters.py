"""Coefficients, covariance matrices and perhaps a dispersion. Each of the last two can be 0."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.models.priors.standardised import StandardisedParameters

# An estimate plus its noise is kept this far inside the support, where its logarithm is taken.
_LEAST_TOTAL, _MOST_SHARED = 0.01, 0.98


@pytree
class MixedParameters(StandardisedParameters):
    """A variance plus the ``noise`` in a level's effect is a mean square, whose error is a factor."""

    noise: Any  # (d,), 0 but for the variances and the gaps
    unsimulated: int = static()  # leading positions that move separated rows alone
    gaps: int = static()  # the last positions before the variances, which lie between thresholds

    scales = 0

    def _with_gaps(self, positions: Array, change: Callable[[Array], Array]) -> Array:
        before, gaps, after = jnp.split(positions, [self.fixed - self.gaps, self.fixed])
        return jnp.concatenate([before, change(gaps), after]) if self.gaps else positions

    def log_prior(self, positions: Array) -> Array:
        ordered = (positions[self.fixed - self.gaps : self.fixed] > 0).all(0)
        return jnp.where(ordered, super().log_prior(positions), -jnp.inf)

    def _clamped(self, positions: Array, least: float, most_explained: float) -> Array:
        clamped = super()._clamped(positions, least, most_explained)
        return self._with_gaps(clamped, lambda gaps: jnp.maximum(gaps, _LEAST_TOTAL))

    def to_free(self, positions: Array) -> Array:
        """A separated direction has a steep side near 0, and far out the prior's tail."""
        free, held = self._with_gaps(super().to_free(positions), jnp.log), self.unsimulated
        return jnp.concatenate([jnp.arcsinh(free[:held]), free[held:]])

    def from_free(self, free: Array) -> tuple[Array, Array]:
        held = free[: self.unsimulated]
        positions, log_jacobian = super().from_free(
            jnp.concatenate([jnp.sinh(held), free[self.unsimulated :]])
        )
        log_jacobian += jnp.logaddexp(held, -held).sum(0) + free[self.fixed - self.gaps : self.fixed].sum(0)
        return self._with_gaps(positions, jnp.exp), log_jacobian

    def unfold(self, positions: Array) -> Array:
        return self.to_free(self._clamped(positions + self.noise[:, None], _LEAST_TOTAL, _MOST_SHARED))

    def fold(self, points: Array) -> tuple[Array, Array]:
        totals, log_jacobian = self.from_free(points)
        return totals - self.noise[:, None], log_jacobian
