"""A NumPyro function with its arguments, as a pytree: arrays are leaves, so new data compile nothing."""

import inspect
import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import handlers
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from robabc_jax.base.trees import pytree, static
from robabc_jax.jit.fingerprints import Fingerprint, Identity
from robabc_jax.jit.views import with_new_views
from robabc_jax.models.from_numpyro.laws.families import Family, unwrap
from robabc_jax.models.from_numpyro.tracing.captured import rebind

Trace = dict[str, dict[str, Any]]

# NumPyro has one stack of handlers and one validation flag for the whole process.
_NUMPYRO = threading.RLock()


@dataclass(frozen=True)
class Constant:
    """An argument that is part of the compiled program. Equal ones share it."""

    key: Any
    value: Any = field(compare=False)
    on_device: bool = False  # the function needs it as a JAX array

    @classmethod
    def of(cls, value: Any, on_device: bool = False) -> "Constant":
        if isinstance(value, np.ndarray):
            return cls((value.shape, value.dtype.str, value.tobytes()), value, on_device)
        return cls((type(value), Identity(value)), value)

    def fresh(self) -> Any:
        """JAX remembers the precision in which it first met an array, so each trace gets its own view."""
        if self.on_device:
            with jax.ensure_compile_time_eval():
                return jnp.asarray(self.value.view())
        return with_new_views(self.value)


@dataclass(frozen=True)
class Latent:
    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    offset: int  # in a position

    @property
    def place(self) -> slice:
        return slice(self.offset, self.offset + math.prod(self.free_shape))


@dataclass(frozen=True)
class Observed:
    name: str
    rows: tuple[int, ...]
    event: tuple[int, ...]
    family: Family
    varying: tuple[int, ...] = ()  # the arguments of its distribution that depend on the parameters

    @property
    def count(self) -> int:
        return math.prod(self.rows)


@contextmanager
def unchecked() -> Iterator[None]:
    """Quadrature uses counts that are not whole, and a solver may try any value: NumPyro must allow it.

    One thread at a time is inside this block, so every run of a user's function belongs in it.
    """
    with _NUMPYRO:
        before = Distribution._validate_args
        try:
            with numpyro.validation_enabled(False):
                yield
        finally:
            Distribution.set_default_validate_args(before)  # NumPyro 0.21 would leave validation on.


def is_latent(site: Mapping[str, Any]) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def weight_of(site: Mapping[str, Any], shape: tuple[int, ...]) -> Any:
    """What ``handlers.scale`` gives each of the site's terms."""
    return 1.0 if site["scale"] is None else jnp.broadcast_to(site["scale"], shape).ravel()


@pytree
class Program:
    arrays: tuple[Array, ...]
    function: Callable[..., Any] = static()
    structure: Any = static()  # of (args, kwargs, what the function captures)
    constants: tuple[Constant | None, ...] = static()  # for each leaf of those; None for one of ``arrays``
    latent: tuple[Latent, ...] = static(default=())
    observed: tuple[Observed, ...] = static(default=())
    penalties: tuple[str, ...] = static(default=())  # factor statements that count as part of the prior
    fingerprint: Fingerprint = static(default=Fingerprint())
    fitted: Any = None  # in a fold of cross-validation, marks the rows of the one observed site that stay

    @property
    def size(self) -> int:
        return self.latent[-1].place.stop

    @property
    def count(self) -> int:
        """The number of observations."""
        return sum(site.count for site in self.observed)

    @property
    def noise_size(self) -> int:
        return sum(site.count * site.family.normals for site in self.observed)

    def arguments(self) -> tuple[tuple[Any, ...], dict[str, Any], Any]:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if constant is None else constant.fresh() for constant in self.constants]
        return jax.tree.unflatten(self.structure, leaves)

    def named_arguments(self) -> dict[str, Any]:
        args, kwargs, _ = self.arguments()
        bound = inspect.signature(self.function).bind(*args, **kwargs)
        bound.apply_defaults()
        return dict(bound.arguments)

    def trace(self, choose: Callable[[dict[str, Any]], Array]) -> Trace:
        """Run the function with ``choose(site)`` as the value of each latent site."""
        args, kwargs, captured = self.arguments()
        chosen = handlers.substitute(
            handlers.seed(rebind(with_new_views(self.function), captured), 0),
            substitute_fn=lambda s: choose(s) if is_latent(s) else None,
        )
        with unchecked(), handlers.block():
            trace = handlers.trace(chosen).get_trace(*args, **kwargs)
            if self.fitted is not None:
                ((site, law),) = self.sites(trace)
                trace[site.name]["fn"] = law.expand(site.rows).mask(self.fitted.reshape(site.rows))
        return trace

    def free(self, position: Array) -> dict[str, Array]:
        return {site.name: position[site.place].reshape(site.free_shape) for site in self.latent}

    def at(self, position: Array) -> Trace:
        """A support may depend on earlier sites, so values are constrained as the function runs."""
        free = self.free(position)
        return self.trace(lambda site: biject_to(site["fn"].support)(free[site["name"]]))

    def log_prior(self, position: Array) -> Array:
        return self.log_prior_of(self.at(position), position)

    def log_prior_of(self, trace: Trace, position: Array) -> Array:
        total, free = jnp.zeros((), position.dtype), self.free(position)
        for name in (*free, *self.penalties):
            prior, value = trace[name]["fn"], trace[name]["value"]
            terms = prior.log_prob(value)
            total += (weight_of(trace[name], jnp.shape(terms)) * jnp.ravel(terms)).sum()
            if name in free:
                total += jnp.sum(biject_to(prior.support).log_abs_det_jacobian(free[name], value))
        return total

    def sites(self, trace: Trace) -> list[tuple[Observed, Any]]:
        """Each observed site with its distribution, out of its plates and masks."""
        return [(site, unwrap(trace[site.name]["fn"])[0]) for site in self.observed]

    def split(self, y: Array) -> list[Array]:
        """The flat response as ``(rows, *event)`` for each observed site."""
        edges = np.cumsum([site.count * math.prod(site.event) for site in self.observed])[:-1]
        pieces = zip(self.observed, jnp.split(y, edges), strict=True)
        return [piece.reshape(site.count, *site.event) for site, piece in pieces]

    def simulate(self, trace: Trace, noise: Array) -> Array:
        edges = np.cumsum([site.count * site.family.normals for site in self.observed])[:-1]
        with unchecked():
            pieces = zip(self.sites(trace), jnp.split(noise, edges), strict=True)
            return jnp.concatenate([s.family.draw(d, u.reshape(*s.rows, -1)).ravel() for (s, d), u in pieces])

    def log_densities(self, position: Array, y: Array) -> Array:
        """One for each observation, masked or not."""
        with unchecked():
            pieces = zip(self.sites(self.at(position)), self.split(y), strict=True)
            return jnp.concatenate(
                [s.family.log_density(d, part.reshape(s.rows + s.event)).ravel() for (s, d), part in pieces]
            )
