"""A regression or a mixed model from a design."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.core.problem import Extensions, Latent
from robabc_jax.core.psi import huber_second_moment
from robabc_jax.models.assembly import Options, formula_model
from robabc_jax.models.designs.arrays import orthonormalise, padded
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.leverage import leverage_weights
from robabc_jax.models.designs.padding import UNPADDED, Padding
from robabc_jax.models.designs.scale import ScaleCheck, heavy_ties, resolution
from robabc_jax.models.effects import simulator, structure
from robabc_jax.models.effects.conditional import Conditional
from robabc_jax.models.effects.covariance_rank import check_identifiable
from robabc_jax.models.effects.grouping import Grouping, Layout
from robabc_jax.models.effects.henderson import Sparsity
from robabc_jax.models.interface.model import Model
from robabc_jax.models.linear import equations, small_cells
from robabc_jax.models.linear.crossed import backfitting
from robabc_jax.models.linear.crossed import likelihood as backfit_likelihood
from robabc_jax.models.linear.crossed.build import LANES, backfit_data
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.degenerate import advice, check_level_ties, check_residual_variance, unresolved
from robabc_jax.models.linear.likelihood import LinearMarginal
from robabc_jax.models.linear.reporter import LinearReporter
from robabc_jax.models.linear.rough import RoughFit, rough_fit
from robabc_jax.models.linear.scaling import Scaling, choose_scaling
from robabc_jax.models.linear.screen.screened import Screened
from robabc_jax.models.linear.screen.screening import Inputs, screen
from robabc_jax.models.linear.summary import LinearSummary
from robabc_jax.models.linear.units import linear_parameters, linear_priors, start_of
from robabc_jax.models.screen.designs import set_aside_by
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import in_order, screen_warnings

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
    (count, size), c1, c2 = design.fixed.shape, options.c1, options.c2
    rounded = options.pad._replace(levels=int) if sparse else options.pad
    rows, effects = rounded.rows(count), structure.gather_effects(design.random)
    grouping = _grouping(effects, rounded, sparse)
    for own, factor in zip(effects, grouping.factors, strict=True):
        check_identifiable(own, factor)
    weights, cells = leverage_weights(design.fixed, options.leverage), small_cells.small_cells(design.fixed)
    fixed, change = orthonormalise(design.fixed)
    sparsity = Sparsity(effects, grouping.layout, count)
    mostly_exact = check_residual_variance(design, fixed, effects, sparsity, weights, c1, c2)
    step, ties = resolution(design.response), heavy_ties(design.response)
    inputs = Inputs(design, Scaling.none(count), fixed, effects, step, ties, sparsity, rounded)
    # With no clipping at all, a regression is least squares.
    if not (effects or np.isfinite([c1, c2]).any()):
        options = replace(options, guard=Guard(False))
    try:
        if design.sigma is not None:
            scaled = partial(_scaled, inputs, grouping.layout)
            inputs = scaled(choose_scaling(design, design.sigma, lambda each: _rough(scaled(each), weights)))
            fixed, change = orthonormalise(inputs.scaling.apply(design).fixed)
            effects, grouping = list(inputs.effects), _grouping(list(inputs.effects), rounded, sparse)
        rough = _rough(inputs, weights)
        tied = list(check_level_ties(design, rough.residual_variance**0.5 / inputs.scaling.rows, ties))
        screened = (
            screen(inputs, rough, options.guard, (c1, c2))
            if options.guard
            else Screened(rough, inputs.y, np.zeros(count))
        )
    except np.linalg.LinAlgError:
        raise InputError(
            f"The groups of {design.response_name} or its covariates differ by 1e8 residual sds or more, "
            "which floating point cannot resolve. Look for a wrong unit or a code for missing values."
        ) from None
    fit, scaling, columns = screened.fit, inputs.scaling, design.fixed
    coefficients, seen, moves = fit.coefficients, fixed, screened.moves and screened.moves.mapped(change)
    if screened.fixed is not None:
        columns = screened.fixed @ np.linalg.inv(change) / scaling.rows[:, None]
        fixed, again = orthonormalise(screened.fixed)
        coefficients, seen, change = np.linalg.solve(again, coefficients), seen @ again, change @ again

    # Everything the engine sees is centred on that fit and divided by its residual scale.
    fitted, scale = fixed @ coefficients, np.sqrt(fit.residual_variance)
    unscreened = (inputs.y - seen @ coefficients) / scale
    priors = linear_priors(
        replace(design, fixed=columns), options, scaling, rough, fitted, screened.y + screened.spread, weights
    )
    parameters = linear_parameters(priors, scaling, effects, change, coefficients, scale)
    parts = (simulator.plan_by_nesting if sparse else simulator.plan)(grouping.factors, rounded)
    arrays: dict[str, Any] = {"fixed": fixed, "unscreened": unscreened, "unscreened_fixed": seen}
    arrays |= {
        "leverage": weights,
        "small_cells": cells,
        "present": None if options.pad is UNPADDED else np.ones(count),
    }
    arrays = {name: None if each is None else padded(each, rows) for name, each in arrays.items()}
    arrays |= {"c1": float(c1), "c2": float(c2), "second_moment": huber_second_moment(c2)}
    data: Any = LinearData(
        grouping=grouping,
        parts=parts,
        whole=None if sparse else simulator.whole_part(grouping.factors, parts, rounded),
        counts=np.array([*(len(term.levels) for term in design.random), count], float),
        residuals=scaling.residuals.by_rows(partial(padded, size=rows)),
        terms=tuple(len(term.names) for term in design.random),
        **arrays,
    )
    set_aside, cell_check = set_aside_by(design, replace(screened, moves=moves)), None
    if cells is not None and np.isfinite(c1):
        summed = np.array(design.labels.kinds[size:]) == "variance"
        summed[-len(scaling.units) : -1] = False
        cell_check = small_cells.SmallCellCheck(unscreened, seen, change, design.fixed_names, summed)
    kept = [1 - each for each in screened.set_aside]
    reporter = LinearReporter(
        advice=mostly_exact or unresolved(effects, rough) or advice(design, rough, options.guard),
        data_warnings=(
            *tied,
            *in_order(screened.warnings, *design.warnings, *screen_warnings(set_aside, design.row_word)),
        ),
        set_aside=set_aside,
        design=design,
        conditional=Conditional(
            effects, inputs.sparsity, unscreened, seen, parameters, scale, c1, kept, scaling.residuals.at
        ),
        leverage=weights,
        scale_check=ScaleCheck(design.response_name, scale, inputs.step, c2, ties),
        small_cell_check=cell_check,
    )
    response, spread = (padded(each / scale, rows) for each in (screened.y - fitted, screened.spread))
    start = start_of(fit, effects, scaling.residuals)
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
        noise=rows * simulator.noise_rows(parts),
        extensions=_BACKFITTING if sparse else _extensions(data),
        spread=spread,
        screen=screened.screen(response, fitted, scale),
    )


def first_variance(design: Design) -> tuple[float, float]:
    """The rough fit's residual variance, and its degrees of freedom."""
    y, effects = design.response - design.offset, structure.gather_effects(design.random)
    layout = _grouping(effects, UNPADDED, not structure.Linkage.of(design.random).dense).layout
    sparsity, fixed = Sparsity(effects, layout, len(y)), orthonormalise(design.fixed)[0]
    fit = rough_fit(y, fixed, sparsity, None, resolution(design.response), heavy_ties(design.response))
    return fit.residual_variance, max(float(np.delete(fit.row_shares, fit.rows).sum()), 1.0)


def _grouping(effects: list[structure.Effects], pad: Padding, sparse: bool) -> Grouping:
    factors = tuple(own.factor(pad) for own in effects)
    return Grouping(factors, structure.layout_of(factors, pad, sparse))


def _scaled(inputs: Inputs, layout: Layout, scaling: Scaling) -> Inputs:
    design = scaling.apply(inputs.design)
    effects = structure.gather_effects(design.random)
    return inputs._replace(
        scaling=scaling,
        fixed=orthonormalise(design.fixed)[0],
        effects=effects,
        step=inputs.step * scaling.rows.min(),
        sparsity=Sparsity(effects, layout, len(design.fixed)),
    )


def _rough(inputs: Inputs, leverage: np.ndarray | None) -> RoughFit:
    return rough_fit(inputs.y, inputs.fixed, inputs.sparsity, leverage, inputs.step, inputs.ties)


def _extensions(data: LinearData) -> Extensions:
    if not data.terms:
        return replace(_EXTENSIONS, marginal=LinearMarginal.at, contributions=equations.contributions)
    return _EXTENSIONS if data.whole is None else replace(_EXTENSIONS, marginal=LinearMarginal.at)
