"""The latent sites of a NumPyro function as ``Parameters``, and the coordinates the data cannot see."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.core.parameters import Parameters, Theta
from robabc_jax.core.profiles import Profile
from robabc_jax.models.from_numpyro.tracing.program import Program

# The pseudo-observation's noise is normal within about this many units, and heavy-tailed beyond.
_BEND = 2.0
_STEP = 1e-3


@pytree
class Hidden:
    """Coordinates h that add nothing to what the others determine of the observed distribution.

    The mean and the spread of group effects are such coordinates, centred or not. The data give them no
    equation, so they get a pseudo-observation a = h + S·e, observed at ``centre``, whose likelihood is
    divided out of the prior. The posterior is then the same for any ``centre`` and S: those two only
    decide where the exact sampler proposes.

    Algorithm 1 smooths the likelihood, which would then not cancel. It needs no equation for h either,
    so for it the pseudo-observation is not ``informative``: noise alone, with nothing to divide out.
    """

    centre: Any
    whitener: Any  # S⁻¹
    indices: tuple[int, ...] = static()
    informative: bool = static()

    def distance(self, position: Array) -> Array:
        """S⁻¹(a − h): the equations of these coordinates, for the observed a."""
        return self.whitener @ (self.centre - position[np.array(self.indices, int)])

    def simulated(self, position: Array, noise: Array) -> Array:
        """S⁻¹(a* − a) for a simulated a*."""
        if not self.informative:
            return noise / 10  # Small, so that it costs no acceptances; not 0, which is singular.
        return _BEND * jnp.sinh(noise / _BEND) - self.distance(position)

    def log_likelihood(self, position: Array) -> Array:
        scaled = self.distance(position) / _BEND
        return -((_BEND * jnp.arcsinh(scaled)) ** 2 + jnp.log1p(scaled**2)).sum() / 2 * self.informative


class Values(dict[str, Array]):
    """The values of the sites by name. They remember the position, which the model's functions need."""

    position: Array


@pytree
class SiteParameters(Parameters):
    """A position holds every latent site, mapped to the real line by NumPyro's bijection."""

    program: Program
    hidden: Hidden | None  # None for a model without equations
    derived: tuple[str, ...] = static()

    @property
    def blocks(self) -> tuple[int, ...]:
        return (self.program.size,)

    def constrain(self, *pieces: Array) -> Theta:
        trace = self.program.at(pieces[0])
        names = [*(site.name for site in self.program.latent), *self.derived]
        values = Values({name: trace[name]["value"] for name in names})
        values.position = pieces[0]
        return values

    def profiles(self, position: Any, spread: Any) -> list[Profile]:
        # With hidden coordinates, an estimate depends on their arbitrary centre.
        return [] if self.hidden is None or self.hidden.indices else super().profiles(position, spread)

    def report_jacobians(self, position: Any) -> tuple[Any, Any]:
        if self.hidden is not None:
            return super().report_jacobians(position)
        # Such a model may have no forward-mode derivative.
        steps = _STEP * np.eye(self.size, dtype=position.dtype)
        slopes = (self.report(position + steps) - self.report(position - steps)).T / (2 * _STEP)
        return slopes, np.eye(self.size)

    def log_prior(self, positions: Array) -> Array:
        def one(position: Array) -> Array:
            pseudo = self.hidden.log_likelihood(position) if self.hidden else 0
            total = self.program.log_prior(position) - pseudo
            return jnp.where(jnp.isfinite(total), total, -jnp.inf)

        return jax.vmap(one, in_axes=1)(positions)
