"""What precedes a linear model's equations: checks, the rows' scales, a rough fit, the screen. NumPy."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.models.assembly import Options
from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.leverage import leverage_weights
from robabc_jax.models.designs.padding import UNPADDED, Padding
from robabc_jax.models.designs.scale import heavy_ties, resolution
from robabc_jax.models.effects import structure
from robabc_jax.models.effects.covariance_rank import check_identifiable
from robabc_jax.models.effects.grouping import Grouping, Layout
from robabc_jax.models.effects.henderson import Sparsity
from robabc_jax.models.linear.degenerate import advice, check_level_ties, check_residual_variance, unresolved
from robabc_jax.models.linear.known_errors import absorbed_term, excess_warnings, keeping_rows, known_scaling
from robabc_jax.models.linear.rough import RoughFit, rough_fit
from robabc_jax.models.linear.scaling import Scaling, choose_scaling
from robabc_jax.models.linear.screen.correlated import screen_series
from robabc_jax.models.linear.screen.screened import Screened
from robabc_jax.models.linear.screen.screening import Inputs, screen
from robabc_jax.models.linear.serial import Cleaned, Serial, correlation_for
from robabc_jax.models.residuals.correlated import Correlation
from robabc_jax.models.residuals.equal import Equal


class FirstFit(NamedTuple):
    inputs: Inputs  # its design lacks an ``absorbed_term``
    grouping: Grouping
    leverage: np.ndarray | None
    rough: RoughFit
    screened: Screened
    series: tuple[Correlation, Cleaned] | None
    advice: str  # for equations that have no root
    warnings: list[WarningRecord]


def first_fit(design: Design, options: Options, pad: Padding, sparse: bool) -> FirstFit:
    count, guard, constants = len(design.rows), options.guard, (options.c1, options.c2)
    if (term := absorbed_term(design)) is not None:
        design, guard = replace(design, random=design.random[:-1]), keeping_rows(guard, design, term)
    effects = structure.gather_effects(design.random)
    grouping = grouping_of(effects, pad, sparse)
    for own, factor in zip(effects, grouping.factors, strict=True):
        if design.se is None:
            check_identifiable(own, factor)
    correlation = None if design.series is None else correlation_for(design, pad)
    weights, fixed = leverage_weights(design.fixed, options.leverage), orthonormalise(design.fixed)[0]
    sparsity = Sparsity(effects, grouping.layout, count)
    mostly_exact = check_residual_variance(design, fixed, effects, sparsity, weights, *constants)
    step, ties = resolution(design.response), heavy_ties(design.response)
    inputs = Inputs(design, Scaling.none(count), fixed, effects, step, ties, sparsity, pad)
    scaled, series = partial(_scaled, inputs, grouping.layout), None

    def fit(scaling: Scaling) -> RoughFit:
        return _rough(scaled(scaling), weights)

    try:
        if design.se is not None:
            inputs = scaled(known_scaling(design.se, term is not None, fit))
        elif design.spread is not None:
            inputs = scaled(choose_scaling(design, design.spread, fit))
        if inputs.effects is not effects:
            grouping = grouping_of(inputs.effects, pad, sparse)
        rough = _rough(inputs, weights)
        warnings = list(check_level_ties(design, rough.residual_variance**0.5 / inputs.scaling.rows, ties))
        warnings += (excess := list(excess_warnings(design, inputs.scaling, rough)))
        screened = Screened(rough, inputs.y, np.zeros(count))
        if correlation is not None:
            serial = Serial(
                correlation, inputs.y, inputs.fixed, inputs.effects, inputs.sparsity, weights, inputs.step
            )
            cleaned = serial.settled(serial.first(rough))
            screened = replace(screened, fit=cleaned.fit)
            if guard:
                screened, cleaned = screen_series(inputs, serial, cleaned, guard, constants)
            rough, series = cleaned.fit, (correlation, cleaned)
        elif guard:  # Rows that vary more than they should are judged by how they do vary.
            free = inputs._replace(scaling=inputs.scaling._replace(residuals=Equal.of(count)))
            screened = screen(free if excess else inputs, rough, guard, constants)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The groups of {design.response_name} or its covariates differ by 1e8 residual sds or more, "
            "which floating point cannot resolve. Look for a wrong unit or a code for missing values."
        ) from None
    why = mostly_exact or unresolved(inputs.effects, rough) or advice(design, rough, options.guard)
    return FirstFit(inputs, grouping, weights, rough, screened, series, why, warnings)


def first_variance(design: Design) -> tuple[float, float]:
    """The rough fit's residual variance, and its degrees of freedom."""
    y, effects = design.response - design.offset, structure.gather_effects(design.random)
    layout = grouping_of(effects, UNPADDED, not structure.Linkage.of(design.random).dense).layout
    sparsity, fixed = Sparsity(effects, layout, len(y)), orthonormalise(design.fixed)[0]
    fit = rough_fit(y, fixed, sparsity, None, resolution(design.response), heavy_ties(design.response))
    return fit.residual_variance, max(float(np.delete(fit.row_shares, fit.rows).sum()), 1.0)


def grouping_of(effects: Sequence[structure.Effects], pad: Padding, sparse: bool) -> Grouping:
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
