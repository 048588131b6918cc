"""From a NumPyro function and its arguments to a ``Program``, refusing what the method cannot do."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions.transforms import biject_to

from robabc_jax.core.compiling import jitted
from robabc_jax.core.errors import InputError
from robabc_jax.core.specification import describe
from robabc_jax.core.trees import is_traced, on_host, tracing
from robabc_jax.models.from_numpyro.captured import capture, ordered
from robabc_jax.models.from_numpyro.dependence import dependence
from robabc_jax.models.from_numpyro.families import Family, unwrap
from robabc_jax.models.from_numpyro.program import Constant, Latent, Observed, Program, is_latent

MOST_PARAMETERS = 60
# Deterministic sites are reported up to this many numbers: an estimate holds their covariance matrix.
_MOST_DERIVED = 200
_TRACED = "the values of the data are needed to read a NumPyro model: call this outside jit and vmap"
_OWN_MODEL = "write the simulator and the estimating function yourself with robabc_jax.Model"


class Reading(NamedTuple):
    program: Program
    y: np.ndarray  # every observed site, flat
    present: np.ndarray  # for each observation: not masked
    priors: dict[str, str]
    positive: frozenset[str]
    flat: frozenset[str]  # sites whose prior is improper, and on which no other prior depends
    derived: dict[str, tuple[int, ...]]


def read(function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Reading:
    """Arrays stay arguments of compiled code, unless the function needs their values in Python."""
    if tracing():
        raise InputError(_TRACED)
    leaves, structure = inputs_of(function, args, kwargs)

    def attempt(kinds: str) -> Reading:
        # A model's data must be finite, but a function may use NaN to mark what is missing.
        moves = [isinstance(x, np.ndarray) and x.dtype.kind in kinds and np.isfinite(x).all() for x in leaves]
        arrays = tuple(leaf for leaf, free in zip(leaves, moves, strict=True) if free)
        constants = (None if free else Constant.of(leaf) for leaf, free in zip(leaves, moves, strict=True))
        return _read(Program(arrays, function, structure, tuple(constants)))

    for kinds in ("fiub", "f"):
        try:
            return attempt(kinds)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError):
            continue
    return attempt("")


def inputs_of(function: Any, args: Any, kwargs: dict[str, Any]) -> tuple[list[Any], Any]:
    """The leaves and the structure of all that the function is given or captures, arrays as our copies."""
    leaves, structure = jax.tree.flatten((ordered(tuple(args)), ordered(dict(kwargs)), capture(function)))
    if is_traced(leaves):
        raise InputError(_TRACED)
    arrays = np.ndarray | jax.Array
    plain = [isinstance(x, arrays) and isinstance(x.dtype, np.dtype) for x in leaves]
    return [
        np.array(on_host(x, np.float64)) if ok else x for x, ok in zip(leaves, plain, strict=True)
    ], structure


def _origin(site: dict[str, Any]) -> Array:
    if site["fn"].support.is_discrete:
        raise InputError(
            f"site {site['name']!r} is discrete and has no observed value. If it is the response, pass the "
            f"data. A discrete latent site has no score: sum it out of the model, or {_OWN_MODEL}"
        )
    bijection = biject_to(site["fn"].support)
    shape = tuple(site["kwargs"].get("sample_shape", ())) + site["fn"].shape()
    return bijection(jnp.zeros(bijection.inverse_shape(shape)))


def _sites(program: Program) -> tuple[Program, dict[str, Any]]:
    """The layout of the sites, and the deterministic ones' shapes."""
    latent: list[Latent] = []
    observed: list[Observed] = []

    def look(program: Program) -> dict[str, Array]:
        trace = program.trace(_origin)
        for name, site in trace.items():
            if site["type"] == "sample":
                _check_site(name, site)
            if is_latent(site):
                shape = jnp.shape(site["value"])
                free = tuple(biject_to(site["fn"].support).inverse_shape(shape))
                latent.append(Latent(name, shape, free, latent[-1].place.stop if latent else 0))
            elif site["type"] == "sample":
                observed.append(_observed(name, site))
        return {name: jnp.asarray(s["value"]) for name, s in trace.items() if s["type"] == "deterministic"}

    shapes = jax.eval_shape(look, program)
    return dataclasses.replace(program, latent=tuple(latent), observed=tuple(observed)), shapes


def _check_site(name: str, site: dict[str, Any]) -> None:
    if isinstance(unwrap(site["fn"])[0], dist.Unit):
        raise InputError(
            f"site {name!r} is a factor statement, from which no data can be simulated. State it as a "
            f"prior or as numpyro.sample(..., obs=...), or {_OWN_MODEL}"
        )
    if site["scale"] is not None:
        raise InputError(
            f"site {name!r} is scaled or subsampled, so its density is not that of any simulator. "
            "Remove the scale or the subsample_size, and pass every row"
        )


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


def _check_size(program: Program) -> None:
    if not program.observed:
        raise InputError("the model has no observed site: pass the response, so that obs= is not None")
    if not program.latent:
        raise InputError("the model has no latent site, so there is nothing to infer")
    if not program.count:
        raise InputError("the response is empty")
    for site in program.latent:
        if math.prod(site.shape) >= max(program.count, 2):
            raise InputError(
                f"site {site.name!r} has a latent variable for each row ({math.prod(site.shape)} for "
                f"{program.count} observations), which would absorb every outlier. Integrate it out (a "
                "Poisson with a Gamma rate is a NegativeBinomial2), or hide missing rows with handlers.mask"
            )
    if program.size > MOST_PARAMETERS:
        raise InputError(
            f"the model has {program.size} parameters, and the limit is {MOST_PARAMETERS}. For group effects "
            "use from_formula, which integrates them out"
        )
    if program.size >= program.count:
        raise InputError(f"too few rows: {program.count} observations for {program.size} parameters")


