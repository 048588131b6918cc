"""The screen for a model that has no equations: a short run of NUTS, steered from the host.

It starts with heavy tails on rows and group effects, so that no outlier can hide in a variance or in its own
effect. What stands out there may then be set aside, while the others go back to the model's own laws.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import expit

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import as_key, on_host
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.remainder import Screening, screening
from robabc_jax.jit.compiling import BRIEF, UNOPTIMISED, jitted
from robabc_jax.models.from_numpyro.screen import verdict
from robabc_jax.models.from_numpyro.screen.effects import check_proper, group_effects
from robabc_jax.models.from_numpyro.screen.influence import notable_moves
from robabc_jax.models.from_numpyro.screen.remainder import Diagnostics, SiteRemainder
from robabc_jax.models.from_numpyro.source import Source
from robabc_jax.models.from_numpyro.tracing.reading import Reading
from robabc_jax.models.from_numpyro.tracing.start import NOT_FINITE, WELL_FITTED, first_guesses
from robabc_jax.models.from_numpyro.tracing.units import Role
from robabc_jax.models.interface.reporter import SetAside
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.mixture import ACTING

_FIRST, _ROUND, _READING = 10, 20, 60  # steps
_FEWEST_SOFT_ROUNDS, _MOST_SOFT_ROUNDS, _SCREENED_ROUNDS = 3, 25, 2
_ACCEPTANCE, _GAIN, _SETTLED_GAIN, _GROWING = 0.75, 1.2, 0.3, 3.0
_OVERFLOW, _SCALE_ERROR = 1e100, 0.35
_BEND_WITHOUT_SCORES = 0.9
# In robust sds. Heavy tails cannot keep an outlier out of its neighbours' laws, so there it is cut out.
_CUT = 4.5


class Steps(NamedTuple):
    """Each has a leading axis of steps."""

    points: np.ndarray
    gradients: np.ndarray
    scores: np.ndarray
    centres: np.ndarray
    zero_chances: np.ndarray
    levels: np.ndarray  # the rows' total loss, with outliers capped

    @property
    def typical_point(self) -> np.ndarray:
        """Heavy tails let a scale stray, and from such a point the outliers would come back in."""
        scores = np.arcsinh(np.nan_to_num(self.scores))
        return self.points[np.abs(scores - np.median(scores, 0)).sum(1).argmin()]


def _move(remainder: SiteRemainder, key_data: Array) -> tuple[Array, ...]:
    nuts = Screening(0)
    state = nuts.move(remainder, nuts.start(remainder, remainder.origin), as_key(key_data)).nuts
    return remainder.point(state.z), state.z_grad / remainder.scale, state.accept_prob, state.potential_energy


class Scorer:
    """A model's units at any point, with nothing set aside until ``remainder`` says so."""

    def __init__(self, reading: Reading) -> None:
        count, size = len(reading.eligible), reading.program.size + sum(each.size for each in reading.series)
        self.reading = reading
        self.eligible = reading.eligible & (np.arange(count) < reading.rows)  # at first, only rows
        self.remainder = SiteRemainder(
            thresholds=np.full(count, np.inf),
            aside=np.zeros(count, bool),
            points=np.zeros((0, size)),
            origin=np.zeros(size),
            scale=np.ones(size),
            step_size=np.float64(1),
            program=jax.device_put(reading.program),
            series=reading.series,
            bends=np.zeros(count),
            soft=np.zeros(count, bool),
            units=reading.units,
        )

    def set(self, **fields: object) -> None:
        self.remainder = replace(self.remainder, **fields)  # type: ignore[arg-type]

    def diagnostics(self, point: np.ndarray) -> Diagnostics:
        diagnose = jitted(SiteRemainder.diagnostics, UNOPTIMISED)
        return on_host(diagnose(self.remainder, point, self.remainder.aside))

    def bend(self, losses: np.ndarray) -> None:
        bends, losses = np.zeros(len(losses)), np.nan_to_num(losses, nan=_OVERFLOW, posinf=_OVERFLOW)
        for units, place in self.reading.placed():
            if len(own := losses[place][self.reading.eligible[place]]):
                share, margin = (WELL_FITTED, 1) if units.freedom else (_BEND_WITHOUT_SCORES, verdict.GROSS)
                bends[place] = np.quantile(own, share, method="lower") + margin
        self.set(bends=bends)


