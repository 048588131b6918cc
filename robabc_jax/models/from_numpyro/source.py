"""A NumPyro model as it was read, and what its two versions share: names, options and identity."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import Unit

from robabc_jax.base.trees import on_host
from robabc_jax.jit.compiling import jitted
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.jit.jaxprs import digest_of
from robabc_jax.models.from_numpyro.configuration import Configured
from robabc_jax.models.from_numpyro.estimating.equations import clamped
from robabc_jax.models.from_numpyro.laws.families import unwrap
from robabc_jax.models.from_numpyro.tracing.captured import capture, ordered
from robabc_jax.models.from_numpyro.tracing.program import Program
from robabc_jax.models.from_numpyro.tracing.reading import Reading, inputs_of, read
from robabc_jax.models.from_numpyro.tracing.units import Role, level_names
from robabc_jax.models.interface.labels import Labels
from robabc_jax.models.interface.specification import Given, Specification
from robabc_jax.models.interface.users_functions import sketch
from robabc_jax.models.screen.guard import Guard


class Source(NamedTuple):
    options: Configured
    reading: Reading
    inputs: dict[str, Any]
    arguments: tuple[tuple[Any, ...], dict[str, Any]]  # copies
    captured: dict[str, list[str]]  # digests, by the name that the function reads

    @classmethod
    def of(cls, options: Configured, args: tuple[Any, ...], kwargs: dict[str, Any]) -> "Source":
        reading = read(options.model, args, kwargs, options.own)
        reading = reading._replace(eligible=reading.eligible & _permitted(reading, options.screening))
        leaves, structure = inputs_of(options.model, args, kwargs)
        inputs = {
            "the data": [x for x in leaves if isinstance(x, np.ndarray | np.generic | int | float | str)],
            "the guard": options.guard,
            "the start": [(name, np.array(options.start[name], float)) for name in sorted(options.start)],
        }
        given = jax.tree.leaves((ordered(tuple(args)), ordered(dict(kwargs))))
        kept = [old if isinstance(old, jax.Array) else new for old, new in zip(given, leaves, strict=False)]
        arguments = jax.tree.unflatten(structure, [*kept, *leaves[len(kept) :]])[:2]
        return cls(options.plain(), reading, inputs, arguments, captured_digests(options.model))

    def fitting(self, rows: np.ndarray | None) -> "Source":
        """Only these rows, or all."""
        return self if rows is None else self._replace(reading=self.reading.fitting(rows))

    def specification(
        self, decides_estimate: bool, current: Callable[[Any], Any], equations: str
    ) -> Specification:
        """An estimate that NUTS has placed is not decided, since rounding sends it along another path."""
        options = self.options
        kept = {name: each for name, each in options.screening.options.items() if name != "guard"}
        return Specification(
            priors=self.reading.priors,
            options=({} if options.estimating_function else {"clip": options.clip})
            | dict(options.nuts)
            | kept,
            given=Given(self.inputs, partial(_probe, self.reading), decides_estimate, current),
            equations=equations,
            source=self,
        )

    def changed_names(self) -> list[str]:
        """Of the numbers and arrays that were copied from the function's module or closure."""
        now = captured_digests(self.options.model)
        return [name for name, before in self.captured.items() if now.get(name, before) != before]

    def labels(self) -> Labels:
        reading = self.reading
        shapes = {site.name: site.shape for site in reading.program.latent} | reading.derived
        kinds = dict.fromkeys(reading.positive, "scale") | dict.fromkeys(reading.derived, "derived")
        return Labels(
            names=tuple(shapes),
            shapes=tuple(shapes.values()),
            kinds=tuple(kinds.get(name, "parameter") for name in shapes),
            n_obs=int(reading.present.sum()),
        )

    def observations(self) -> np.ndarray:
        """For each entry of y, the observation that it is part of."""
        reading = self.reading
        places = [
            np.repeat(np.arange(place.start, place.stop), math.prod(units.event))
            for units, place in reading.placed()
            if units.name in reading.observed
        ]
        return np.concatenate(places or [np.zeros(1, int)])

    def masked(self) -> np.ndarray:
        """Marks the entries of y that belong to a masked observation."""
        return ~self.reading.present[self.observations()] if self.reading.observed else np.ones(1, bool)


def captured_digests(function: Any) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for path, leaf in jax.tree.leaves_with_path(capture(function)):
        name = next((str(each.key) for each in path if hasattr(each, "key")), "an argument of partial")
        numeric = isinstance(leaf, np.ndarray | jax.Array) and leaf.dtype != object
        found.setdefault(name, []).append(digest_of(leaf) if numeric else repr(leaf))
    return found


def _probe(reading: Reading) -> dict[str, Any]:
    with on_the_host(x64=True):
        prior, rows, factors = on_host(_densities(reading.program, reading.y))
    rows = np.where(reading.present[: len(rows)] & np.isfinite(rows), rows, 0)
    return {
        "the priors": prior,
        "the data or the likelihood": np.log1p(np.abs(rows)).sum(),
        "the likelihood of some rows": sketch(np.concatenate([rows, *factors])),
    }


@jitted
def _densities(program: Program, y: Any) -> tuple[Any, Any, list[Any]]:
    """The log prior, each row's log density and each factor statement, at a point with no special values."""
    position = jnp.cos(jnp.arange(1, program.size + 1)) / 2
    laws = [unwrap(site["fn"])[0] for site in program.at(position).values() if site["type"] == "sample"]
    factors = [jnp.ravel(each.log_factor) for each in laws if isinstance(each, Unit)]
    rows = program.log_densities(position, clamped(y)) if program.observed else jnp.zeros(0)
    return program.log_prior(position), rows, factors


def _permitted(reading: Reading, guard: Guard) -> np.ndarray:
    """Marks the units that the user lets the screen set aside."""
    levels = {each.name: level_names(each) for each in reading.units if each.role is Role.EFFECTS}
    guard.check(rows := range(1, reading.rows + 1), levels)
    certain = [np.ones(reading.rows), *(np.ones(len(each)) for each in levels.values())]
    return np.concatenate(guard.permits(certain, rows, levels))
