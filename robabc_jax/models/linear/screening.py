"""The screen of a linear model, from its rough fit to the response that the equations see. NumPy."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.core.outlying import score_limit
from robabc_jax.core.warning_records import WarningRecord
from robabc_jax.models.design import Design
from robabc_jax.models.leverage import covariate_weights
from robabc_jax.models.linear.henderson import Sparsity
from robabc_jax.models.linear.normal_equations import Columns
from robabc_jax.models.linear.rough import RoughFit, rough_fit
from robabc_jax.models.linear.small_cells import undecidable
from robabc_jax.models.linear.structure import Effects, layout_of, sum_by
from robabc_jax.models.linear.sweeps import LinearSweeps, Plan, judged
from robabc_jax.models.scale import Ties, heavy_ties, resolution
from robabc_jax.models.screen import chains, messages, misfit, mixture

# Rows, or the levels of a factor, are screened only if one of them is at least this likely an outlier.
_ACTING = 0.35
# In steps of a rounded response: a neighbouring value is no outlier.
_LEAST_SIGMA = 0.6
# Mallows weights: one under the first calls for a second start, without the rows under the second.
_FAR_COVARIATES, _OUTLYING_COVARIATES = 0.4, 0.8
# Such a row has so many times the odds of being an outlier, since a wrong covariate makes it both.
_FAR_ODDS = 4.0
_SURE, _LEVERAGE_RATIO = 0.9, 2.0
_HELD, _DOUBTFUL = 2.0, 6.0  # in sds


@dataclass(frozen=True)
class Screened:
    """In the units of the response."""

    fit: RoughFit  # where the search for θ̃ starts
    y: np.ndarray  # the mean screening
    spread: np.ndarray  # y ± spread has the first two moments of the screenings
    fixed: np.ndarray  # with typical covariates in the outliers of high leverage
    probabilities: list[np.ndarray] = field(default_factory=list)  # of the rows, then each factor's levels
    set_aside: list[np.ndarray] = field(default_factory=list)  # how often each is, likewise
    warnings: tuple[WarningRecord, ...] = ()
    sweeps: LinearSweeps | None = None
    order: np.ndarray | None = None

    def screen(self, centre: np.ndarray, origin: np.ndarray, scale: float) -> chains.SweptScreen | None:
        """For an engine that sees (y − origin) / scale."""
        if self.sweeps is None or self.order is None:
            return None
        return chains.SweptScreen(centre, self.sweeps, self.sweeps.plan.work, self.order, origin, scale)


class Inputs(NamedTuple):
    design: Design
    fixed: np.ndarray  # orthonormal
    effects: Sequence[Effects]
    step: float  # the response's resolution
    ties: Ties | None
    sparsity: Sparsity

    def fit(self, y: np.ndarray, leverage: np.ndarray | None, step: float) -> RoughFit:
        return rough_fit(y, self.fixed, self.sparsity, leverage, step, self.ties)


def screen(inputs: Inputs, rough: RoughFit) -> Screened:
    design, fixed, effects, _, ties, _ = inputs
    y, (starts, odds) = design.response - design.offset, _starts(inputs, rough)
    doubtful, held = undecidable(fixed, design.fixed, rough.row_scores)
    if held.any():
        y = np.where(held, rough.fitted + _HELD * rough.residual_variance**0.5 * np.sign(rough.row_scores), y)
    eligible = [np.where(doubtful, 0, odds), *(np.ones(len(own.levels)) for own in effects)]
    if ties is not None:
        eligible = _limited(eligible, ties.extreme(design.response), rough)
    scores = [each for start in starts for each in _kinds_of_scores(start)]
    run = (
        _Run.of(inputs, y, starts)
        if (np.isinf(odds).any() or any(map(mixture.suspicious, scores))) and any(map(np.any, eligible))
        else None
    )
    found = _plain(y, fixed, rough, eligible) if run is None else run.screened(eligible)
    residuals = _residuals(found, odds > 1, effects)
    groups, findings = {own.group: own.index for own in effects}, []
    if ties is None:  # Otherwise the ties are the cause, and have their own warning.
        findings = misfit.find_misfit(residuals, fixed, design.predictors, groups)
        if findings or found.sweeps is not None:
            findings = _with_log(findings, inputs, found.fit)
    if findings and run is not None and found.sweeps is not None:
        extreme = np.all([each.extreme for each in findings], 0)
        found = run.screened(_limited(eligible, extreme, rough, max(each.widening for each in findings)))
    elif not findings and ties is None and residuals.outlying.sum() >= 3:
        # Such a column may be no more than a record of the outliers, so it changes nothing.
        findings = list(filter(None, [misfit.find_omitted(residuals, fixed, design.unused())]))
    found.probabilities[0][held], found.set_aside[0][held] = 0.5, 1
    warnings = (messages.misfit_warning(findings, design.response_name, design.response),) if findings else ()
    return replace(found, warnings=warnings)


def screen_sample(y: np.ndarray) -> tuple[Design, Screened]:
    """One sample, as a regression on a constant."""
    ones, nothing = np.ones((len(y), 1)), np.zeros(len(y))
    design = Design("", "y", y, None, nothing, ones, ("mu",), {}, (), np.arange(1, len(y) + 1), "row", dict)  # type: ignore[arg-type]
    inputs = Inputs(design, ones, (), resolution(y), heavy_ties(y), Sparsity((), layout_of((), int), len(y)))
    return design, screen(inputs, inputs.fit(y, None, inputs.step))


def _with_log(findings: list[misfit.Finding], inputs: Inputs, fit: RoughFit) -> list[misfit.Finding]:
    design, y = inputs.design, inputs.design.response
    if y.min() <= 0 or design.offset.any() or design.response_name.startswith("log") or y.max() < 2 * y.min():
        return findings
    with suppress(InputError):  # The logs may be fitted exactly.
        fits = fit, inputs.fit(np.log(y), None, inputs.step / np.median(y))
        both = [(each.row_scores, each.residual_variance**0.5) for each in fits]
        return misfit.with_log(findings, y, both, float(fit.row_shares.mean()))
    return findings


def _starts(inputs: Inputs, rough: RoughFit) -> tuple[list[RoughFit], np.ndarray]:
    """The rough fit and one that outlying covariates cannot tilt; and each row's odds of being an outlier.

    The mixture knows only wrong responses, so it could prefer a flat line through wrong covariates. A far row
    that the others predict badly is therefore an outlier for certain.
    """
    weights = covariate_weights(inputs.design.fixed)
    far, near = weights < _FAR_COVARIATES, weights >= _OUTLYING_COVARIATES
    if not far.any() or (near & (rough.row_shares > 0)).sum() < 2 * inputs.fixed.shape[1] + 3:
        return [rough], np.ones(len(weights))
    fit = inputs.fit(
        inputs.design.response - inputs.design.offset, np.where(near, 1, 1e-3 * weights**2), inputs.step
    )
    triangle = np.linalg.qr(inputs.fixed * np.where(near, 1, 1e-3 * weights)[:, None], mode="r")
    scores = fit.row_scores.copy()
    scores[~near] /= np.sqrt(1 + ((inputs.fixed[~near] @ np.linalg.inv(triangle)) ** 2).sum(1))
    scale = max(
        1.4826 * np.median(np.abs(scores[near & (scores != 0)])), inputs.step / fit.residual_variance**0.5
    )
    bad = far & (np.abs(scores) > (score_limit(far.sum()) + 1) * scale)
    return [rough, replace(fit, row_scores=scores)], np.where(bad, np.inf, np.where(far, _FAR_ODDS, 1))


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


def _plain(y: np.ndarray, fixed: np.ndarray, rough: RoughFit, eligible: Sequence[np.ndarray]) -> Screened:
    """Nothing is set aside, and the probabilities are those of the rough fit's scores."""
    scores = [
        rough.row_scores,
        *(np.sqrt((own**2).mean(1)) * np.sign(own[:, 0]) for own in rough.effect_scores),
    ]
    probabilities = [
        mixture.Fit.of(own, free=False).probabilities(own) * (allowed > 0)
        for own, allowed in zip(scores, eligible, strict=True)
    ]
    return Screened(rough, y, np.zeros_like(y), fixed, probabilities, [0 * each for each in probabilities])


