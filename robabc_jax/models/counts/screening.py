"""The screen of a ``Scored`` family: the mixture of ``models/screen`` on rows' and levels' normal scores."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.random import Generator

from robabc_jax.base.trees import pytree
from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.core.outlying import score_limit
from robabc_jax.core.screening import Drawing, Screen
from robabc_jax.jit.streams import Stream
from robabc_jax.models.counts import overdispersion
from robabc_jax.models.counts.modes import Modes, Rows, Weighting, bounded, unweighted
from robabc_jax.models.counts.rough import RoughCounts
from robabc_jax.models.counts.standard import Standard
from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.padding import UNPADDED
from robabc_jax.models.effects.henderson import Sparsity
from robabc_jax.models.effects.structure import Linkage, gather_effects, layout_of
from robabc_jax.models.families.counts import Counts
from robabc_jax.models.families.table import overdispersed
from robabc_jax.models.interface.weights import huber_weights
from robabc_jax.models.screen import misfit, mixture, tails
from robabc_jax.models.screen.assumptions import extra_zeros
from robabc_jax.models.screen.designs import setting_of
from robabc_jax.models.screen.evidence import Setting, Suspects
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import misfit_warning
from robabc_jax.models.screen.moves import Moves
from robabc_jax.models.screen.review import is_a_pattern, review

_CHAINS = 4
_WORK_A_ROW = 4  # beside that of a compiled screening
_FEWEST_LEVELS = 4
# Bounds on a draw's change of a linear predictor that is all but unknown, and on a score that is kept.
_MOST_MOVE, _MOST_SCORE = 2.0, 4.0
_RESOLVED = 7.0  # the largest score whose probability is not rounded to 1


@dataclass(frozen=True)
class Outliers:
    """A fit without them, and the way to draw counts in their place."""

    fit: Modes
    probabilities: list[np.ndarray]  # of the rows, then of each factor's levels
    permitted: Sequence[np.ndarray] = ()  # marks those that the user lets it set aside; by default all

    @classmethod
    def of(cls, rough: Modes, allowed: Sequence[np.ndarray] = ()) -> "Outliers":
        """Only what is ``allowed`` may be an outlier; by default, anything."""
        rows = rough.rows
        # One trial cannot be an outlier, and nor can a level that is one row: that row is.
        eligible = [1.0 * rows.can_be_outliers]
        for own in rows.effects:
            enough = _FEWEST_LEVELS + 2 * (len(own.names) - 1) <= len(own.levels) < len(rows.y)
            eligible.append(np.full(len(own.levels), 1.0 * enough))
        eligible = [own * mask for own, mask in zip(eligible, allowed, strict=True)] if allowed else eligible

        def chances(fit: Modes) -> list[np.ndarray]:
            scores = fit.row_scores if eligible[0].any() else eligible[0]
            return [
                mixture.chances_among(*each)
                for each in zip([scores, *fit.level_scores], eligible, strict=True)
            ]

        def weighting(fit: Modes) -> Weighting:
            kept = [1 - each for each in chances(fit)]
            if not eligible[0].all():
                kept[0] = np.where(eligible[0], kept[0], bounded(fit)[0])
            return kept[0], kept[1:]

        fit = rough.settled(weighting)
        return cls(fit, chances(fit))

    @property
    def set_aside(self) -> list[np.ndarray]:
        chances = [
            a * b for a, b in zip(self.probabilities, self.permitted, strict=False)
        ] or self.probabilities
        return [each * (each.max() > mixture.ACTING) for each in chances]

    def suspects(self) -> list[Suspects]:
        fit, (rows, *levels) = self.fit, self.set_aside
        scores = fit.row_scores
        found = [Suspects(scores, rows, (scores != 0) & fit.rows.can_be_outliers)]
        for own, scores, chances in zip(fit.rows.effects, fit.level_scores, levels, strict=True):
            found.append(Suspects(scores, chances, scores != 0, own.group, own.index))
        return found

    @cached_property
    def dropped(self) -> np.ndarray:
        """Marks outliers of high leverage. Fresh counts there would decide the coefficients."""
        system, counts = self.fit.system, self.fit.counts
        variances = np.einsum("np,np->n", system.within @ system.covariance, system.within)
        far = variances * counts.precision > 1
        if isinstance(counts.plain, Counts):  # Large counts are precise, so any is far where a fit is vague.
            far = (counts.plain.variance > 1) & (far | (4 * variances > 1))
        return (self.set_aside[0] > 0.5) & far

    def _replaced(
        self, out: Sequence[np.ndarray], normals: Sequence[np.ndarray], moves: tuple, shares: np.ndarray
    ) -> np.ndarray:
        """The response with these ``normals`` for what is ``out``, at the fit plus ``moves``.

        A row of an outlying level keeps its place in its distribution, and so what it says within the level.
        """
        fit, y = self.fit, self.fit.rows.y
        spherical, touched = fit.solution[1] + moves[1], out[0].copy()
        before = fit.predictor + fit.predictor_of(*moves).clip(-_MOST_MOVE, _MOST_MOVE)
        after = before.copy()
        for own, effects, root, levels, fresh in zip(
            fit.rows.effects, fit.effects_of(spherical), fit.roots, out[1:], normals[1:], strict=True
        ):
            touched |= levels[own.index]
            after += (own.columns * ((fresh @ root.T - effects) * levels[:, None])[own.index]).sum(1)
        # An extra zero stays. The later digits of a uniform number are another.
        touched &= ~self.dropped & (shares * 997 % 1 < fit.counts.presence(y))
        old, new = (fit.law(each, touched) for each in (before, after))
        kept = old.normal_scores(y[touched], shares[touched])
        scores = np.where(out[0][touched], normals[0][touched], kept.clip(-_MOST_SCORE, _MOST_SCORE))
        response = y.copy()
        response[touched] = new.at_scores(scores.clip(-_RESOLVED, _RESOLVED))
        return response

    def _normals(self, generator: Generator) -> list[np.ndarray]:
        shapes = [self.fit.rows.y.shape, *(slots.shape for slots in self.fit.rows.sparsity.slots)]
        return [generator.standard_normal(shape) for shape in shapes]

    def draw(self, generator: Generator) -> np.ndarray:
        """One screening."""
        moves, out = (
            self.fit.system.deviation(generator),
            [generator.random(len(each)) < each for each in self.set_aside],
        )
        return self._replaced(out, self._normals(generator), moves, generator.random(len(self.fit.rows.y)))

    def pair(self) -> np.ndarray:
        """``(2, n)``: two screenings on opposite sides of their mean. They depend on no seed."""
        y, chances, generator = self.fit.rows.y, self.set_aside, np.random.default_rng(0)
        if not any(map(np.any, chances)):
            return np.stack([y, y])
        signs, moves = (
            [np.sign(each) for each in self._normals(generator)],
            tuple(0 * a for a in self.fit.solution),
        )
        return np.stack(
            [
                self._replaced(
                    [each > limit for each in chances], [side * a for a in signs], moves, 0 * y + 0.5
                )
                for side, limit in ((1, 0.75), (-1, 0.25))
            ]
        )


@pytree
class _Supplied(Drawing):
    supplied: ClassVar[bool] = True

    def step(self, state: Array, step: Array, stream: Stream) -> tuple[Array, Array]:
        return state, state[step]


@dataclass(frozen=True, eq=False)
class CountScreen(Screen):
    """Its screenings are independent, and drawn by NumPy."""

    outliers: Outliers
    mirrored: np.ndarray | bool  # marks the rows whose failures the engine counts

    most_sweeps: ClassVar[float] = 16

    @property
    def chains(self) -> int:
        return _CHAINS

    @property
    def inputs(self) -> Any:
        own, fit, rows = self.outliers, self.outliers.fit, self.outliers.fit.rows
        data = (
            rows.y,
            jax.tree.leaves(rows.laws),
            rows.offset,
            rows.fixed,
            [(a.index, a.columns) for a in rows.effects],
        )
        fitted = fit.solution, fit.roots, fit.dispersion, fit.shape, fit.level_weights, fit.system.weights
        return rows.laws.family.name, data, fitted, own.set_aside, self.mirrored

    def supply(self, seeds: np.ndarray, first: int, count: int, room: int, lanes: int) -> np.ndarray:
        trials, found = (
            self.outliers.fit.rows.laws.trials,
            np.zeros((len(seeds), room, len(self.centre), lanes)),
        )
        for block, step in np.ndindex(len(seeds), count):
            if first + step:  # The very first is not used.
                generator = np.random.default_rng([seeds[block], first + step])
                drawn = np.array([self.outliers.draw(generator) for _ in range(lanes)])
                drawn = drawn if trials is None else np.where(self.mirrored, trials - drawn, drawn)
                found[block, step, : drawn.shape[1]] = drawn.T
        return found


class ScreenedCounts(NamedTuple):
    fit: Modes  # without the outliers, and of the family that was asked for
    outliers: Outliers | None  # None without the screen
    pair: np.ndarray  # (2, n) the responses that stand for all screenings
    rare: np.ndarray | bool  # marks the rows that overdispersion does not explain
    warnings: tuple[WarningRecord, ...]
    moves: Moves | None = None  # in the user's units
    probabilities: Sequence[np.ndarray] = ()  # of being an outlier, as the user is told

    @property
    def set_aside(self) -> list[np.ndarray]:
        return self.outliers.set_aside if self.outliers else []

    @property
    def trust(self) -> np.ndarray:
        """``(2, n)``: each row's weight in the classical likelihood, and in that of what remains."""
        rows = self.fit.rows
        kept = 1 - self.set_aside[0] if self.outliers else np.ones(len(rows.y))
        return np.stack(
            [np.ones(len(kept)), rows.leverage * np.where(rows.can_be_outliers, kept, self.fit.row_weights)]
        )

    def screen(self, centre: np.ndarray, mirrored: np.ndarray | bool = False) -> CountScreen | None:
        if self.outliers is None or not any(map(np.any, self.set_aside)):
            return None
        return CountScreen(centre, _WORK_A_ROW * len(centre), _Supplied(), self.outliers, mirrored)


