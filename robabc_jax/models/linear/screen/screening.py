"""The screen of a linear model: whether to run its chains, and whether the model is to blame. NumPy."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.core.outlying import score_limit
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.padding import UNPADDED, Padding
from robabc_jax.models.designs.scale import Ties, heavy_ties, resolution
from robabc_jax.models.effects.henderson import Sparsity
from robabc_jax.models.effects.structure import Effects, layout_of
from robabc_jax.models.linear.rough import RoughFit, rough_fit
from robabc_jax.models.linear.scaling import Scaling
from robabc_jax.models.linear.screen.far_covariates import second_start
from robabc_jax.models.linear.screen.influence import moves_of
from robabc_jax.models.linear.screen.screened import Read, Run, Screened
from robabc_jax.models.linear.small_cells import undecidable
from robabc_jax.models.screen import messages, misfit, mixture
from robabc_jax.models.screen.designs import setting_of
from robabc_jax.models.screen.evidence import Suspects
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.review import is_a_pattern, review

_HELD, _COARSE, _CLIPPED = 2.0, 2.5, 5.0  # in residual sds


class Inputs(NamedTuple):
    design: Design
    scaling: Scaling  # what follows is of the scaled rows
    fixed: np.ndarray  # orthonormal
    effects: Sequence[Effects]
    step: float  # the response's resolution
    ties: Ties | None
    sparsity: Sparsity
    pad: Padding = UNPADDED

    @property
    def y(self) -> np.ndarray:
        return (self.design.response - self.design.offset) * self.scaling.rows


def screen(inputs: Inputs, rough: RoughFit, guard: Guard, constants: tuple[float, float]) -> Screened:
    """``constants`` are those of the equations' ψ."""
    design, _, fixed, effects, step, ties, sparsity, _ = inputs
    chains = _Chains(inputs, rough)
    first = found = chains.screened()
    residuals, groups = chains.residuals(found), {own.group: own.index for own in effects}
    findings = []
    # Ties and coarse steps have warnings of their own.
    if tested := ties is None and step < _COARSE * rough.residual_variance**0.5:
        findings = misfit.find_misfit(residuals, fixed, design.predictors, groups)
        if findings or found.chains is not None:
            findings = _with_log(findings, inputs, found.fit)
    setting = setting_of(design, fitted_means(inputs, found.fit), tested)
    if findings and is_a_pattern(findings[0], chains.suspects(found)[0], setting):
        findings = []
    levels = {own.group: own.levels for own in effects}
    kept = ~Guard(True, guard.rows).permits([found.y], design.rows, {})[0]
    if findings and found.chains is not None:
        extreme = np.all([each.extreme for each in findings], 0)
        first = found = chains.limited(_gross(extreme, rough, max(each.widening for each in findings)), kept)
    about = design.response_name, design.response, design
    causes = [messages.misfit_warning(findings, *about)] if findings else []
    reviewed = review(chains.suspects(found), setting, causes, finding=next(iter(findings), None))
    warnings = reviewed.warnings
    if reviewed.holds_back:
        found = chains.limited(reviewed.allowed, kept)
    elif not findings and tested and residuals.outlying.sum() >= 3:
        # Such a column may be no more than a record of the outliers, so it changes nothing.
        omitted = misfit.find_omitted(residuals, fixed, design.unused())
        warnings = [messages.misfit_warning([omitted], *about), *warnings] if omitted else warnings
    if guard != Guard():
        found = chains.screened(guard.permits(reviewed.capped(found.probabilities), design.rows, levels))
    disputed, moves = reviewed.disputed, None
    if (without := first if disputed else found).chains is not None:
        moves = moves_of(inputs.y, fixed, sparsity, without, constants, disputed)
    found.probabilities[0][chains.held], found.set_aside[0][chains.held] = 0.5, 1
    return replace(
        found, probabilities=reviewed.capped(found.probabilities), warnings=tuple(warnings), moves=moves
    )


