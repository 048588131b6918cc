"""A regression of counts with no random effects and no dispersion, from a design."""

from dataclasses import replace
from functools import partial

import numpy as np

from robabc_jax.core.problem import Extensions
from robabc_jax.models.assembly import ChosenPriors, Options, formula_model
from robabc_jax.models.counts.screening import ScreenedCounts, screen_counts
from robabc_jax.models.counts.standard import Standard
from robabc_jax.models.counts.start import PRIOR_NOISE, count_leverage, position_units
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.designs.design import Design
from robabc_jax.models.families.scored import LARGEST_PREDICTOR
from robabc_jax.models.glm import equations
from robabc_jax.models.glm.anchor import Limit, limit_warnings
from robabc_jax.models.glm.blurred import BlurredSummary
from robabc_jax.models.glm.reporter import CountReporter, precision_warnings
from robabc_jax.models.glm.revealed import RevealedParameters
from robabc_jax.models.interface.model import Model
from robabc_jax.models.priors.defaults import coefficient_priors
from robabc_jax.models.screen.designs import set_aside_by
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import in_order, screen_warnings

_EXTENSIONS = Extensions(moments=equations.moments, contributions=equations.contributions, standardised=True)


def count_model(design: Design, options: Options) -> Model:
    given, c1 = count_leverage(design, options.leverage), options.c1
    if np.isinf(c1):  # With no clipping, a regression is maximum likelihood.
        options = replace(options, guard=Guard(False))
    screened = screen_counts(Standard.of(design), given, options.guard, c1)
    y, weights = screened.pair.mean(0), screened.fit.rows.leverage
    limit = Limit.of(replace(design, response=y), weights, c1)
    finite = limit.predictor
    weak = coefficient_priors(design.fixed, float(np.median(finite)), finite, PRIOR_NOISE, weights)
    priors = ChosenPriors(design, options, weak)
    coefficients, lacking = limit.anchor(priors.fixed)
    fitted, used = design.fixed @ coefficients, weights * ~limit.separated
    counts, revealed = design.law(design.offset + fitted), limit.separated | limit.lone

    # Position 0 is the estimate, and a unit is about the error of an estimate from one row.
    information = np.vstack([equations.instruments(counts, design.fixed, used), lacking])
    change, unsimulated = position_units(information, limit.geometry, revealed, priors.fixed.values())
    fixed = design.fixed @ change
    pair, mirrored, data = _engine_arrays(
        design, screened, fitted, fixed, used, c1, revealed, options.pad.rows(len(y))
    )
    response, set_aside = (
        pair.mean(0),
        set_aside_by(design, screened),
    )
    parameters = priors.parameters(coefficients, change)
    if revealed.any():
        parameters = RevealedParameters(**vars(parameters), data=data, unsimulated=unsimulated)
    if len(lacking):
        # If the rows in use have no root of their own, the pull makes position 0 one.
        centred = counts.residuals(screened.pair).clip(-c1, c1).mean(0) - counts.psi_moments(c1).mean
        pull = -centred @ equations.instruments(counts, fixed, used) * limit.running_off.any()
        data = replace(data, penalty=equations.Penalty(pull, (lacking @ change).T @ (lacking @ change)))

    reporter = CountReporter(
        data_warnings=in_order(
            screened.warnings,
            *design.warnings,
            *limit_warnings(limit),
            *precision_warnings(design, counts),
            *screen_warnings(set_aside, design.row_word),
        ),
        set_aside=set_aside,
        design=design,
        rare=screened.rare,
        predictor=design.offset + fitted,
        fixed=fixed,
        leverage=weights,
        c1=c1,
        penalised=bool(len(lacking)),
    )
    return formula_model(
        equations,
        parameters,
        response,
        options=options,
        priors=priors,
        reporter=reporter,
        weighted=given is not None,
        data=data,
        start=np.zeros(len(change)),
        extensions=replace(
            _EXTENSIONS,
            summary=BlurredSummary.at if limit.running_off.any() else None,
            remaining=equations.remaining if options.guard and not limit.running_off.any() else None,
        ),
        spread=(pair[0] - pair[1]) / 2,
        screen=screened.screen(response, mirrored),
    )


def _engine_arrays(
    design: Design,
    screened: ScreenedCounts,
    fitted: np.ndarray,
    fixed: np.ndarray,
    weights: np.ndarray,
    c: float,
    revealed: np.ndarray,
    rows: int,
) -> tuple[np.ndarray, np.ndarray, equations.CountData]:
    """The pair of screenings as the engine counts it, the rows whose failures those are, and the data."""
    y, linear = np.vstack([screened.pair, design.response]), design.offset + fitted
    rate, trials = design.law(linear).rate, design.trials
    mirrored = (rate > 1) & design.family.of_trials
    beyond = linear - linear.clip(-LARGEST_PREDICTOR, LARGEST_PREDICTOR)
    with_ones = partial(np.pad, pad_width=(0, rows - len(rate)), constant_values=1)
    if trials is not None:
        # Float32 resolves a probability near 0 but not one near 1, so such rows count their failures.
        sign = np.where(mirrored, -1, 1)
        y, rate, fixed = np.where(sign < 0, trials - y, y), rate**sign, sign[:, None] * fixed
        trials, beyond = with_ones(trials.astype(float)), sign * beyond
    y = padded(y, rows, 1)
    return (
        y[:2],
        mirrored,
        equations.CountData(
            design.family,
            padded(fixed, rows),
            with_ones(rate),
            trials,
            padded(weights, rows),
            float(c),
            observed=y[2],
            trust=padded(screened.trust, rows, 1),
            beyond=padded(beyond, rows) if beyond.any() else None,
            revealed=np.where(padded(revealed, rows), y[:2].mean(0), -1.0) if revealed.any() else None,
        ),
    )