def screen_counts(standard: Standard, leverage: np.ndarray | None, guard: Guard, c1: float) -> ScreenedCounts:
    """Overdispersed counts are screened under a law that allows for it, so that few rows take the blame."""
    design = standard.design
    y, effects, dispersed = design.response, gather_effects(design.random), bool(design.family.extra)
    leverage = np.ones(len(y)) if leverage is None else leverage
    factors, (fixed, change) = [own.factor(UNPADDED) for own in effects], orthonormalise(design.fixed)
    sparsity = Sparsity(effects, layout_of(factors, UNPADDED, not Linkage.of(design.random).dense), len(y))
    rows = Rows(y, standard.laws, design.offset, fixed, effects, sparsity, leverage)
    rough = RoughCounts(design, rows)
    outliers, warnings = Outliers.of(rough.dispersed if dispersed else rough.plain), []
    rare: np.ndarray | bool = True
    if overdispersed(design.family) and overdispersion.is_possible(outliers.fit, outliers.set_aside[0]):
        wider = Outliers.of(rough.dispersed)
        if warnings := list(overdispersion.warnings(design, outliers.fit, wider.fit)):
            # A wrong covariate can trap the first fit, and not the wider one.
            outliers = Outliers.of(replace(wider.fit, dispersion=None))
            warnings = list(overdispersion.warnings(design, outliers.fit, wider.fit))
        if warnings:
            narrow, outliers = outliers, wider
            rare = np.abs(wider.fit.row_scores) > score_limit(len(y))
    if not guard:
        return ScreenedCounts(_as_asked(outliers.fit), None, np.stack([y, y]), rare, tuple(warnings))

    first, setting = outliers, _setting(design, outliers.fit)
    zeros = extra_zeros(narrow.suspects()[0], _setting(design, narrow.fit)) if warnings else None
    allowed = [np.ones(len(each), bool) for each in outliers.probabilities]
    if findings := _misfit(design, outliers, setting):
        warnings.append(misfit_warning(findings, design.response_name, y, design))
        allowed[0] = np.all([each.extreme for each in findings], 0)
        first = outliers = Outliers.of(outliers.fit, allowed)
    reviewed = review(outliers.suspects(), setting, warnings, finding=next(iter(findings), None), zeros=zeros)
    if reviewed.holds_back:
        outliers = Outliers.of(outliers.fit, list(map(np.logical_and, allowed, reviewed.allowed)))
    levels = {own.group: own.levels for own in effects}
    chances = reviewed.capped(outliers.probabilities)
    outliers = replace(outliers, permitted=guard.permits(chances, design.rows, levels))
    moves = _moves(first if reviewed.disputed else outliers, dispersed, reviewed.disputed, c1)
    fit = _as_asked(outliers.fit)
    if outliers.dropped.any():
        fit = replace(fit, rows=rows._replace(leverage=np.where(outliers.dropped, 1e-30, leverage)))
    moves = moves and moves.mapped(standard.unit * change, standard.origin)
    return ScreenedCounts(fit, outliers, outliers.pair(), rare, tuple(reviewed.warnings), moves, chances)


