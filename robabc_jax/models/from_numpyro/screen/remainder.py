"""A NumPyro model with some of its units set aside."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.base.trees import pytree, static
from robabc_jax.core.remainder import Remainder
from robabc_jax.models.from_numpyro.laws import deviances
from robabc_jax.models.from_numpyro.laws.families import unwrap
from robabc_jax.models.from_numpyro.tracing.program import Program, Trace, unchecked, weight_of
from robabc_jax.models.from_numpyro.tracing.series import Series
from robabc_jax.models.from_numpyro.tracing.start import softened
from robabc_jax.models.from_numpyro.tracing.units import Role, Units, places_of

# Student laws for an effect, as (degrees of freedom, scale in clean sds). An outlier's says next to
# nothing about the clean sd, whether the model is centred or not.
_OUTLYING, _SOFT = (1.0, 5.0), (4.0, 1.0)
# While most rows fit worse than this, the likelihood is tempered, or NUTS would crawl down from its start.
_HOT = 30.0


class Diagnostics(NamedTuple):
    """A model's units at one point. Each array is ``(units,)``."""

    scores: Any
    losses: Any  # minus the log densities
    centres: Any  # of their laws
    zero_chances: Any  # the probability of a 0 for a count, and otherwise 0


@pytree
class SiteRemainder(Remainder):
    program: Program
    series: tuple[Series, ...]
    bends: Any  # (units,) minus the log density beyond which a row is unusual
    soft: Any  # (units,) marks those that are given heavy tails in a pilot run; else None
    units: tuple[Units, ...] = static()

    @property
    def places(self) -> dict[str, slice]:
        return places_of(self.units)

    def filled(self, point: Array, aside: Array) -> tuple[Program, Array]:
        """The program with stand-ins in its series, and the log density of those that are not in use."""
        arrays, spare, low = list(self.program.arrays), jnp.zeros(()), self.program.size
        for each in self.series:
            own, normals = aside[self.places[each.site]], point[low : (low := low + each.size)]
            arrays[each.array] = each.filled(arrays[each.array], own, normals)
            spare -= jnp.where(own[: each.size], 0, normals**2 / 2).sum()
        return replace(self.program, arrays=tuple(arrays)), spare

    def _trace(self, point: Array, aside: Array) -> tuple[Trace, Array]:
        program, spare = self.filled(point, aside)
        return program.at(point[: program.size]), spare

    def log_density(self, point: Array, aside: Array) -> Array:
        trace, total = self._trace(point, aside)
        drawn = {each.site for each in self.series if each.size}
        with unchecked():
            total += self.program.log_prior_of(trace, point[: self.program.size])
            for units in self.units:
                site, place = trace[units.name], self.places[units.name]
                own, soft = aside[place], None if self.soft is None else self.soft[place]
                if units.role is Role.EFFECTS:
                    terms = _heavier_tails(units, site, own, soft)
                elif units.role is Role.ENTRIES:
                    whole = deviances.entries_log_density(unwrap(site["fn"])[0], site["value"], ~own)
                    terms = jnp.full(units.count, whole / units.count)
                else:
                    # A stand-in that is drawn follows the model, unless a shift in the series forces it out.
                    if units.name in drawn:
                        own, soft = jnp.zeros_like(own), own if soft is None else own | soft
                    terms = -_losses(units, site, own)
                    if soft is not None:
                        heat = jnp.maximum(self.bends[place] / _HOT, 1)
                        terms = jnp.where(soft, -softened(-terms, self.bends[place]) / heat, terms)
                    terms = jnp.where(own, 0, terms)
                total += (weight_of(site, units.shape) * terms).sum()
        return total

    def diagnostics(self, point: Array, aside: Array) -> Diagnostics:
        trace, found = self._trace(point, aside)[0], []
        observed = {each.site: each.observed(self.program.arrays[each.array]) for each in self.series}
        with unchecked():
            for units in self.units:
                site, place = trace[units.name], self.places[units.name]
                site = site | {"value": observed.get(units.name, site["value"])}
                found.append(_diagnostics(units, site, aside[place], self.bends[place]))
        return Diagnostics(*map(jnp.concatenate, zip(*found, strict=True)))

    def scores(self, point: Array, aside: Array) -> Array:
        return self.diagnostics(point, aside).scores


def _diagnostics(units: Units, site: dict[str, Any], aside: Array, bends: Array) -> Diagnostics:
    d, zeros = unwrap(site["fn"])[0], jnp.zeros(units.count)
    if units.role is Role.ENTRIES:
        scores = deviances.entries_scores(d, site["value"], ~aside)
        return Diagnostics(scores, scores**2 / 2, zeros, zeros)
    losses = _losses(units, site, zeros > 0)
    if not units.freedom:
        return Diagnostics(deviances.root_of(losses - bends), losses, zeros, zeros)
    scores = deviances.score(d, _value(units, site).astype(float)).ravel()
    if units.event:
        return Diagnostics(scores, losses, zeros, zeros)
    centres = jnp.broadcast_to(deviances.centre_of(d), units.shape).ravel()
    zero_chances = jnp.exp(-_losses(units, site | {"value": zeros}, zeros > 0)) if units.discrete else zeros
    return Diagnostics(scores, losses, centres, zero_chances)


def _value(units: Units, site: dict[str, Any]) -> Array:
    return jnp.reshape(jnp.asarray(site["value"]), units.shape + units.event)


def _losses(units: Units, site: dict[str, Any], hidden: Array) -> Array:
    """Minus the log density of each row, and 0 if it is masked. A ``hidden`` row cannot overflow."""
    d, _, mask = unwrap(site["fn"])
    kept = mask & ~hidden.reshape(units.shape)
    if units.role is Role.FACTOR:
        return jnp.where(kept, -d.log_factor, 0).ravel()
    value = _value(units, site)
    safe = d.support.feasible_like(value)
    if units.freedom and not units.discrete:
        centre = lax.stop_gradient(deviances.centre_of(d))
        safe = jnp.where(jnp.isfinite(centre), centre, safe)
    value = jnp.where(kept.reshape(units.shape + (1,) * len(units.event)), value, safe)
    if units.discrete and not units.freedom:
        value = value.astype(int)
    return jnp.where(kept, -d.log_prob(value), 0).ravel()


def _heavier_tails(units: Units, site: dict[str, Any], aside: Array, soft: Array | None) -> Array:
    """What each effect's log prior gains."""
    deviance = deviances.deviance(unwrap(site["fn"])[0], _value(units, site)).ravel()

    def gain(freedom: float, scale: float) -> Array:
        return deviance - (freedom + units.freedom) / 2 * jnp.log1p(2 * deviance / (freedom * scale**2))

    return jnp.where(aside, gain(*_OUTLYING), 0 if soft is None else jnp.where(soft, gain(*_SOFT), 0))
