"""The Lomax law, which NumPyro lacks: the default prior of a random effect's variance."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import Distribution, constraints


class Lomax(Distribution):
    """The density is proportional to (v + scale)^-(1 + concentration), for v > 0."""

    arg_constraints: ClassVar = {"concentration": constraints.positive, "scale": constraints.positive}  # type: ignore[misc]
    support = constraints.positive

    def __init__(self, concentration: Any, scale: Any = 1.0, *, validate_args: bool | None = None) -> None:
        self.concentration, self.scale = concentration, scale
        super().__init__(validate_args=validate_args)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.scale * jnp.expm1(jax.random.exponential(key, sample_shape) / self.concentration)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        height = jnp.log(self.concentration / self.scale)
        return height - (1 + self.concentration) * jnp.log1p(value / self.scale)