class _Chains:
    """The mixture's chains on one model, which run again whenever fewer units may be outliers."""

    def __init__(self, inputs: Inputs, rough: RoughFit) -> None:
        design, _, fixed, effects, step, ties, sparsity, _ = self.inputs = inputs
        self.rough, y = rough, inputs.y
        self.others, self.odds = second_start(
            design.fixed, fixed, step, lambda x, weights: rough_fit(y, x, sparsity, weights, step, ties)
        )
        doubtful, self.held = undecidable(fixed, design.fixed, rough.row_scores)
        self.y = np.where(self.held, self._within(_HELD, np.copysign(np.inf, rough.row_scores)), y)
        self.eligible = [np.where(doubtful, 0, self.odds), *_odds_of_levels(effects, rough)]
        if ties is not None:
            self._allow(_gross(ties.extreme(design.response), rough))
        scores = (each for start in (rough, *self.others) for each in _kinds_of_scores(start))
        self._read: Read | None = None
        if np.isinf(self.odds).any() or any(map(mixture.suspicious, scores)):
            self._run()

    def _within(self, sds: float, residuals: np.ndarray) -> np.ndarray:
        limit = sds * self.rough.residual_variance**0.5
        return self.rough.fitted + residuals.clip(-limit, limit)

    def _allow(self, allowed: Sequence[np.ndarray]) -> None:
        self.eligible = [np.where(mask, odds, 0) for mask, odds in zip(allowed, self.eligible, strict=True)]

    def _run(self) -> None:
        design, scaling, fixed, effects, step, *_ = self.inputs
        self._read, starts = None, [self.rough, *self.others]
        if any(map(np.any, self.eligible)):
            run = Run.of(self.y, design.fixed, fixed, effects, starts, self.odds, step, scaling.residuals)
            self._read = run.read(self.eligible, self.inputs.pad)

    def screened(self, permitted: Sequence[np.ndarray] | None = None) -> Screened:
        return (
            _plain(self.y, self.rough, self.eligible)
            if self._read is None
            else self._read.screened(permitted)
        )

    def limited(self, allowed: Sequence[np.ndarray], kept: np.ndarray) -> Screened:
        """``kept`` marks the rows that the user wants as they are."""
        if self.inputs.effects:
            # ψ clips what stays anyway, but V^(-1/2) spreads it first, which can leave no root.
            residuals = self.y - self.rough.fitted
            far = ~allowed[0] & ~kept & (np.abs(residuals) > _CLIPPED * self.rough.residual_variance**0.5)
            self.y = np.where(far, self._within(_CLIPPED, residuals), self.y)
        self._allow(allowed)
        self._run()
        return self.screened()

    def residuals(self, found: Screened) -> misfit.RowScores:
        """Outliers with far covariates would look like a spread that grows with them."""
        fit, outlying, effects = found.fit, found.set_aside[0] > 0.5, self.inputs.effects
        informative = (fit.row_scores != 0) & ~self.held & ~((self.odds > 1) & outlying)
        clusters = max(effects, key=lambda own: len(own.levels)).index if effects else None
        scales, freedom = self.inputs.scaling.rows, float(fit.row_shares.mean())
        return misfit.RowScores(
            fit.row_scores, outlying, informative, fit.fitted / scales, clusters, freedom, scales
        )

    def suspects(self, found: Screened) -> list[Suspects]:
        each = zip(self.inputs.effects, self.rough.effect_scores, found.set_aside[1:], strict=True)
        levels = (
            Suspects(scores, chances, np.any(scores, axis=1), own.group, own.index)
            for own, scores, chances in each
        )
        scores = found.fit.row_scores
        return [Suspects(scores, found.set_aside[0], (scores != 0) & ~self.held, odds=self.odds), *levels]


def fitted_means(inputs: Inputs, fit: RoughFit) -> np.ndarray:
    """Without the random effects, which an outlier draws towards itself."""
    return inputs.fixed @ fit.coefficients / inputs.scaling.rows + inputs.design.offset


def sample_design(y: np.ndarray) -> Design:
    """One sample, as a regression on a constant."""
    ones, nothing = np.ones((len(y), 1)), np.zeros(len(y))
    return Design("", "y", y, None, nothing, ones, ("mu",), {}, (), np.arange(1, len(y) + 1), "row", dict)  # type: ignore[arg-type]


def screen_sample(design: Design, guard: Guard, constants: tuple[float, float]) -> Screened:
    y, ones = design.response, design.fixed
    inputs = Inputs(
        design,
        Scaling.none(len(y)),
        ones,
        (),
        resolution(y),
        heavy_ties(y),
        Sparsity((), layout_of((), UNPADDED), len(y)),
    )
    return screen(
        inputs, rough_fit(y, ones, inputs.sparsity, None, inputs.step, inputs.ties), guard, constants
    )


def _with_log(findings: list[misfit.Finding], inputs: Inputs, fit: RoughFit) -> list[misfit.Finding]:
    design, y = inputs.design, inputs.design.response
    if (
        design.sigma is not None
        or design.se is not None
        or design.offset.any()
        or design.response_name.startswith("log")
    ):
        return findings
    if y.min() <= 0 or y.max() < 2 * y.min():
        return findings
    with suppress(InputError):  # The logs may be fitted exactly.
        fits = (
            fit,
            rough_fit(np.log(y), inputs.fixed, inputs.sparsity, None, inputs.step / np.median(y), None),
        )
        both = [(each.row_scores, each.residual_variance**0.5) for each in fits]
        return misfit.with_log(findings, y, both, float(fit.row_shares.mean()))
    return findings


def _odds_of_levels(effects: Sequence[Effects], fit: RoughFit) -> Iterator[np.ndarray]:
    """The mixture measures an effect by the best-known level's sd, so a vague level would pass too easily."""
    for own, covariance in zip(effects, fit.covariances, strict=True):
        information = np.bincount(own.index, (own.columns**2).mean(1)) / fit.residual_variance
        precisions = information / (1 + information * covariance.diagonal().mean())
        yield np.sqrt(precisions / precisions.max())


def _kinds_of_scores(fit: RoughFit) -> list[np.ndarray]:
    return [fit.row_scores[fit.row_shares > 1e-9], *(column for own in fit.effect_scores for column in own.T)]


def _gross(extreme: np.ndarray, rough: RoughFit, widening: float = 2.0) -> list[np.ndarray]:
    """Under a wrong model, only what would be gross under the right one too may be set aside."""
    limits = (widening * (score_limit(len(scores)) + 1) for scores in rough.effect_scores)
    return [
        extreme,
        *(np.abs(own).max(1) > limit for own, limit in zip(rough.effect_scores, limits, strict=True)),
    ]


def _plain(y: np.ndarray, rough: RoughFit, eligible: Sequence[np.ndarray]) -> Screened:
    """Nothing is set aside, and the probabilities are those of the rough fit's scores."""
    scores = [
        rough.row_scores,
        *(np.sqrt((own**2).mean(1)) * np.sign(own[:, 0]) for own in rough.effect_scores),
    ]
    probabilities = [
        mixture.Fit.of(own, free=False).probabilities(own) * (allowed > 0)
        for own, allowed in zip(scores, eligible, strict=True)
    ]
    return Screened(rough, y, np.zeros_like(y), probabilities, [0 * each for each in probabilities])