class _Pilot(Scorer):
    def __init__(self, reading: Reading, guard: Guard) -> None:
        super().__init__(reading)
        self.guard, self.cluster = guard, np.zeros(len(reading.eligible), bool)
        self._generator = np.random.default_rng(0)

    def begin(self, start: dict[str, object]) -> None:
        for guess in first_guesses(self.reading.program, start):
            origin = np.pad(guess, (0, len(self.remainder.origin) - len(guess)))
            self.set(origin=origin, soft=self.eligible, step_size=np.float64(1e100))
            self._soften(*self.diagnostics(origin)[:2])
            # Such a step diverges at once, and so only evaluates the start.
            _, gradient, _, energy = self._moved()
            if np.isfinite(energy) and np.isfinite(gradient).all() and self.remainder.aside.mean() < 0.25:
                return self.set(scale=(1 + np.abs(gradient)) ** -0.5, step_size=np.float64(0.1))
        where = "at the start given" if start else "at any start that was tried"
        raise InputError(NOT_FINITE.format(where))

    def _moved(self) -> tuple[np.ndarray, ...]:
        key_data = self._generator.integers(2**32, size=2, dtype=np.uint32)
        return on_host(jitted(_move, BRIEF)(self.remainder, key_data))

    def _soften(self, scores: np.ndarray, losses: np.ndarray) -> None:
        self.bend(losses)
        aside, linked = ~(losses < _OVERFLOW) | self.cluster, {each.site for each in self.reading.series}
        for units, place in self.reading.placed():
            if units.freedom and (units.role is Role.ENTRIES or units.name in linked):
                sizes = np.abs(scores[place])
                aside[place] |= sizes > _CUT * max(np.median(sizes) / 0.6745, units.discrete)
        self.set(aside=aside & self.eligible)

    def run(self, steps: int, soft: bool, gain: float = 1.0) -> Steps:
        found = []
        for _ in range(steps):
            now = self.remainder
            scores, losses, centres, zero_chances = self.diagnostics(now.origin)
            if soft:
                self._soften(scores, losses)
            else:
                self.set(aside=screening(scores, now.thresholds, self._generator.logistic(size=len(scores))))
            point, gradient, acceptance, _ = self._moved()
            change = _GAIN * (np.nan_to_num(acceptance) - _ACCEPTANCE) * gain
            self.set(origin=point, step_size=np.minimum(now.step_size * np.exp(change), 10))
            level = np.fmin(losses, self.remainder.bends)[: self.reading.rows].sum()
            found.append((point, gradient, scores, centres, zero_chances, level))
        made = Steps(*map(np.array, zip(*found, strict=True)))
        # Near a normal law, positions vary as σ and gradients as 1 / σ. Their ratio holds in a drift too.
        with np.errstate(all="ignore"):
            scale = np.sqrt(made.points.std(0) / made.gradients.std(0))
        self.set(scale=np.where(np.isfinite(scale) & (scale > 0), scale, self.remainder.scale))
        return made

    def settle(self) -> bool:
        """Run with heavy tails until neither the fit nor the length of the steps improves."""
        before, level = np.inf, False
        for finished in range(1, _MOST_SOFT_ROUNDS + 1):
            scale, self.last = self.remainder.scale, self.run(_ROUND, soft=True)
            now = self.last.levels
            level = before - now.mean() < 1 + min(2 * np.diff(now).std(), self.last.points.shape[1])
            if finished >= _FEWEST_SOFT_ROUNDS and level and (self.remainder.scale < _GROWING * scale).all():
                break
            before = now.mean()
        return level

    def judge(self) -> verdict.Verdict:
        scores = self.last.scores.clip(-1e6, 1e6)
        middle, spread = np.median(scores, 0), scores.std(0)
        # A row's own effect can wander off it. Its score then varies more than doubt about a scale explains.
        wandering = np.maximum(spread - 1 - _SCALE_ERROR * np.abs(middle), 0)
        typical = np.sign(middle) * np.maximum(np.abs(middle) - 5 * wandering, 0)
        freedom = 1 - np.minimum(spread**2, 1)
        seen = Diagnostics(typical, typical, self.last.centres.mean(0), self.last.zero_chances.mean(0))
        return verdict.judge(self.reading, seen, self.eligible, freedom, self.guard)

    def points_without(self, aside: np.ndarray) -> np.ndarray:
        """Draws with just these units set aside. It leaves the pilot as it was."""
        before, level = self.remainder, np.inf
        self.set(thresholds=np.where(aside, -np.inf, np.inf))
        for _ in range(_MOST_SOFT_ROUNDS):
            scale, made = self.remainder.scale, self.run(_ROUND, soft=False)
            drift = np.abs(made.points.mean(0) - level) / self.remainder.scale
            if (self.remainder.scale < _GROWING * scale).all() and drift.max() < _GROWING:
                break
            level = made.points.mean(0)
        points, self.remainder = self.run(_READING, soft=False, gain=_SETTLED_GAIN).points, before
        return points


