"""Parameters: their prior, and the maps between the user's values and the coordinates of the engine.

A *position* is the flat vector in which equations are solved. *Free* coordinates cover the support
with all of ℝᵈ, for random walks and NUTS. Arguments named ``positions`` or ``free`` are ``(d, lanes)``.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import in_blocks, is_traced, pytree, static
from robabc_jax.core.profiles import GRID, Profile
from robabc_jax.jit.compiling import jitted
from robabc_jax.jit.ordering import as_given
from robabc_jax.jit.users_priors import known_prior

Theta = dict[str, Array]


class Parameters(ABC):
    """What the engine asks of a parameterisation. Subclasses are pytrees.

    By default positions are already free, and every position is inside the support.
    """

    # So many leading coordinates leave the summary as it is: their data are in ``log_prior``.
    unsimulated: int = 0
    # The sizes of the covariance matrices that end a position.
    terms: tuple[int, ...] = ()

    @property
    @abstractmethod
    def blocks(self) -> tuple[int, ...]:
        """Sizes of the pieces of a position. Each is differentiated apart, so cheap ones stay cheap."""

    @abstractmethod
    def constrain(self, *pieces: Array) -> Theta:
        """What the model's functions receive."""

    @abstractmethod
    def log_prior(self, positions: Array) -> Array:
        """The log prior density of positions, up to a constant; -inf outside the support."""

    @property
    def size(self) -> int:
        return sum(self.blocks)

    def is_near_the_modes(self, position: Any, margin: float) -> bool:
        """Whether each prior's log density is known to be within ``margin`` of its highest there."""
        return False

    def without_priors(self) -> "Parameters":
        """For work that no prior enters, and that fits with other priors can then share."""
        return self

    def split(self, position: Array) -> tuple[Array, ...]:
        edges = itertools.accumulate(self.blocks, initial=0)
        return tuple(position[low:high] for low, high in itertools.pairwise(edges))

    def theta(self, position: Array) -> Theta:
        return self.constrain(*self.split(position))

    def project(self, *pieces: Array) -> tuple[Array, ...]:
        """The nearest position in the closure of the support."""
        return pieces

    def nearest(self, position: Array) -> Array:
        """``project`` for a whole position."""
        return jnp.concatenate(self.project(*self.split(position)))

    def interior(self, position: Array, errors: Array) -> Array:
        """A position inside the support, about half a standard error from its boundary at least."""
        return position

    def to_free(self, positions: Array) -> Array:
        return positions

    def from_free(self, free: Array) -> tuple[Array, Array]:
        """Positions, and the log determinant of the map's Jacobian."""
        return free, jnp.zeros_like(free[0])

    def inside(self, positions: Array) -> Array:
        """Nearby positions at which the model can be simulated."""
        return positions

    def unfold(self, positions: Array) -> Array:
        """Coordinates that reach beyond the support, in which an estimate's error is about constant."""
        return positions

    def fold(self, points: Array) -> tuple[Array, Array]:
        """The inverse of ``unfold``, and the log determinant of its Jacobian."""
        return points, jnp.zeros_like(points[0])

    def report(self, positions: Any) -> Any:
        """Positions ``(..., d)`` as the user's values, flat on the last axis in the order of ``theta``."""
        if is_traced((self, positions)):
            return _report(self, positions)
        flat = in_blocks(_report, self, np.reshape(positions, (-1, self.size)))
        return flat.reshape(*positions.shape[:-1], -1)

    def profiles(self, position: Any, spread: Any) -> list[Profile]:
        """The priors about an estimate whose errors have the square root ``spread``.

        By default, those of the coordinates whose prior is proper and independent of the others.
        """
        errors, units = np.linalg.norm(spread, axis=1), np.eye(self.size)
        moves = GRID[:, None] * (errors * units)[:, None]
        points = np.stack([position + moves, position + (errors * (1 - units))[:, None] + moves])
        slices = in_blocks(_log_prior, self, points.reshape(-1, self.size)).reshape(2, self.size, -1)
        components, found = np.abs(self.report_jacobians(position)[0]).argmax(0), []
        for component, unit, error, own, elsewhere in zip(components, units, errors, *slices, strict=True):
            finite = np.isfinite(own) & np.isfinite(elsewhere)
            if not finite.any():
                continue
            proper = max(own[finite][[0, -1]]) < own.max() - 10
            near = finite & (own >= min(own[finite].max() - 100, own[len(own) // 2]))
            if proper and np.ptp(own[near] - elsewhere[near]) < 1e-3 * (1 + np.ptp(own[near])):
                found.append(Profile(int(component), error, unit / error, GRID, own))
        return found

    def report_jacobians(self, position: Any) -> tuple[Any, Any]:
        """∂``report``/∂position, and the matrix that turns the engine's equations into the user's."""
        return _report_jacobian(self, position), np.eye(self.size)


def _flat_theta(parameters: Parameters, position: Array) -> Array:
    return jnp.concatenate([jnp.ravel(value) for value in parameters.theta(position).values()])


@jitted
def _report(parameters: Parameters, positions: Array) -> Array:
    return jnp.vectorize(lambda x: _flat_theta(parameters, x), signature="(d)->(k)")(positions)


@jitted
def _log_prior(parameters: Parameters, positions: Array) -> Array:
    return parameters.log_prior(positions.T)


_report_jacobian = jitted(jax.jacfwd(_flat_theta, argnums=1))


@pytree
class NamedParameters(Parameters):
    """Independent named priors, each mapped to the real line by NumPyro's bijection for its support."""

    ordered: tuple[Any, ...]  # the priors, as ``known_prior`` gives them
    names: tuple[str, ...] = static()
    free_shapes: tuple[tuple[int, ...], ...] = static()

    @classmethod
    def of(cls, priors: Mapping[str, Distribution]) -> "NamedParameters":
        if not isinstance(priors, Mapping) or not priors:
            raise InputError("prior must be a dict from parameter names to NumPyro distributions")
        for name, prior in priors.items():
            if not isinstance(prior, Distribution):
                raise InputError(f"the prior of {name!r} is not a NumPyro distribution: {prior!r}")
            if prior.support.is_discrete:
                raise InputError(f"the prior of {name!r} is discrete; parameters must be continuous")
        shapes = tuple(tuple(biject_to(p.support).inverse_shape(p.shape())) for p in priors.values())
        return cls(tuple(map(known_prior, priors.values())), tuple(priors), shapes)

    @property
    def priors(self) -> tuple[Distribution, ...]:
        return as_given(self.ordered)

    @property
    def blocks(self) -> tuple[int, ...]:
        return (sum(map(math.prod, self.free_shapes)),)

    def _sites(self, position: Array) -> list[tuple[Distribution, Any, Array]]:
        edges = itertools.pairwise(itertools.accumulate(map(math.prod, self.free_shapes), initial=0))
        return [
            (prior, biject_to(prior.support), position[low:high].reshape(shape))
            for prior, shape, (low, high) in zip(self.priors, self.free_shapes, edges, strict=True)
        ]

    def constrain(self, *pieces: Array) -> Theta:
        sites = zip(self.names, self._sites(pieces[0]), strict=True)
        return {name: bijection(free) for name, (_, bijection, free) in sites}

    def log_prior(self, positions: Array) -> Array:
        def one(position: Array) -> Array:
            total = jnp.zeros((), position.dtype)
            for prior, bijection, free in self._sites(position):
                value = bijection(free)
                total += jnp.sum(prior.log_prob(value)) + jnp.sum(bijection.log_abs_det_jacobian(free, value))
            return jnp.where(jnp.isfinite(total), total, -jnp.inf)

        return jax.vmap(one, in_axes=1)(positions)

    def position_of(self, values: Mapping[str, Any]) -> Array:
        """The position with these values. A parameter left out is put at 0 in free coordinates."""
        unknown = sorted(set(values) - set(self.names))
        if unknown:
            raise InputError(f"start names {unknown}, but the parameters are {list(self.names)}")
        pieces = []
        for name, prior, shape in zip(self.names, self.priors, self.free_shapes, strict=True):
            if name not in values:
                pieces.append(jnp.zeros(shape))
                continue
            value = jnp.asarray(values[name], float)
            if value.shape not in ((), prior.shape()):
                raise InputError(f"the start of {name!r} has shape {value.shape}, its prior {prior.shape()}")
            pieces.append(biject_to(prior.support).inv(jnp.broadcast_to(value, prior.shape())))
        return jnp.concatenate([piece.ravel() for piece in pieces])