def _residuals(found: Screened, far: np.ndarray, effects: Sequence[Effects]) -> misfit.Residuals:
    """Outliers with ``far`` covariates would look like a spread that grows with them."""
    fit, outlying = found.fit, found.set_aside[0] > 0.5
    telling = (fit.row_scores != 0) & ~(far & outlying)
    clusters = max(effects, key=lambda own: len(own.levels)).index if effects else None
    return misfit.Residuals(
        fit.row_scores, outlying, telling, fit.fitted, clusters, float(fit.row_shares.mean())
    )


class _Run(NamedTuple):
    """The chains see the rows and the factors in an order of their own, whatever order the user gave."""

    inputs: Inputs
    plan: Plan
    starts: list[RoughFit]
    rows: np.ndarray  # the model's row at each place
    factors: list[int]

    @classmethod
    def of(cls, inputs: Inputs, y: np.ndarray, starts: list[RoughFit]) -> "_Run":
        raw, effects = inputs.design.fixed, inputs.effects
        factors = sorted(range(len(effects)), key=lambda i: -len(effects[i].levels) * len(effects[i].names))
        mixed = (raw * np.sqrt(np.arange(raw.shape[1]) + 2)).sum(1)
        rows = np.lexsort([y, mixed, *(effects[i].index for i in reversed(factors))])
        columns = [
            Columns(effects[i].index[rows], effects[i].columns[rows], len(effects[i].levels)) for i in factors
        ]
        least = max(_LEAST_SIGMA * inputs.step, 1e-3 * min(each.residual_variance for each in starts) ** 0.5)
        return cls(inputs, Plan.of(y[rows], inputs.fixed[rows], columns, least), starts, rows, factors)

    def screened(self, eligible: list[np.ndarray]) -> Screened:
        # θ̃ is a function of the data alone, so this generator takes no seed from the user.
        plan, rows, generator, rough = self.plan, self.rows, np.random.default_rng(0), self.starts[0]
        starts = [each.reordered(rows, self.factors) for each in self.starts]
        sweeps = LinearSweeps.start(
            plan, starts, [eligible[0][rows], *(eligible[i + 1] for i in self.factors)], generator
        )
        chances, (coefficients, sigma, fitted, centre, *by_factor) = chains.read(sweeps, generator)
        acting = [bool(each.max() > _ACTING) for each in chances]
        often = [each * acts for each, acts in zip(chances, acting, strict=True)]
        shares = np.maximum(starts[0].row_shares, 0.5)
        scores = (
            (plan.y - fitted)
            / sigma
            / np.sqrt(often[0] + (1 - often[0]) * shares)
            * (starts[0].row_shares > 1e-9)
        )

        generator = np.random.default_rng(1)  # The signs stay the same, however the chains went.
        centre = centre if acting[0] else plan.y
        spread = _spread(
            often[0], plan.y - fitted, sigma**2, sigma**2 / shares, generator.standard_normal(len(rows))
        )
        fixed, moved = plan.fixed, _leverage_points(plan, often[0])
        if moved is not None:
            fixed, (points, change) = fixed.copy(), moved
            fixed[points] += change
            centre[points] = fitted[points] + change @ coefficients
            spread[points] = sigma * np.sign(spread[points])
        for i, factor in enumerate(plan.factors):
            effects, covariance, outlying = by_factor[3 * i : 3 * i + 3]
            if acting[i + 1]:
                root = np.linalg.cholesky(covariance)
                scores_of_levels, signs = (
                    np.linalg.solve(root, effects.T).T,
                    generator.standard_normal(effects.shape),
                )
                own = _spread(often[i + 1][:, None], scores_of_levels, 1.0, 1.0, signs) @ root.T
                centre, spread = (
                    centre - factor.expand(outlying[None])[0],
                    spread + factor.expand(own[None])[0],
                )

        back, places = np.argsort(rows), np.argsort(self.factors).tolist()
        probabilities, set_aside = (
            [each[0][back], *(each[i + 1] for i in places)] for each in (chances, often)
        )
        if not any(acting):
            return Screened(
                rough, plan.y[back], np.zeros(len(rows)), self.inputs.fixed, probabilities, set_aside
            )
        fit = replace(
            rough,
            coefficients=coefficients,
            residual_variance=float(sigma**2),
            covariances=[
                by_factor[3 * i + 1] if judged(plan.factors[i]) else starts[0].covariances[i] for i in places
            ],
            fitted=fitted[back],
            row_scores=scores[back],
        )
        sweeps.moved = moved
        for allocation in (each for each, acts in zip(sweeps.allocations, acting, strict=True) if not acts):
            allocation.close()
        fixed = self.inputs.fixed if moved is None else fixed[back]
        return Screened(fit, centre[back], spread[back], fixed, probabilities, set_aside, (), sweeps, back)