def _as_asked(fit: Modes) -> Modes:
    """In the user's family. A dispersion that it lacks had explained some of the extra zeros."""
    if fit.dispersion is None or fit.rows.laws.family.extra:
        return fit
    plain = replace(fit, dispersion=None)
    return plain.settled(lambda _: (fit.row_weights, fit.level_weights)) if len(fit.shape) else plain


def _setting(design: Design, fit: Modes) -> Setting:
    y, trials = design.response, design.trials
    zero_chances = np.exp(fit.counts.log_masses(0 * y)) if issubclass(design.family, Counts) else None
    graded = tails.is_graded(y) and (trials is None or tails.is_graded(trials - y))
    return setting_of(design, fit.rows.fixed @ fit.solution[0], graded, zero_chances)


def _misfit(design: Design, outliers: Outliers, setting: Setting) -> list[misfit.Finding]:
    """The tests of a linear model, for a response that is continuous where it is measured."""
    if not (design.family.smooth or design.family.censored):
        return []
    fit, (rows, *_) = outliers.fit, outliers.suspects()
    y, effects, ones = fit.rows.y, fit.rows.effects, np.ones(len(fit.rows.y))
    # A censored row gets a score from beyond its limit, so that all of them together are standard normal.
    shares = np.random.default_rng(0).uniform(0.01, 0.99, len(y))[np.argsort(np.lexsort([fit.predictor, y]))]
    scores = np.where(rows.informative, rows.scores, fit.counts.normal_scores(y, shares))
    clusters = max(effects, key=lambda own: len(own.levels)).index if effects else None
    freedom = float(np.average(fit.shares.rows, weights=rows.informative)) if rows.informative.any() else 0.0
    residuals = misfit.RowScores(
        scores, rows.outlying, scores != 0, fit.predictor, clusters, freedom, ones, design.censoring
    )
    findings = misfit.find_misfit(
        residuals, fit.rows.fixed, design.predictors, {own.group: own.index for own in effects}
    )
    return [] if findings and is_a_pattern(findings[0], rows, setting) else findings


def _moves(outliers: Outliers, dispersed: bool, disputed: bool, c1: float) -> Moves | None:
    if not any((each > 0.5).any() for each in outliers.set_aside):
        return None
    fit, (rows, *levels) = outliers.fit, outliers.set_aside
    start = replace(fit, linearised=fit.predictor, dispersion=fit.dispersion if dispersed else None)

    def leaving(fit: Modes) -> Weighting:
        return keeping(fit)[0] * (1 - rows), [1 - each for each in levels]

    def keeping(fit: Modes) -> Weighting:
        return huber_weights(fit.counts.residuals(fit.rows.y), c1), unweighted(fit)[1]

    without, kept, in_full = (start.settled(each) for each in (leaving, keeping, unweighted))
    errors = np.linalg.cholesky(without.system.covariance)
    return Moves(without.solution[0], kept.solution[0], in_full.solution[0], errors, disputed)
