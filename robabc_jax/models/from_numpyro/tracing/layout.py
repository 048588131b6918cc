"""The sites of a NumPyro function and their shapes, found without running it on the data."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to

from robabc_jax.base.errors import InputError
from robabc_jax.models.from_numpyro.laws.families import Family, unwrap
from robabc_jax.models.from_numpyro.tracing.program import Latent, Observed, Program, is_latent, unchecked
from robabc_jax.models.from_numpyro.tracing.start import origin_of
from robabc_jax.models.from_numpyro.tracing.units import (
    LONG_VECTOR,
    Role,
    Units,
    latent_units,
    observed_units,
)

OWN_MODEL = "write the simulator and the estimating function yourself with robabc_jax.Model"


class Layout(NamedTuple):
    program: Program
    units: tuple[Units, ...]  # of the observed sites in their order, then of factors and latent sites
    deterministic: dict[str, Any]  # shapes and types
    scaled: tuple[str, ...]


def _origin(site: dict[str, Any]) -> Array:
    if site["fn"].support.is_discrete:
        raise InputError(
            f"site {site['name']!r} is discrete and has no observed value. If it is the response, pass the "
            f"data. A discrete latent site has no score: sum it out of the model, or {OWN_MODEL}"
        )
    return origin_of(site)


def lay_out(program: Program) -> Layout:
    latent: list[Latent] = []
    observed: list[Observed] = []
    units: list[Units | None] = []
    penalties: list[str] = []
    scaled: list[str] = []

    def look(program: Program) -> dict[str, Array]:
        trace = program.trace(_origin)
        for name, site in trace.items():
            if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
                raise InputError(
                    f"plate {name!r} is subsampled, so the screen cannot follow its rows. Remove the "
                    "subsample_size, and pass every row"
                )
            if site["type"] != "sample":
                continue
            d, rows, _ = unwrap(site["fn"])
            scaled.extend([name] * (site["scale"] is not None))
            if is_latent(site):
                shape = jnp.shape(site["value"])
                free = tuple(biject_to(site["fn"].support).inverse_shape(shape))
                latent.append(Latent(name, shape, free, latent[-1].place.stop if latent else 0))
                units.append(latent_units(name, site))
            elif not isinstance(d, dist.Unit):
                observed.append(_observed(name, site))
                units.append(observed_units(name, d, observed[-1].rows))
            elif math.prod(rows) >= LONG_VECTOR:
                units.append(Units(name, Role.FACTOR, rows, 0))
            else:
                penalties.append(name)
        return {name: jnp.asarray(s["value"]) for name, s in trace.items() if s["type"] == "deterministic"}

    with unchecked():
        shapes = jax.eval_shape(look, program)
    ordered = sorted(
        filter(None, units), key=lambda each: (each.role is Role.EFFECTS, each.role is Role.FACTOR)
    )
    if not penalties and all(each.role is Role.EFFECTS for each in ordered):
        raise InputError("the model has no observed site: pass the response, so that obs= is not None")
    if not latent:
        raise InputError("the model has no latent site, so there is nothing to infer")
    if observed and not any(site.count for site in observed):
        raise InputError("the response is empty")
    program = dataclasses.replace(
        program, latent=tuple(latent), observed=tuple(observed), penalties=tuple(penalties)
    )
    return Layout(program, tuple(ordered), shapes, tuple(scaled))


def _observed(name: str, site: dict[str, Any]) -> Observed:
    d, rows, _ = unwrap(site["fn"])
    given = jnp.shape(site["value"])
    given = given[: len(given) - len(d.event_shape)]
    try:
        fits = math.prod(rows := np.broadcast_shapes(rows, given)) == math.prod(given)
    except ValueError:
        fits = False
    if not fits:
        raise InputError(
            f"site {name!r} observes shape {jnp.shape(site['value'])}, but its distribution has shape "
            f"{site['fn'].shape()}: each observation must be used once"
        )
    return Observed(name, rows, tuple(d.event_shape), Family.of(d))