def _spread(
    often: np.ndarray, values: np.ndarray, variance: Any, fresh: Any, signs: np.ndarray
) -> np.ndarray:
    """The sd of what is kept as ``values`` or, so ``often``, drawn with the variance ``fresh``."""
    kept = np.minimum(np.abs(values), _DOUBTFUL * np.sqrt(variance))
    return np.sign(signs) * np.sqrt(often * np.maximum(1 - often, 0) * kept**2 + often * fresh)


def _leverage_points(plan: Plan, often: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Sure outliers far out among the covariates, and the move to those of their group's other rows.

    Left there, their fresh responses would decide each screening's coefficients.
    """
    fixed, kept, sure = plan.fixed, often < 0.5, np.flatnonzero(often > _SURE)
    if not len(sure) or not fixed.shape[1]:
        return None
    basis, triangle = np.linalg.qr(fixed[kept])
    leverage = ((fixed[sure] @ np.linalg.pinv(triangle, 1e-15)) ** 2).sum(1)
    points = sure[leverage > _LEVERAGE_RATIO * np.quantile((basis**2).sum(1), 0.95)]
    if not len(points):
        return None
    typical = fixed[kept].mean(0)
    if plan.factors:
        index, levels = plan.factors[0].index, plan.factors[0].shape[0]
        counts = np.bincount(index[kept], minlength=levels)[index[points], None]
        sums = sum_by(index[kept], fixed[kept], levels)[index[points]]
        typical = np.where(counts > 0, sums / np.maximum(counts, 1), typical)
    return points, typical - fixed[points]
