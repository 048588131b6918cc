"""The arrays and pure functions of a model: all that compiled code sees of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from robabc_jax.base.trees import as_key, pytree, static
from robabc_jax.core.marginal import Marginal
from robabc_jax.core.parameters import Parameters, Theta
from robabc_jax.core.remainder import Remainder


class Latent(NamedTuple):
    """Variables that the classical sampler draws beside θ. Their posterior is near a standard normal."""

    size: Callable[[Any], int]  # of the data
    log_density: Callable[[Theta, Array, Any], Array]  # (theta, values, data), jointly with the response


@dataclass(frozen=True)
class Extensions:
    """Optional knowledge of a model's structure. Each piece buys speed or accuracy; none is needed.

    Attributes:
        summary: ``(problem, position) -> Summary``, in place of the one built by ``vmap`` and autodiff.
        marginal: ``(problem, summary) -> Marginal``, with which the exact sampler copes with boundaries
            and firm priors.
        moments: ``(theta, data) -> (H, J)`` in closed form, H with respect to the position.
        factorise: ``(theta, data) -> data`` with the costly work on the last block of parameters done.
            Newton's method shares it between the equations, their correction and the other blocks' slopes.
        weighting: ``(theta, correction, data) -> (d,)`` positive factors that make the equations
            nearly linear for Newton's method, and about as large as the step to the root.
        contributions: ``(theta, y, data) -> (n, d)``, corrected, for independent observations whose
            estimating function returns only the sum.
        latent: the model's effects, where its likelihood has no closed form without them.
        remaining: ``data -> data``, in which the likelihood is that of what the screen leaves.
        continuous: vouches that the simulator and the estimating function are continuous, which is
            otherwise checked against finite differences.
        standardised: positions and data are of order 1, so float32 is enough for sampling.
        costly: a solve takes too long for a Markov chain of them, so guided draws take over.
        crowded: there are so many variance parameters that a Jacobian costs hundreds of simulations.
        sufficient: False where the estimate hides how little these data say, so NUTS should take over.
        lanes: the fewest samples that are worth simulating at once on a CPU.
    """

    summary: Callable[["Problem", Array], Any] | None = None
    marginal: Callable[["Problem", Any], Marginal] | None = None
    moments: Callable[[Theta, Any], tuple[Array, Array]] | None = None
    factorise: Callable[[Theta, Any], Any] | None = None
    weighting: Callable[[Theta, Array, Any], Array] | None = None
    contributions: Callable[[Theta, Array, Any], Array] | None = None
    latent: "Latent | None" = None
    remaining: Callable[[Any], Any] | None = None
    continuous: bool = False
    standardised: bool = False
    costly: bool = False
    crowded: bool = False
    sufficient: bool = True
    lanes: int = 1


@dataclass(frozen=True)
class Functions:
    """The part of a model that is code. Problems with equal functions and shapes share compilations."""

    estimating_function: Callable[[Theta, Array, Any], Array]
    simulator: Callable[[Theta, Array, Any], Array]
    correction: Callable[[Theta, Any], Array] | None
    log_likelihood: Callable[[Theta, Array, Any], Array] | None
    weights: Callable[[Theta, Array, Any], Array] | None
    noise_shape: tuple[int, ...] | None  # None: the simulator takes a PRNG key
    extensions: Extensions


@pytree
class Problem:
    parameters: Parameters
    y: Array
    data: Any
    start: Array
    functions: Functions = static()
    # Of a screened response: the equations are averaged over y ± spread, which stand for all screenings.
    spread: Array | None = None

    @property
    def remainder(self) -> Remainder | None:
        """Of a model that has no equations. Its estimate is the centre of the screen's pilot run."""
        return self.data if isinstance(self.data, Remainder) else None

    @property
    def screening(self) -> Array:
        """One response that is as variable as a sample."""
        return self.y if self.spread is None else self.y + self.spread

    @property
    def responses(self) -> Array:
        """Those that the equations are averaged over, on a last axis."""
        return (
            self.y[..., None]
            if self.spread is None
            else jnp.stack([self.screening, self.y - self.spread], -1)
        )

    @property
    def noise_shape(self) -> tuple[int, ...]:
        """The shape of the standard normal noise behind one simulated sample."""
        return (2,) if self.functions.noise_shape is None else self.functions.noise_shape

    def simulate(self, theta: Theta, noise: Array) -> Array:
        """y* = g(θ, u), from flat standard normal noise."""
        if self.functions.noise_shape is None:
            return self.functions.simulator(theta, key_of_normals(noise), self.data)
        return self.functions.simulator(theta, noise.reshape(self.noise_shape), self.data)

    def factorised(self, theta: Theta) -> "Problem":
        """For points whose last block of parameters is that of ``theta``."""
        factorise = self.functions.extensions.factorise
        return self if factorise is None else replace(self, data=factorise(theta, self.data))

    def psi(self, theta: Theta, y: Array) -> Array:
        """Σ ψ(yᵢ; θ): the estimating function without its consistency correction."""
        return _total(self.functions.estimating_function(theta, y, self.data))

    def observed_psi(self, theta: Theta) -> Array:
        if self.spread is None:
            return self.psi(theta, self.y)
        return jax.vmap(self.psi, (None, -1))(theta, self.responses).mean(0)

    def correction(self, theta: Theta) -> Array:
        """c(θ)."""
        if self.functions.correction is None:
            return jnp.zeros(self.parameters.size, self.start.dtype)
        return _total(self.functions.correction(theta, self.data))


def key_of_normals(normals: Array) -> Array:
    """The bits of two normals as a PRNG key, so that samplers draw every kind of noise alike."""
    return as_key(jax.lax.bitcast_convert_type(normals.astype(jnp.float32), jnp.uint32))


def _total(terms: Array) -> Array:
    terms = jnp.asarray(terms)
    return terms.sum(0) if terms.ndim == 2 else jnp.atleast_1d(terms)