def _uses(program: Program) -> tuple[dict[str, Any], int]:
    """What each part of the model is computed from: latent sites first, then the arrays."""
    names = [site.name for site in program.latent]

    def parts(*inputs: Array) -> dict[str, Any]:
        given = dataclasses.replace(program, arrays=inputs[len(names) :])
        trace = given.trace(lambda site: inputs[names.index(site["name"])])
        sites = given.sites(trace)
        return {
            "values": {n: s["value"] for n, s in trace.items() if s["type"] in ("sample", "deterministic")},
            "priors": [jax.tree.leaves(trace[name]["fn"]) for name in names],
            "laws": [jax.tree.leaves(d) for _, d in sites],
            "supports": [jax.tree.leaves(d.support) for _, d in sites],
            "arguments": [list(s.family.recipe.rows(d, s.rows)) if s.family.recipe else [] for s, d in sites],
        }

    return dependence(parts, [*(np.zeros(site.shape) for site in program.latent), *program.arrays])


def _checked_observed(program: Program, uses: dict[str, Any]) -> Iterator[Observed]:
    count = len(program.latent)
    latent = frozenset(range(count))
    for index, site in enumerate(program.observed):
        if uses["values"][site.name] & latent:
            raise InputError(
                f"the observed value of {site.name!r} depends on the parameters. Observe the data "
                "themselves, and put the parameters in the distribution"
            )
        if latent & frozenset().union(*uses["supports"][index]):
            raise InputError(
                f"the support of {site.name!r} depends on the parameters, so one outlier decides the "
                f"estimate and no score can bound it. Fix the bounds, or {_OWN_MODEL}"
            )
        sources = uses["values"][site.name]
        shared = len(sources) == 1 and sources <= frozenset().union(*uses["laws"][index])
        # A table may hold the response beside the covariates.
        if shared and program.arrays[min(sources) - count].ndim <= len(site.rows + site.event):
            raise InputError(
                f"the distribution of {site.name!r} is computed from its own observed values, so the "
                "observations are not independent. To treat lags or summaries as fixed covariates, pass "
                f"them as separate arguments; otherwise {_OWN_MODEL}"
            )
        varying = (i for i, used in enumerate(uses["arguments"][index]) if used & latent)
        yield dataclasses.replace(site, varying=tuple(varying))


@jitted
def _values(program: Program) -> tuple[list[Array], list[Array], list[Array], list[Any]]:
    trace = program.at(jnp.zeros(program.size))
    values, masks, allowed = [], [], []
    for site, d in program.sites(trace):
        value = jnp.asarray(trace[site.name]["value"], float).reshape(site.rows + site.event)
        values.append(value)
        masks.append(jnp.broadcast_to(unwrap(trace[site.name]["fn"])[2], site.rows))
        finite = jnp.isfinite(value).reshape(*site.rows, -1).all(-1)
        allowed.append(d.support(value) & finite)
    return values, masks, allowed, [trace[site.name]["fn"] for site in program.latent]


def _response(site: Observed, value: np.ndarray, mask: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    if (bad := mask & ~allowed).any() or not mask.any():
        index = tuple(int(i) for i in np.argwhere(bad if bad.any() else ~mask)[0])
        cause = f"{value[index]} at index {list(index)}" if bad.any() else "only masked rows"
        raise InputError(
            f"site {site.name!r} observes {cause}, which its distribution cannot produce. Correct or drop "
            "such rows, or hide them with numpyro.handlers.mask"
        )
    # A masked row may hold anything, NaN included.
    return np.where(mask.reshape(site.rows + (1,) * len(site.event)), value, value[mask][0]).ravel()


def _is_improper(prior: Any) -> bool:
    unmasked = getattr(prior, "base_dist", prior)
    return isinstance(unwrap(prior)[0], dist.ImproperUniform) or any(
        getattr(each, "_mask", None) is False for each in (prior, unmasked)
    )


def _read(program: Program) -> Reading:
    program, deterministic = _sites(program)
    _check_size(program)
    uses, stamp = _uses(program)
    program = dataclasses.replace(program, observed=tuple(_checked_observed(program, uses)), stamp=stamp)
    *found, priors = _values(program)
    values, masks, allowed = on_host(found)
    count = len(program.latent)
    if not any(sources & set(range(count)) for law in uses["laws"] for sources in law):
        raise InputError("no observed distribution depends on a parameter, so the data say nothing")

    derived: dict[str, tuple[int, ...]] = {}
    for name, value in sorted(deterministic.items(), key=lambda item: item[1].size):
        room = _MOST_DERIVED - sum(map(math.prod, derived.values()))
        if (
            value.dtype.kind == "f"
            and value.size <= room
            and min(uses["values"][name], default=count) < count
        ):
            derived[name] = value.shape

    parents = frozenset().union(*(sources for prior in uses["priors"] for sources in prior))
    named = {site.name: prior for site, prior in zip(program.latent, priors, strict=True)}
    return Reading(
        program,
        np.concatenate(
            [_response(*each) for each in zip(program.observed, values, masks, allowed, strict=True)]
        ),
        np.concatenate([mask.ravel() for mask in masks]),
        {
            name: f"{type(unwrap(prior)[0]).__name__}(…)"
            if any(min(sources, default=count) < count for sources in used)
            else describe(unwrap(prior)[0])
            for (name, prior), used in zip(named.items(), uses["priors"], strict=True)
        },
        frozenset(n for n, prior in named.items() if unwrap(prior)[0].support is dist.constraints.positive),
        frozenset(
            n for i, (n, prior) in enumerate(named.items()) if _is_improper(prior) and i not in parents
        ),
        derived,
    )
