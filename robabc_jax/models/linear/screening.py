"""The screen of a linear model: whether to run its chains, and whether the model is to blame. NumPy."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.core.outlying import score_limit
from robabc_jax.models.design import Design
from robabc_jax.models.linear.far_covariates import second_start
from robabc_jax.models.linear.henderson import Sparsity
from robabc_jax.models.linear.rough import RoughFit, rough_fit
from robabc_jax.models.linear.scaling import Scaling
from robabc_jax.models.linear.screened import Run, Screened
from robabc_jax.models.linear.small_cells import undecidable
from robabc_jax.models.linear.structure import Effects, layout_of
from robabc_jax.models.padding import UNPADDED
from robabc_jax.models.scale import Ties, heavy_ties, resolution
from robabc_jax.models.screen import messages, misfit, mixture

_HELD, _COARSE, _CLIPPED = 2.0, 2.5, 5.0  # in residual sds


class Inputs(NamedTuple):
    design: Design
    scaling: Scaling  # what follows is of the scaled rows
    fixed: np.ndarray  # orthonormal
    effects: Sequence[Effects]
    step: float  # the response's resolution
    ties: Ties | None
    sparsity: Sparsity

    @property
    def y(self) -> np.ndarray:
        return (self.design.response - self.design.offset) * self.scaling.rows


def screen(inputs: Inputs, rough: RoughFit) -> Screened:
    design, scaling, fixed, effects, step, ties, sparsity = inputs
    y = inputs.y
    others, odds = second_start(
        design.fixed, fixed, step, lambda x, weights: rough_fit(y, x, sparsity, weights, step, ties)
    )
    doubtful, held = undecidable(fixed, design.fixed, rough.row_scores)
    if held.any():
        y = np.where(held, rough.fitted + _HELD * rough.residual_variance**0.5 * np.sign(rough.row_scores), y)
    eligible = [np.where(doubtful, 0, odds), *_odds_of_levels(effects, rough)]
    if ties is not None:
        eligible = _limited(eligible, ties.extreme(design.response), rough)
    run, scores = None, (each for start in (rough, *others) for each in _kinds_of_scores(start))
    if any(map(np.any, eligible)) and (np.isinf(odds).any() or any(map(mixture.suspicious, scores))):
        run = Run.of(y, design.fixed, fixed, effects, [rough, *others], odds, step, scaling.unequal)
    found = _plain(y, rough, eligible) if run is None else run.screened(eligible)
    residuals = _residuals(found, held, odds > 1, effects, scaling.rows)
    groups, findings = {own.group: own.index for own in effects}, []
    # Ties and coarse steps have warnings of their own.
    tested = ties is None and step < _COARSE * rough.residual_variance**0.5
    if tested:
        findings = misfit.find_misfit(residuals, fixed, design.predictors, groups)
        if findings or found.sweeps is not None:
            findings = _with_log(findings, inputs, found.fit)
    if findings and run is not None and found.sweeps is not None:
        extreme = np.all([each.extreme for each in findings], 0)
        if effects:
            # ψ clips what stays anyway, but V^(-1/2) spreads it first, which can leave no root.
            limit = _CLIPPED * rough.residual_variance**0.5
            y = np.where(
                extreme | (np.abs(y - rough.fitted) < limit),
                y,
                rough.fitted + np.sign(y - rough.fitted) * limit,
            )
            run = Run.of(y, design.fixed, fixed, effects, [rough, *others], odds, step, scaling.unequal)
        found = run.screened(_limited(eligible, extreme, rough, max(each.widening for each in findings)))
    elif not findings and tested and residuals.outlying.sum() >= 3:
        # Such a column may be no more than a record of the outliers, so it changes nothing.
        findings = list(filter(None, [misfit.find_omitted(residuals, fixed, design.unused())]))
    found.probabilities[0][held], found.set_aside[0][held] = 0.5, 1
    about = design.response_name, design.response, design
    warnings = (messages.misfit_warning(findings, *about),) if findings else ()
    return replace(found, warnings=warnings)


def sample_design(y: np.ndarray) -> Design:
    """One sample, as a regression on a constant."""
    ones, nothing = np.ones((len(y), 1)), np.zeros(len(y))
    return Design("", "y", y, None, nothing, ones, ("mu",), {}, (), np.arange(1, len(y) + 1), "row", dict)  # type: ignore[arg-type]


def screen_sample(design: Design) -> Screened:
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
    return screen(inputs, rough_fit(y, ones, inputs.sparsity, None, inputs.step, inputs.ties))


def _with_log(findings: list[misfit.Finding], inputs: Inputs, fit: RoughFit) -> list[misfit.Finding]:
    design, y = inputs.design, inputs.design.response
    if design.sigma is not None or design.offset.any() or design.response_name.startswith("log"):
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


def _limited(
    eligible: list[np.ndarray], extreme: np.ndarray, rough: RoughFit, widening: float = 2.0
) -> list[np.ndarray]:
    """Under a wrong model, only what would be gross under the right one too may be set aside."""
    levels = [
        np.abs(scores).max(1) > widening * (score_limit(len(scores)) + 1) for scores in rough.effect_scores
    ]
    return [np.where(extreme, eligible[0], 0), *levels]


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


def _residuals(
    found: Screened, held: np.ndarray, far: np.ndarray, effects: Sequence[Effects], scales: np.ndarray
) -> misfit.Residuals:
    """Outliers with ``far`` covariates would look like a spread that grows with them."""
    fit, outlying = found.fit, found.set_aside[0] > 0.5
    telling = (fit.row_scores != 0) & ~held & ~(far & outlying)
    clusters = max(effects, key=lambda own: len(own.levels)).index if effects else None
    return misfit.Residuals(
        fit.row_scores, outlying, telling, fit.fitted / scales, clusters, float(fit.row_shares.mean()), scales
    )
