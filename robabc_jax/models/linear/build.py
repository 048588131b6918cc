"""A regression or a mixed model from a design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from robabc_jax.core.covariances import entries
from robabc_jax.core.errors import InputError
from robabc_jax.core.model import Model
from robabc_jax.core.problem import Extensions
from robabc_jax.core.psi import LOCATION_CONSTANT, SCALE_CONSTANT, huber_second_moment
from robabc_jax.core.specification import Specification, describe
from robabc_jax.models.arrays import Padding, orthonormalise, padded
from robabc_jax.models.design import Design, RandomTerm
from robabc_jax.models.leverage import leverage_weights
from robabc_jax.models.linear import defaults, equations, simulator, small_cells, structure
from robabc_jax.models.linear import names as naming
from robabc_jax.models.linear.covariance_rank import check_identifiable
from robabc_jax.models.linear.degenerate import check_residual_variance
from robabc_jax.models.linear.effects import Conditional
from robabc_jax.models.linear.grouping import Grouping
from robabc_jax.models.linear.henderson import Sparsity
from robabc_jax.models.linear.lanes import LinearSummary
from robabc_jax.models.linear.likelihood import LinearMarginal, whole_part
from robabc_jax.models.linear.reporter import LinearReporter
from robabc_jax.models.linear.rough import rough_fit
from robabc_jax.models.linear.screened import Screened
from robabc_jax.models.linear.screening import Inputs, screen
from robabc_jax.models.priors import Priors, choose_priors
from robabc_jax.models.scale import ScaleCheck, heavy_ties, resolution
from robabc_jax.models.screen.messages import guard_warnings
from robabc_jax.models.standardised import StandardisedParameters

_MIXED = Extensions(
    summary=LinearSummary.at,
    marginal=LinearMarginal.at,
    weighting=equations.weighting,
    continuous=True,
    standardised=True,
)
_LARGE_CROSSED = replace(_MIXED, marginal=None)
_REGRESSION = replace(_MIXED, contributions=equations.contributions)


def linear_model(
    design: Design,
    *,
    c1: float = LOCATION_CONSTANT,
    c2: float = SCALE_CONSTANT,
    guard: bool = True,
    leverage: Any = False,
    prior_fixed: Priors = None,
    prior_variance: Priors = None,
    prior_correlation: float = 1.0,
    pad: Padding | None = None,
) -> Model:
    """The options are those of ``from_formula``. ``pad`` rounds sizes up, so that similar designs stack."""
    rounded = pad or int
    count, size = design.fixed.shape
    rows = rounded(count)
    effects = structure.gather_effects(design.random)
    factors = tuple(own.factor(rounded) for own in effects)
    layout = structure.layout_of(factors, rounded)
    fixed, change = orthonormalise(design.fixed)
    for own, factor in zip(effects, factors, strict=True):
        check_identifiable(own, factor)
    weights = leverage_weights(design.fixed, leverage)
    y = design.response - design.offset
    sparsity = Sparsity(effects, layout, count)
    step, cells = resolution(design.response), small_cells.small_cells(design.fixed)
    mostly_exact = check_residual_variance(design, fixed, effects, sparsity, weights, c1, c2)
    ties = heavy_ties(design.response)
    # With no clipping at all, a regression is least squares.
    guard = bool(guard and (effects or np.isfinite([c1, c2]).any()))
    try:
        rough = rough_fit(y, fixed, sparsity, weights, step, ties)
        screened = Screened(rough, y, np.zeros(count))
        if guard:
            screened = screen(Inputs(design, fixed, effects, step, ties, sparsity), rough)
    except np.linalg.LinAlgError:
        raise InputError(
            f"The groups of {design.response_name} or its covariates differ by 1e8 residual sds or more, "
            "which floating point cannot resolve. Look for a wrong unit or a code for missing values."
        ) from None
    fit, solved, columns = screened.fit, screened.y + screened.spread, design.fixed
    coefficients, seen = fit.coefficients, fixed
    if screened.fixed is not None:
        columns = screened.fixed @ np.linalg.inv(change)
        fixed, again = orthonormalise(screened.fixed)
        coefficients, seen, change = np.linalg.solve(again, coefficients), seen @ again, change @ again

    # Everything the engine sees is centred on that fit and divided by its residual scale.
    fitted, scale = fixed @ coefficients, np.sqrt(fit.residual_variance)
    unguarded = (y - seen @ coefficients) / scale
    names, kinds = naming.parameter_names(design)
    shift = padded(change @ coefficients, len(names))
    matrix = _units(change, design.random, scale)
    start = np.zeros(len(names))
    start[-1] = 1
    for own, covariance in zip(effects, fit.covariances, strict=True):
        start[size:][list(own.parameters)] = (
            np.tensordot(own.units, covariance) / own.units.sum((1, 2)) / scale**2
        )

    weak_fixed, weak_variances = defaults.mixed_priors(
        replace(design, fixed=columns), rough, fitted, solved, weights, c2
    )
    variance_names = [name for name, kind in zip(names, kinds, strict=True) if kind == "variance"]
    priors = choose_priors("prior_fixed", prior_fixed, dict(zip(names, weak_fixed, strict=False)))
    priors |= choose_priors(
        "prior_variance", prior_variance, dict(zip(variance_names, weak_variances, strict=True))
    )
    terms = tuple(len(term.names) for term in design.random)
    parameters = StandardisedParameters.of(
        shift,
        matrix,
        {names.index(name): prior for name, prior in priors.items()},
        (*terms, 1),
        prior_correlation,
    )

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
    parts = simulator.plan(factors, rounded)
    data = equations.LinearData(
        grouping=Grouping(factors, layout),
        parts=parts,
        whole=whole_part(factors, parts, rounded),
        terms=terms,
        **arrays,
    )
    described = {name: describe(prior) for name, prior in priors.items()}
    described |= {
        f"cor({','.join(t.names)}|{t.group})": f"LKJ({prior_correlation:g})"
        for t in design.random
        if t.names[1:]
    }

    response, guarded, cell_check = (
        padded((screened.y - fitted) / scale, rows),
        naming.guarded_by(design, effects, screened),
        None,
    )
    if cells is not None and np.isfinite(c1):
        cell_check = small_cells.SmallCellCheck(
            unguarded, seen, change, design.fixed_names, np.array(kinds[size:]) == "variance"
        )
    design = replace(design, unused=dict)  # A model does not keep its table alive.
    trust = [1 - each for each in screened.set_aside]
    reporter = LinearReporter(
        advice=mostly_exact or naming.advice(design, effects, rough, guard),
        data_warnings=(*screened.warnings, *design.warnings, *guard_warnings(guarded, design.row_word)),
        guarded=guarded,
        design=design,
        conditional=Conditional(design, effects, sparsity, unguarded, seen, parameters, scale, c1, trust),
        leverage=weights,
        scale_check=ScaleCheck(design.response_name, scale, step, c2, ties),
        small_cell_check=cell_check,
    )
    options = {"c1": float(c1), "c2": float(c2), "guard": guard, "leverage": weights is not None}
    return Model(
        equations.estimating_function,
        equations.simulate,
        parameters,
        response,
        data=data,
        start=start,
        correction=equations.correction,
        noise=rows * simulator.noise_rows(data.parts),
        log_likelihood=equations.log_likelihood,
        extensions=_REGRESSION if not effects else _LARGE_CROSSED if data.whole is None else _MIXED,
        labels=design.labels(names, kinds),
        specification=Specification(described, options),
        reporter=reporter,
        spread=padded(screened.spread / scale, rows),
        screen=screened.screen(response, fitted, scale),
    )


def _units(change: np.ndarray, terms: Sequence[RandomTerm], scale: float) -> np.ndarray:
    """The block-diagonal matrix that takes a position to the user's coefficients and covariances."""
    blocks = [scale * change]
    for term in terms:
        own, size = orthonormalise(term.columns)[1], len(term.names)
        images = own @ structure.unit_matrices(size) @ own.T
        blocks.append(scale**2 * np.array([images[:, i, j] for i, j in entries(size)]))
    return block_diag(*blocks, scale**2)
