"""A regression or a mixed model from a design."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.core.model import Model
from robabc_jax.core.problem import Extensions, Latent
from robabc_jax.core.psi import LOCATION_CONSTANT, SCALE_CONSTANT, huber_second_moment
from robabc_jax.models.arrays import orthonormalise, padded
from robabc_jax.models.design import Design
from robabc_jax.models.leverage import leverage_weights
from robabc_jax.models.linear import (
    backfit_likelihood,
    backfitting,
    equations,
    simulator,
    small_cells,
    structure,
)
from robabc_jax.models.linear import names as naming
from robabc_jax.models.linear.backfit_build import LANES, backfit_data
from robabc_jax.models.linear.covariance_rank import check_identifiable
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.degenerate import check_level_ties, check_residual_variance, unresolved
from robabc_jax.models.linear.effects import Conditional
from robabc_jax.models.linear.grouping import Grouping, Layout
from robabc_jax.models.linear.henderson import Sparsity
from robabc_jax.models.linear.lanes import LinearSummary
from robabc_jax.models.linear.likelihood import LinearMarginal, whole_part
from robabc_jax.models.linear.reporter import LinearReporter
from robabc_jax.models.linear.rough import RoughFit, rough_fit
from robabc_jax.models.linear.scaling import Scaling, choose_scaling
from robabc_jax.models.linear.screened import Screened
from robabc_jax.models.linear.screening import Inputs, screen
from robabc_jax.models.linear.unequal_likelihood import UnequalMarginal
from robabc_jax.models.linear.units import Units, default_priors
from robabc_jax.models.padding import UNPADDED, Padding
from robabc_jax.models.priors import Priors
from robabc_jax.models.scale import ScaleCheck, heavy_ties, resolution
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import guard_warnings, in_order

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


def linear_model(
    design: Design,
    *,
    sigma: str | None = None,
    inverse_variance: str | None = None,
    c1: float = LOCATION_CONSTANT,
    c2: float = SCALE_CONSTANT,
    guard: Guard | bool = True,
    leverage: Any = False,
    prior_fixed: Priors = None,
    prior_variance: Priors = None,
    prior_correlation: float = 1.0,
    pad: Padding | None = None,
) -> Model:
    """The options are those of ``from_formula``; the design already holds what the first two ask for.

    ``pad`` rounds sizes up, so that similar designs stack.
    """
    rounded = pad or UNPADDED
    count, size = design.fixed.shape
    rows = rounded.rows(count)
    effects = structure.gather_effects(design.random)
    # The paper's equations stay where they are asked for, and for stored chains, which predate padding.
    if sparse := structure.needs_sparse(effects, sooner=bool(guard) and pad is not None):
        rounded = rounded._replace(levels=int)
    grouping = _grouping(effects, rounded, sparse)
    for own, factor in zip(effects, grouping.factors, strict=True):
        check_identifiable(own, factor)
    weights, cells = leverage_weights(design.fixed, leverage), small_cells.small_cells(design.fixed)
    fixed, change = orthonormalise(design.fixed)
    sparsity = Sparsity(effects, grouping.layout, count)
    mostly_exact = check_residual_variance(design, fixed, effects, sparsity, weights, c1, c2)
    step, ties = resolution(design.response), heavy_ties(design.response)
    inputs = Inputs(design, Scaling.none(count), fixed, effects, step, ties, sparsity)
    # With no clipping at all, a regression is least squares.
    guard = Guard.of(guard if effects or np.isfinite([c1, c2]).any() else False)
    try:
        if design.sigma is not None:
            scaled = partial(_scaled, inputs, grouping.layout)
            inputs = scaled(choose_scaling(design, design.sigma, lambda each: _rough(scaled(each), weights)))
            fixed, change = orthonormalise(inputs.scaling.apply(design).fixed)
            effects, grouping = list(inputs.effects), _grouping(list(inputs.effects), rounded, sparse)
        rough = _rough(inputs, weights)
        tied = list(check_level_ties(design, rough.residual_variance**0.5 / inputs.scaling.rows, ties))
        screened = (
            screen(inputs, rough, guard, (c1, c2)) if guard else Screened(rough, inputs.y, np.zeros(count))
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
    unguarded = (inputs.y - seen @ coefficients) / scale
    names, kinds = naming.parameter_names(design)
    units = Units(design, scaling, change, coefficients, scale)
    weak = default_priors(
        replace(design, fixed=columns), scaling, rough, fitted, screened.y + screened.spread, weights, c2
    )
    parameters, specification = units.parameters(weak, prior_fixed, prior_variance, prior_correlation)

    arrays: dict[str, Any] = {
        "fixed": padded(fixed, rows),
        "leverage": None if weights is None else padded(weights, rows),
        "small_cells": None if cells is None else padded(cells, rows),
        "present": None if pad is None else padded(np.ones(count), rows),
        "unguarded": padded(unguarded, rows),
        "unguarded_fixed": padded(seen, rows),
        "counts": np.array([*(len(term.levels) for term in design.random), count], float),
        "c1": float(c1),
        "c2": float(c2),
        "second_moment": huber_second_moment(c2),
    }
    parts = (simulator.plan_by_nesting if sparse else simulator.plan)(grouping.factors, rounded)
    data = LinearData(
        grouping=grouping,
        parts=parts,
        whole=None if sparse else whole_part(grouping.factors, parts, rounded),
        terms=tuple(len(term.names) for term in design.random),
        unequal=scaling.padded(rows),
        **arrays,
    )

    response, guarded, cell_check = (
        padded((screened.y - fitted) / scale, rows),
        naming.guarded_by(design, effects, screened.probabilities, screened.set_aside, moves),
        None,
    )
    if cells is not None and np.isfinite(c1):
        summed = np.array(kinds[size:]) == "variance"
        summed[-len(scaling.units) : -1] = False
        cell_check = small_cells.SmallCellCheck(unguarded, seen, change, design.fixed_names, summed)
    design = replace(design, unused=dict)  # A model does not keep its table alive.
    trust = [1 - each for each in screened.set_aside]
    reporter = LinearReporter(
        advice=mostly_exact or unresolved(effects, rough) or naming.advice(design, effects, rough, guard),
        data_warnings=(
            *tied,
            *in_order(screened.warnings, *design.warnings, *guard_warnings(guarded, design.row_word)),
        ),
        guarded=guarded,
        design=design,
        conditional=Conditional(
            design, effects, inputs.sparsity, unguarded, seen, parameters, scale, c1, trust, scaling.unequal
        ),
        leverage=weights,
        scale_check=ScaleCheck(design.response_name, scale, inputs.step, c2, ties),
        small_cell_check=cell_check,
    )
    options: dict[str, Any] = {
        "c1": float(c1),
        "c2": float(c2),
        **guard.options,
        "leverage": weights is not None,
    }
    options |= {
        name: text for name, text in (("sigma", sigma), ("inverse_variance", inverse_variance)) if text
    }
    start, spread = units.start(effects, fit), padded(screened.spread / scale, rows)
    module: Any = equations
    engine: Any = data
    if sparse:
        responses = np.stack([response + spread, response - spread])
        module, (engine, start) = (
            backfitting,
            backfit_data(data, effects, inputs.sparsity, parameters, start, responses),
        )
    return Model(
        module.estimating_function,
        module.simulate,
        parameters,
        response,
        data=engine,
        start=start,
        correction=module.correction,
        noise=rows * simulator.noise_rows(data.parts),
        log_likelihood=None if sparse else equations.log_likelihood,
        extensions=_BACKFITTING if sparse else _extensions(data),
        labels=design.labels(names, kinds),
        specification=replace(specification, options=options),
        reporter=reporter,
        spread=spread,
        screen=screened.screen(response, fitted, scale),
    )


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
    marginal: Any = LinearMarginal.at if data.unequal is None else UnequalMarginal.at
    if not data.terms:
        return replace(_EXTENSIONS, marginal=marginal, contributions=equations.contributions)
    return _EXTENSIONS if data.whole is None else replace(_EXTENSIONS, marginal=marginal)