def screen(source: Source) -> tuple[SiteRemainder, SetAside, tuple[WarningRecord, ...]]:
    pilot = _Pilot(reading := source.reading, source.options.screening)
    pilot.begin(source.options.start)
    pilot.run(_FIRST, soft=True)

    def losses(point: np.ndarray) -> np.ndarray:
        return pilot.diagnostics(point).losses[: reading.rows]

    check_proper(reading, losses, pilot.remainder.origin)
    groups = group_effects(reading, losses, pilot.remainder.origin)
    for units, place in reading.placed():
        pilot.eligible[place] |= reading.eligible[place] & (units.name in groups)
    pilot.set(soft=pilot.eligible)
    settled = pilot.settle()
    if (cluster := verdict.clusters(reading, np.median(pilot.last.scores, 0), pilot.eligible)).any():
        pilot.cluster = cluster
        settled = pilot.settle()
    pilot.set(soft=np.zeros_like(pilot.eligible), origin=pilot.last.typical_point)
    first = found = pilot.judge()
    for steps in (*[_ROUND] * _SCREENED_ROUNDS, _READING):
        pilot.set(thresholds=found.thresholds)
        pilot.last = pilot.run(steps, soft=False, gain=_SETTLED_GAIN)
        found = found if steps == _READING else verdict.upheld(first, pilot.judge())

    thresholds, points = found.thresholds, pilot.last.points
    probabilities = np.where(np.isfinite(thresholds), expit(pilot.last.scores**2 / 2 - thresholds).mean(0), 0)
    for _, place in reading.placed():
        if probabilities[place].max() < ACTING:
            thresholds[place] = np.inf
    acting = np.isfinite(thresholds)
    probabilities = np.where(acting, probabilities, np.minimum(found.probabilities, ACTING))
    set_aside = verdict.set_aside(reading, probabilities, acting, groups, found.ceilings)
    if (outlying := (out := acting & (probabilities > 0.5)) | found.disputed).any():
        without = points if (outlying == out).all() else pilot.points_without(outlying)
        in_full = pilot.points_without(np.zeros_like(out)) if out.any() else points
        set_aside = replace(set_aside, moves=notable_moves(source, without, in_full, groups))
    warnings = [*verdict.warnings_of(found, set_aside)]
    if not settled:
        text = (
            "The screen has not converged: its fit was still improving when its run ended. Do not rely on "
            "this posterior. Centre and scale the data, or give RobustABC(model, start={...})."
        )
        warnings.append(WarningRecord(Kind.NOT_CONVERGED, "screen", text))
    aside, origin = pilot.remainder.aside & acting, np.median(points, 0)
    pilot.set(thresholds=thresholds, aside=aside, points=points, origin=origin, soft=None)
    return on_host(pilot.remainder), set_aside, tuple(warnings)
