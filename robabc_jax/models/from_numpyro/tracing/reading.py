"""From a NumPyro function and its arguments to a ``Program``, refusing what no method can do."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import is_traced, on_host
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.jit.compiling import UNOPTIMISED, jitted
from robabc_jax.jit.fingerprints import tracing_for
from robabc_jax.jit.hardware import tracing
from robabc_jax.models.from_numpyro.laws.families import unwrap
from robabc_jax.models.from_numpyro.tracing.behaviour import Own, fingerprint_of
from robabc_jax.models.from_numpyro.tracing.captured import capture, ordered
from robabc_jax.models.from_numpyro.tracing.dependence import dependence
from robabc_jax.models.from_numpyro.tracing.layout import OWN_MODEL, Layout, lay_out
from robabc_jax.models.from_numpyro.tracing.obstacles import obstacles
from robabc_jax.models.from_numpyro.tracing.program import Constant, Observed, Program
from robabc_jax.models.from_numpyro.tracing.series import Series
from robabc_jax.models.from_numpyro.tracing.units import FEWEST_UNITS, LONG_VECTOR, Role, Units, places_of
from robabc_jax.models.interface.specification import describe

# Deterministic sites are reported up to this many numbers: an estimate holds their covariance matrix.
_MOST_DERIVED = 200
_TRACED = "the values of the data are needed to read a NumPyro model: call this outside jit and vmap"


class Reading(NamedTuple):
    program: Program
    observed: dict[str, np.ndarray]  # the values of each observed site
    units: tuple[Units, ...]  # rows first, then the latent sites that may be group effects
    present: np.ndarray  # for each row: not masked
    eligible: np.ndarray  # for each unit: it can be set aside
    series: tuple[Series, ...]
    obstacle: str | None  # why the model can have no estimating equations
    warnings: tuple[WarningRecord, ...]
    priors: dict[str, str]
    positive: frozenset[str]
    flat: frozenset[str]  # sites whose prior is improper, and on which no other prior depends
    children: frozenset[str]  # sites whose prior depends on others
    derived: dict[str, tuple[int, ...]]
    imputed: bool  # some observed value depends on the parameters

    @property
    def y(self) -> np.ndarray:
        """Every observed site, flat. A model with only factor statements has a 0 in their place."""
        return np.concatenate([each.ravel() for each in self.observed.values()] or [np.zeros(1)])

    @property
    def rows(self) -> int:
        return len(self.present)

    def placed(self) -> Iterator[tuple[Units, slice]]:
        return zip(self.units, places_of(self.units).values(), strict=True)

    def fitting(self, rows: np.ndarray) -> "Reading":
        """As if the user had masked all other rows of the one observed site."""
        (site,) = self.program.observed
        mask = rows.reshape(site.rows)
        return self._replace(
            program=dataclasses.replace(self.program, fitted=rows),
            observed={site.name: _response(site, self.observed[site.name], mask, mask)},
            present=rows,
            eligible=self.eligible & np.pad(rows, (0, len(self.eligible) - len(rows)), constant_values=True),
        )


def read(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any], own: Own = (None, None)
) -> Reading:
    """Arrays stay arguments of compiled code, unless the function needs their values in Python."""
    if tracing():
        raise InputError(_TRACED)
    leaves, structure = inputs_of(function, args, kwargs)
    given = jax.tree.leaves((ordered(tuple(args)), ordered(dict(kwargs)), capture(function)))

    def version(kinds: str, devices: bool) -> Program:
        # A model's data must be finite, but a function may use NaN to mark what is missing.
        moves = [isinstance(x, np.ndarray) and x.dtype.kind in kinds and np.isfinite(x).all() for x in leaves]
        constants = (
            None if free else Constant.of(leaf, devices and isinstance(original, jax.Array))
            for leaf, original, free in zip(leaves, given, moves, strict=True)
        )
        return Program(tuple(itertools.compress(leaves, moves)), function, structure, tuple(constants))

    tried = itertools.starmap(version, itertools.product(("fiub", "f", ""), (False, True)))
    for distinct in {each.constants: each for each in tried}.values():
        program = dataclasses.replace(distinct, fingerprint=fingerprint_of(distinct, own))
        with tracing_for(program.fingerprint):
            try:
                layout = lay_out(program)
            except InputError:
                raise
            except Exception as error:  # JAX reports a traced value in Python's hands by many types.
                failure = error
            else:
                return _read(layout)
    raise failure


def inputs_of(function: Any, args: Any, kwargs: dict[str, Any]) -> tuple[list[Any], Any]:
    """The leaves and the structure of all that the function is given or captures, arrays as our copies."""
    leaves, structure = jax.tree.flatten((ordered(tuple(args)), ordered(dict(kwargs)), capture(function)))
    if is_traced(leaves):
        raise InputError(_TRACED)
    arrays = np.ndarray | jax.Array
    plain = [isinstance(x, arrays) and isinstance(x.dtype, np.dtype) for x in leaves]
    return [_own_copy(x) if ok else x for x, ok in zip(leaves, plain, strict=True)], structure


def _own_copy(array: Any) -> np.ndarray:
    (array := np.array(on_host(array, np.float64))).flags.writeable = False
    return array


def _uses(program: Program, factors: list[str]) -> tuple[dict[str, Any], bool]:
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
            "factors": {name: unwrap(trace[name]["fn"])[0].log_factor for name in factors},
            "arguments": [list(s.family.recipe.rows(d, s.rows)) if s.family.recipe else [] for s, d in sites],
        }

    return dependence(parts, [*(np.zeros(site.shape) for site in program.latent), *program.arrays])


class _Values(NamedTuple):
    """Each has an entry for each observed site, except the last."""

    values: list[Any]
    masks: list[Any]
    allowed: list[Any]
    supports: list[Any]
    factor_masks: list[Any]


def _evaluate(program: Program, position: Array, factors: tuple[Units, ...]) -> tuple[_Values, list[Any]]:
    trace, found = program.at(position), _Values([], [], [], [], [])
    for site, d in program.sites(trace):
        value = jnp.asarray(trace[site.name]["value"], float).reshape(site.rows + site.event)
        found.values.append(value)
        found.masks.append(jnp.broadcast_to(unwrap(trace[site.name]["fn"])[2], site.rows))
        finite = jnp.isfinite(value).reshape(*site.rows, -1).all(-1)
        found.allowed.append(d.support(value).reshape(*site.rows, -1).all(-1) & finite)
        found.supports.append(jax.tree.leaves(d.support))
    found.factor_masks.extend(jnp.broadcast_to(unwrap(trace[f.name]["fn"])[2], f.shape) for f in factors)
    return found, [trace[site.name]["fn"] for site in program.latent]


def _values(program: Program, position: np.ndarray, factors: tuple[Units, ...]) -> tuple[_Values, list[Any]]:
    found, priors = jitted(_evaluate, UNOPTIMISED, (2,))(program, position, factors)
    return on_host(found), priors


def _differ(first: Any, second: Any) -> np.ndarray:
    return ~np.isclose(first, second, rtol=1e-12, atol=0, equal_nan=True)


def _series(
    layout: Layout, uses: dict[str, Any], found: _Values, factors: tuple[Units, ...]
) -> Iterator[tuple[Series, bool]]:
    """Each observed site that a law reads, and whether its own law does."""
    program, count = layout.program, len(layout.program.latent)
    laws = [frozenset().union(*law) for law in uses["laws"]]
    for place, (site, units) in enumerate(zip(program.observed, layout.units, strict=False)):
        sources, value = uses["values"][site.name], found.values[place]
        if site.event or site.count < FEWEST_UNITS:
            continue
        for array in (each - count for each in sources & frozenset().union(*laws) if each >= count):
            own, given = count + array in laws[place], program.arrays[array]
            # A table may hold the response beside the covariates.
            if np.squeeze(given).ndim > np.squeeze(value).ndim or given.size < value.size:
                continue
            arrays = list(program.arrays)
            arrays[array] = np.arange(given.size, dtype=given.dtype).reshape(given.shape)
            probe = dataclasses.replace(program, arrays=tuple(arrays))
            index = np.nan_to_num(_values(probe, np.zeros(program.size), factors)[0].values[place].ravel())
            index = index.clip(0, given.size - 1).astype(int)
            if len(np.unique(index)) == len(index) and np.array_equal(given.ravel()[index], value.ravel()):
                yield Series.of(site.name, array, index, value, units.real and given.dtype.kind == "f"), own
                break
            if own and len(sources) == 1:
                raise InputError(
                    f"the distribution of {site.name!r} is computed from its own observed values, which are "
                    "transformed inside the model, so an outlier cannot be kept out of later rows. Pass the "
                    "series in the form in which it is observed"
                )


def _response(site: Observed, value: np.ndarray, mask: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    if (bad := mask & ~allowed).any() or not mask.any():
        index = tuple(int(i) for i in np.argwhere(bad if bad.any() else ~mask)[0])
        cause = f"{value[index]} at index {list(index)}" if bad.any() else "only masked rows"
        raise InputError(
            f"site {site.name!r} observes {cause}, which its distribution cannot produce. Correct or drop "
            "such rows, or hide them with numpyro.handlers.mask"
        )
    # A masked row may hold anything, NaN included.
    return np.where(mask.reshape(site.rows + (1,) * len(site.event)), value, value[mask][0])


def _is_improper(prior: Any) -> bool:
    unmasked = getattr(prior, "base_dist", prior)
    return isinstance(unwrap(prior)[0], dist.ImproperUniform) or any(
        getattr(each, "_mask", None) is False for each in (prior, unmasked)
    )


def _unscreened(layout: Layout, uses: dict[str, Any]) -> tuple[WarningRecord, ...]:
    """On the sites that hold data in one lump. A model with no others is refused."""
    program, count = layout.program, len(layout.program.latent)
    floats = {count + i for i, each in enumerate(program.arrays) if each.dtype.kind == "f" and each.size > 1}
    rows = [each for each in layout.units if each.role is not Role.EFFECTS]
    joint = [each.name for each in rows if each.count < FEWEST_UNITS and math.prod(each.event) >= LONG_VECTOR]
    lumps = joint + [name for name in program.penalties if uses["factors"][name] & floats or not rows]
    if not lumps:
        return ()
    text = (
        f"site {lumps[0]!r} is one joint observation or a summed factor statement, so no row of it can be "
        "set aside. Observe each row, given the latent sites or its past, or give numpyro.factor a term a row"
    )
    if len(joint) == len(rows):
        raise InputError(f"{text}; or {OWN_MODEL}")
    return (WarningRecord(Kind.UNCHECKED_ROWS, lumps[0], f"Outliers count in full there: {text}."),)


def _derived(layout: Layout, uses: dict[str, Any]) -> dict[str, tuple[int, ...]]:
    derived: dict[str, tuple[int, ...]] = {}
    count = len(layout.program.latent)
    for name, value in sorted(layout.deterministic.items(), key=lambda item: item[1].size):
        fits = value.size + sum(map(math.prod, derived.values())) <= _MOST_DERIVED
        if value.dtype.kind == "f" and fits and min(uses["values"][name], default=count) < count:
            derived[name] = value.shape
    return derived


def _read(layout: Layout) -> Reading:
    program, factors = layout.program, tuple(each for each in layout.units if each.role is Role.FACTOR)
    uses, reverse_only = _uses(program, [*program.penalties, *(each.name for each in factors)])
    latent = frozenset(range(len(program.latent)))
    sites = (
        dataclasses.replace(site, varying=tuple(i for i, used in enumerate(arguments) if used & latent))
        for site, arguments in zip(program.observed, uses["arguments"], strict=True)
    )
    program = dataclasses.replace(program, observed=tuple(sites))
    layout = layout._replace(program=program)
    warnings = _unscreened(layout, uses)

    found, priors = _values(program, np.zeros(program.size), factors)
    elsewhere = _values(program, np.cos(np.arange(1, program.size + 1)) / 2, factors)[0]
    present, eligible, moving = [], [], []
    for i, (site, units) in enumerate(zip(program.observed, layout.units, strict=False)):
        if any(_differ(*pair).any() for pair in zip(found.supports[i], elsewhere.supports[i], strict=True)):
            raise InputError(
                f"the support of {site.name!r} depends on the parameters, so one outlier decides the "
                f"estimate and no score can bound it. Fix the bounds, or {OWN_MODEL}"
            )
        moves = _differ(found.values[i], elsewhere.values[i]).reshape(units.count, -1).any(1)
        moving += [site.name] * bool(moves.any())
        present.append(np.resize(found.masks[i], units.count))
        # An imputed value has no other prior than its row.
        eligible.append(present[-1] & (~moves | moves.all()))
    in_likelihood = frozenset().union(*itertools.chain(*uses["laws"]), *uses["factors"].values())
    if not moving and not latent & in_likelihood:
        raise InputError("no observed distribution depends on a parameter, so the data say nothing")
    masks = [each.ravel() for each in found.factor_masks]
    effects = [np.ones(each.count, bool) for each in layout.units if each.role is Role.EFFECTS]

    observed = {each[0].name: _response(*each) for each in zip(program.observed, *found[:3], strict=True)}
    series = list(_series(layout, uses, found, factors))
    parents = [latent & frozenset().union(*prior) for prior in uses["priors"]]
    named = {site.name: prior for site, prior in zip(program.latent, priors, strict=True)}
    children = frozenset(itertools.compress(named, parents))
    return Reading(
        program,
        observed,
        layout.units,
        np.concatenate(present + masks),
        np.concatenate(eligible + masks + effects),
        tuple(each for each, _ in series),
        next(obstacles(layout, moving, [each.site for each, own in series if own], reverse_only), None),
        warnings,
        {
            name: f"{type(unwrap(prior)[0]).__name__}(…)" if name in children else describe(unwrap(prior)[0])
            for name, prior in named.items()
        },
        frozenset(n for n, prior in named.items() if unwrap(prior)[0].support is dist.constraints.positive),
        frozenset(
            name
            for i, (name, prior) in enumerate(named.items())
            if _is_improper(prior) and not any(i in each for each in parents)
        ),
        children,
        _derived(layout, uses),
        bool(moving),
    )
