"""A regression or a mixed model from a design."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from robabc_jax.core.covariances import entries
from robabc_jax.core.model import Model
from robabc_jax.core.problem import Extensions
from robabc_jax.core.psi import LOCATION_CONSTANT, SCALE_CONSTANT, huber_second_moment
from robabc_jax.core.reporter import Guarded
from robabc_jax.core.specification import Specification, describe
from robabc_jax.models.arrays import Padding, orthonormalise, padded
from robabc_jax.models.design import Design, RandomTerm
from robabc_jax.models.leverage import leverage_weights
from robabc_jax.models.linear import defaults, equations, guard_messages, simulator, small_cells, structure
from robabc_jax.models.linear.covariance_rank import check_identifiable
from robabc_jax.models.linear.degenerate import check_residual_variance
from robabc_jax.models.linear.effects import Conditional
from robabc_jax.models.linear.grouping import Grouping
from robabc_jax.models.linear.guard import rough_fit
from robabc_jax.models.linear.henderson import Sparsity
from robabc_jax.models.linear.lanes import LinearSummary
from robabc_jax.models.linear.likelihood import LinearMarginal, whole_part
from robabc_jax.models.linear.reporter import LinearReporter
from robabc_jax.models.priors import Priors, choose_priors
from robabc_jax.models.scale import ScaleCheck, heavy_ties, resolution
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
    rough = rough_fit(y, fixed, sparsity, weights, step, ties)
    guard = guard and bool(effects)

    # Everything the engine sees is centred on the rough fit and divided by its residual scale.
    fitted, scale = fixed @ rough.coefficients, np.sqrt(rough.residual_variance)
    solved, unguarded = rough.guarded if guard else y, (y - fitted) / scale
    names, kinds = guard_messages.parameter_names(design)
    shift = padded(change @ rough.coefficients, len(names))
    matrix = _units(change, design.random, scale)
    start = np.zeros(len(names))
    start[-1] = 1
    for own, covariance in zip(effects, rough.covariances, strict=True):
        start[size:][list(own.parameters)] = (
            np.tensordot(own.units, covariance) / own.units.sum((1, 2)) / scale**2
        )

    weak_fixed, weak_variances = defaults.mixed_priors(design, rough, fitted, solved, weights, c2)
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

    response, gross = (solved - fitted) / scale, guard_messages.touched_by_guard(design, effects, rough)
    guarded, cell_check = gross if guard else Guarded(), None
    if cells is not None and np.isfinite(c1):
        cell_check = small_cells.SmallCellCheck(
            response, fixed, change, design.fixed_names, np.array(kinds[size:]) == "variance"
        )
    reporter = LinearReporter(
        advice=mostly_exact or guard_messages.advice(design, gross, guard),
        data_warnings=(*design.warnings, *guard_messages.guard_warnings(design, guarded)),
        guarded=guarded,
        design=design,
        conditional=Conditional(design, effects, sparsity, unguarded, fixed, parameters, scale, c1),
        leverage=weights,
        scale_check=ScaleCheck(design.response_name, scale, step, c2, ties),
        small_cell_check=cell_check,
    )
    options = {"c1": float(c1), "c2": float(c2), "guard": guard, "leverage": weights is not None}
    return Model(
        equations.estimating_function,
        equations.simulate,
        parameters,
        padded(response, rows),
        data=data,
        start=start,
        correction=equations.correction,
        noise=rows * simulator.noise_rows(data.parts),
        log_likelihood=equations.log_likelihood,
        extensions=_REGRESSION if not effects else _LARGE_CROSSED if data.whole is None else _MIXED,
        labels=design.labels(names, kinds),
        specification=Specification(described, options),
        reporter=reporter,
    )


def _units(change: np.ndarray, terms: Sequence[RandomTerm], scale: float) -> np.ndarray:
    """The block-diagonal matrix that takes a position to the user's coefficients and covariances."""
    blocks = [scale * change]
    for term in terms:
        own, size = orthonormalise(term.columns)[1], len(term.names)
        images = own @ structure.unit_matrices(size) @ own.T
        blocks.append(scale**2 * np.array([images[:, i, j] for i, j in entries(size)]))
    return block_diag(*blocks, scale**2)
