"""A regression or a mixed model from a design."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robabc_jax.core.problem import Extensions, Latent
from robabc_jax.core.psi import huber_second_moment
from robabc_jax.models.assembly import Options, formula_model
from robabc_jax.models.designs.arrays import orthonormalise, padded
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.padding import UNPADDED
from robabc_jax.models.designs.scale import ScaleCheck
from robabc_jax.models.effects import simulator
from robabc_jax.models.effects.conditional import Conditional
from robabc_jax.models.interface.model import Model
from robabc_jax.models.linear import equations, remaining, small_cells
from robabc_jax.models.linear.crossed import backfitting
from robabc_jax.models.linear.crossed import likelihood as backfit_likelihood
from robabc_jax.models.linear.crossed.build import LANES, backfit_data
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.first_fit import first_fit, grouping_of
from robabc_jax.models.linear.known_errors import StudiesReporter, absorbed_term
from robabc_jax.models.linear.likelihood import LinearMarginal
from robabc_jax.models.linear.reporter import LinearReporter
from robabc_jax.models.linear.serial_reporter import SerialReporter
from robabc_jax.models.linear.summary import LinearSummary
from robabc_jax.models.linear.units import linear_parameters, linear_priors, start_of
from robabc_jax.models.screen.designs import set_aside_by
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import in_order, screen_warnings

# The exact sampler's work grows with the fourth power of the visits, and its weights become uneven.
_MOST_VISITS = 6
_EXTENSIONS = Extensions(
    summary=LinearSummary.at,
    factorise=equations.factorised,
    weighting=equations.weighting,
    continuous=True,
    standardised=True,
)
_BACKFITTING = replace(
    _EXTENSIONS,
    summary=backfitting.BackfitSummary.at,
    factorise=None,
    weighting=backfitting.weighting,
    moments=backfitting.moments,
    latent=Latent(backfit_likelihood.count_effects, backfit_likelihood.log_density),
    costly=True,
    lanes=LANES,
)


def linear_model(design: Design, options: Options, sparse: bool = False) -> Model:
    """With the paper's equations, or where the design is taken as ``sparse``, those of backfitting."""
    count, c1, c2 = len(design.fixed), options.c1, options.c2
    rounded = options.pad._replace(levels=int) if sparse else options.pad
    # With no clipping at all, a regression is least squares.
    if not (design.random or np.isfinite([c1, c2]).any()):
        options = replace(options, guard=Guard(False))
    found = first_fit(design, options, rounded, sparse)
    inputs, rough, screened = found.inputs, found.rough, found.screened
    weights, series = found.leverage, found.series
    fit, scaling, effects, columns = screened.fit, inputs.scaling, list(inputs.effects), design.fixed
    fixed, change = orthonormalise(scaling.apply(design).fixed)
    coefficients, seen, moves = fit.coefficients, fixed, screened.moves and screened.moves.mapped(change)
    if screened.fixed is not None:
        columns = screened.fixed @ np.linalg.inv(change) / scaling.rows[:, None]
        fixed, again = orthonormalise(screened.fixed)
        coefficients, seen, change = np.linalg.solve(again, coefficients), seen @ again, change @ again

    # Everything the engine sees is centred on that fit and divided by its residual scale.
    fitted, scale = fixed @ coefficients, np.sqrt(fit.residual_variance)
    unscreened, grouping = (inputs.y - seen @ coefficients) / scale, found.grouping
    priors = linear_priors(
        replace(design, fixed=columns), options, scaling, rough, fitted, screened.y + screened.spread, weights
    )
    crowded = design.series is not None and len(design.series.visits) > _MOST_VISITS
    lay: Any = partial(padded, size=rounded.rows(count))
    scaling, correlation = scaling._replace(residuals=scaling.residuals.rescaled(scale)), None
    if series is None:
        residuals = scaling.residuals.by_rows(lay)
    else:
        correlation, cleaned = series
        lay, (residuals, own) = correlation.lay, correlation.for_engine(cleaned.state, scaling.unequal)
        laid = [replace(each, index=lay(each.index), columns=lay(each.columns)) for each in effects]
        scaling, grouping = (
            scaling._replace(residuals=residuals, start=own),
            grouping_of(laid, rounded._replace(rows=int), False),
        )
    parameters = linear_parameters(priors, scaling, effects, change, coefficients, scale, correlation)
    parts = (simulator.plan_by_nesting if sparse else simulator.plan)(grouping.factors, rounded)
    arrays: dict[str, Any] = {"fixed": fixed, "unscreened": unscreened, "unscreened_fixed": seen}
    arrays |= {
        "leverage": weights,
        "small_cells": (cells := small_cells.small_cells(design.fixed)),
        "present": None if options.pad is UNPADDED and series is None else np.ones(count),
    }
    arrays = {name: None if each is None else lay(each) for name, each in arrays.items()}
    arrays |= {"c1": float(c1), "c2": float(c2), "second_moment": huber_second_moment(c2)}
    data: Any = LinearData(
        grouping=grouping,
        parts=parts,
        whole=None if sparse else simulator.whole_part(grouping.factors, parts, rounded),
        counts=np.array([*(len(term.levels) for term in inputs.design.random), count], float),
        residuals=residuals,
        terms=tuple(len(term.names) for term in inputs.design.random),
        **arrays,
    )
    set_aside, cell_check = set_aside_by(inputs.design, replace(screened, moves=moves)), None
    if cells is not None and np.isfinite(c1):
        summed = np.array(design.labels.kinds) == "variance"
        summed[len(summed) - (residuals.size if design.se is None else 0) :] = False
        cell_check = small_cells.SmallCellCheck(unscreened, seen, change, design.fixed_names, summed)
    kept = [1 - each for each in screened.set_aside]
    reporter = LinearReporter(
        advice=found.advice,
        data_warnings=(
            *found.warnings,
            *in_order(screened.warnings, *design.warnings, *screen_warnings(set_aside, design.row_word)),
        ),
        set_aside=set_aside,
        design=design,
        conditional=Conditional(
            effects, inputs.sparsity, unscreened, seen, parameters, scale, c1, kept, scaling.residuals.at
        ),
        leverage=weights,
        scale_check=ScaleCheck(design.response_name, scale, inputs.step, c2, inputs.ties)
        if design.se is None
        else None,
        small_cell_check=cell_check,
    )
    if (term := absorbed_term(design)) is not None:
        reporter = StudiesReporter.of(reporter, term, scaling)
    if correlation is not None:
        repairs = (screened.y - inputs.y) / scaling.rows
        reporter = SerialReporter(
            **vars(reporter),
            correlation=correlation,
            rows=scaling.rows / scale,
            scores=cleaned.scores,
            repairs=repairs,
        )
    response, spread = (lay(each / scale) for each in (screened.y - fitted, screened.spread))
    start = start_of(fit, effects, scaling)
    if options.guard and (crowded or (series is not None and max(data.terms, default=1) > 1)):
        left = lay(1.0 * (kept[0] > 0.5 if kept else np.ones(count)))
        repaired = lay(unscreened + screened.group_repairs / scale)
        data = remaining.with_remaining(data, repaired, left, laid, rounded)
    if sparse:
        responses = np.stack([response + spread, response - spread])
        data, start = backfit_data(data, effects, inputs.sparsity, parameters, start, responses)
    return formula_model(
        backfitting if sparse else equations,
        parameters,
        response,
        options=options,
        priors=priors,
        reporter=reporter,
        weighted=weights is not None,
        data=data,
        start=start,
        noise=len(response) * simulator.noise_rows(parts),
        extensions=_BACKFITTING if sparse else _extensions(data, series is None, crowded),
        spread=spread,
        screen=screened.screen(response, fitted, scale),
    )


def _extensions(data: LinearData, independent: bool, crowded: bool) -> Extensions:
    return replace(
        _EXTENSIONS,
        marginal=None if data.terms and data.whole is None else LinearMarginal.at,
        contributions=equations.contributions if independent and not data.terms else None,
        remaining=None if data.remaining is None else remaining.remaining,
        crowded=crowded,
    )
