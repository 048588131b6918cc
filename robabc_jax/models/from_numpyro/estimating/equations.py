"""The functions of a model read from NumPyro, and its summary."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import pytree, static
from robabc_jax.core.problem import Problem
from robabc_jax.core.summary import Summary
from robabc_jax.models.from_numpyro.estimating import score
from robabc_jax.models.from_numpyro.estimating.sites import Hidden
from robabc_jax.models.from_numpyro.tracing.program import Program


@pytree
class Equations:
    """The ``data`` of the model: one equation for each coordinate that the data see, then the hidden."""

    program: Program
    hidden: Hidden
    clip: Any
    present: Any  # rows that the user has not masked
    used: Any  # and that the screen has not set aside
    own: Callable[..., Array] | None = static()
    own_correction: Callable[..., Array] | None = static()

    @property
    def seen(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.program.size), self.hidden.indices)

    def frame(self, position: Array) -> Any:
        """All of the equations that does not depend on y."""
        if self.own is None:
            return score.frames(self.program, position, self.clip, self.used), self.hidden.distance(position)
        trace = self.program.at(position)
        theta = {name: s["value"] for name, s in trace.items() if self._is_parameter(name, s)}
        correction: Any = 0.0
        if self.own_correction is not None:
            correction = self._summed(
                "correction", self.own_correction(theta, self.program.named_arguments())
            )
        return (theta, jnp.asarray(correction, position.dtype)), self.hidden.distance(position)

    def _is_parameter(self, name: str, site: dict[str, Any]) -> bool:
        return site["type"] == "deterministic" or any(name == each.name for each in self.program.latent)

    def total(self, frame: Any, y: Array) -> Array:
        """The corrected equations."""
        if self.own is None:
            return jnp.concatenate([score.total(self.program, frame[0], y)[self.seen], frame[1]])
        theta, correction = frame[0]
        pieces = zip(self.program.observed, self.program.split(y), strict=True)
        named = {site.name: piece.reshape(site.rows + site.event) for site, piece in pieces}
        response = named if len(named) > 1 else next(iter(named.values()))
        terms = self.own(theta, response, self.program.named_arguments())
        return jnp.concatenate([self._summed("estimating function", terms) - correction, frame[1]])

    def _summed(self, name: str, terms: Any) -> Array:
        terms, wanted = jnp.atleast_1d(jnp.asarray(terms)), len(self.seen)
        if terms.ndim > 2 or terms.shape[-1] != wanted:
            raise InputError(
                f"the {name} returns shape {terms.shape}, but it must be ({wanted},) or (rows, {wanted}): "
                f"one equation for each of the {wanted} parameters that the data determine"
            )
        return terms.sum(0) if terms.ndim == 2 else terms


def clamped(y: Any) -> Array:
    """A response whose score cannot overflow. ψ has long reached its bound at this size."""
    limit = 1e30 if y.dtype == jnp.float64 else 1e9
    return jnp.clip(y, -limit, limit)


def estimating_function(theta: Any, y: Array, data: Equations) -> Array:
    return data.total(data.frame(theta.position), clamped(y))


def simulator(theta: Any, noise: Array, data: Equations) -> Array:
    return data.program.simulate(data.program.trace(lambda site: theta[site["name"]]), noise)


def log_likelihood(theta: Any, y: Array, data: Equations) -> Array:
    """Of every row that the user has not masked, and of the pseudo-observation, which then cancels."""
    densities = data.program.log_densities(theta.position, y)
    return jnp.where(data.present, densities, 0).sum() + data.hidden.log_likelihood(theta.position)


def moments(theta: Any, data: Equations) -> tuple[Array, Array]:
    sensitivity, variability = score.moments(data.program, theta.position, data.clip, data.used)
    pseudo = -jax.jacfwd(data.hidden.distance)(theta.position)
    return (
        jnp.concatenate([sensitivity[data.seen], pseudo]),
        block_diag(variability[data.seen][:, data.seen], jnp.eye(len(pseudo))),
    )


@pytree
class FramedSummary(Summary):
    """The quadrature at θ̃ and its derivative are done once, so the samplers only simulate and clip."""

    equations: Equations
    frame: Any
    tangents: Any  # of the frame, one for each coordinate

    @property
    def noise_size(self) -> int:
        return self.equations.program.noise_size + len(self.equations.hidden.indices)

    def _simulate(self, position: Array, noise: Array) -> Array:
        program = self.equations.program
        return program.simulate(program.at(position), noise[: program.noise_size])

    def _one(self, position: Array, noise: Array) -> Array:
        equations = self.equations
        pseudo = equations.hidden.simulated(position, noise[equations.program.noise_size :])
        value = equations.total(self.frame, self._simulate(position, noise))
        return value + jnp.pad(pseudo, (len(equations.seen), 0))

    def value(self, positions: Array, noise: Array) -> Array:
        return jax.vmap(self._one, -1, -1)(positions, noise)

    def value_and_slope(self, positions: Array, noise: Array) -> tuple[Array, Array]:
        twice = jax.jacfwd(lambda *args: (self._one(*args),) * 2, has_aux=True)
        slope, value = jax.vmap(twice, -1, -1)(positions, noise)
        return value, slope

    def anchor_slope(self, positions: Array, noise: Array, at_root: Any = True) -> Array:
        def one(position: Array, noise: Array) -> Array:
            y = self._simulate(position, noise)

            def along(tangent: Any) -> Array:
                return jax.jvp(lambda frame: self.equations.total(frame, y), (self.frame,), (tangent,))[1]

            return jax.vmap(along, out_axes=1)(self.tangents)

        return jax.vmap(one, -1, -1)(positions, noise)


def summary(problem: Problem, position: Array) -> Summary:
    def along(direction: Array) -> Any:
        return jax.jvp(problem.data.frame, (position,), (direction,))

    frame, tangents = jax.vmap(along, out_axes=(None, 0))(jnp.eye(position.size, dtype=position.dtype))
    return FramedSummary(problem.data, frame, tangents)
