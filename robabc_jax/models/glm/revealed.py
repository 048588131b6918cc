"""Rows whose counts θ̃ reveals, and which therefore enter the posterior by their likelihood.

Along a separating direction Ψ is at its extreme only if every separated row is, and a row with a coefficient
of its own is given back by that coefficient. So η = 0 holds if and only if those rows have their observed
counts and the other rows' equations hold. The first has a known probability, and needs no kernel.
"""

import jax.numpy as jnp
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.models.glm.equations import CountData, log_ratios
from robabc_jax.models.priors.standardised import StandardisedParameters


@pytree
class RevealedParameters(StandardisedParameters):
    """Coefficients whose prior has been updated by the revealed rows."""

    data: CountData
    unsimulated: int = static()  # leading positions that move no other row

    def log_prior(self, positions: Array) -> Array:
        counts = self.data.revealed
        ratios = jnp.where(counts < 0, 0, log_ratios(positions, counts, self.data))
        return super().log_prior(positions) + ratios.sum(1)
