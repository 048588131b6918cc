"""An S- or MM-regression from a design.

The model at θ̃ takes every row for good. A bad leverage point would then lend the simulated samples
information that it never gave the observed one, and intervals would be far too narrow. So rejected
rows leave the equations, and the variance is the M-scale of the others. The coefficients stay the usual
S- or MM-estimate: ψ's constant is rescaled to match, and the correction holds what rejected rows add.
"""

import sys
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError, check_choice
from robabc_jax.core.outlying import score_limit
from robabc_jax.core.problem import Extensions
from robabc_jax.core.psi import LOCATION_CONSTANT, SCALE_CONSTANT
from robabc_jax.models.assembly import ChosenPriors, Options, formula_model
from robabc_jax.models.designs.arrays import orthonormalise, padded
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.exact_fit import (
    ExactFit,
    huber_scale_vanishes,
    rounding_error,
    without_residuals,
    without_scale,
    zeroed,
)
from robabc_jax.models.designs.leverage import balanced_rows
from robabc_jax.models.high_breakdown import equations
from robabc_jax.models.high_breakdown.losses import LOSSES
from robabc_jax.models.high_breakdown.reporter import HighBreakdownReporter, fit_warnings
from robabc_jax.models.high_breakdown.search import REJECTED, Scale, SEstimate, reweight, s_estimate
from robabc_jax.models.interface.model import Model
from robabc_jax.models.interface.weights import row_weights
from robabc_jax.models.priors.defaults import coefficient_priors, half_cauchy_priors, residual_prior

_EXTENSIONS = Extensions(contributions=equations.contributions, continuous=True, standardised=True)


def mm_model(design: Design, options: Options) -> Model:
    loss, c1, c2 = LOSSES[options.psi], options.c1, options.c2
    count, size = design.fixed.shape
    y, m_scale = design.response - design.offset, Scale(loss, c2, loss.mean_rho(c2), size)
    coefficients, s_scale, rivals = _fit(design, y, m_scale, c1)
    fitted = design.fixed @ coefficients
    kept, scale = _reject(design, y - fitted, m_scale, s_scale)
    change = orthonormalise(design.fixed[kept])[1]
    fixed, residuals, ratio = design.fixed @ change, (y - fitted) / scale, s_scale / scale

    weak = coefficient_priors(design.fixed[kept], float(np.median(y[kept])), fitted[kept], scale**2)
    priors = ChosenPriors(design, options, weak, [residual_prior(scale**2)], half_cauchy_priors((), scale**2))

    # An S-estimate gives a tenth of clean rows no weight, which would make outliers of them all.
    constant, furthest = max(c1, loss.efficient), score_limit(count)
    # A redescending weight may be 0 before the limit is reached, and 0 must still count as under it.
    limit = max(loss.weights(np.array([furthest]), constant).item(), sys.float_info.epsilon)
    weights = row_weights(
        loss.weights(residuals, constant * ratio) * kept, limit, np.abs(residuals) > furthest
    )
    reporter = HighBreakdownReporter(
        data_warnings=(*design.warnings, *fit_warnings(design, rivals)), design=design, search_weights=weights
    )
    rows = options.pad.rows(count)
    pull = loss.psi(residuals[~kept], c1 * ratio) @ fixed[~kept]
    data = equations.RegressionData(
        padded(fixed, rows),
        padded(np.ones(count), rows),
        padded(1.0 * kept, rows),
        np.append(-pull, m_scale.goal(kept.sum())),
        c1 * ratio,
        c2,
        loss,
    )
    return formula_model(
        equations,
        priors.parameters(coefficients, scale * change, scale**2),
        padded(residuals, rows),
        options=options,
        priors=priors,
        reporter=reporter,
        data=data,
        start=np.append(np.zeros(size), 1),
        extensions=_EXTENSIONS,
    )


def loss_constants(
    estimator: str, psi: str = "bisquare", c1: float | None = None, c2: float | None = None
) -> dict[str, Any]:
    """These options, checked and filled in."""
    check_choice("psi", psi, tuple(LOSSES))
    loss = LOSSES[psi]
    c2 = loss.resistant if c2 is None else float(c2)
    if not 0.99 * loss.resistant <= c2 < np.inf:
        raise InputError(f"c2 must be finite and at least {loss.resistant:.4g}, for 50 % breakdown, not {c2}")
    if estimator == "s":
        if c1 is not None:
            raise InputError('c1 does not apply to estimator "s", whose one constant is c2')
        return {"psi": psi, "c1": c2, "c2": c2}
    c1 = loss.efficient if c1 is None else float(c1)
    if not c2 <= c1 < np.inf:
        raise InputError(f'c1 must be finite and at least c2 = {c2:.4g} for estimator "mm", not {c1}')
    return {"psi": psi, "c1": c1, "c2": c2}


def _fit(design: Design, y: np.ndarray, m_scale: Scale, c1: float) -> SEstimate:
    """The coefficients after the M-step, with the scale and the rivals of the S-estimate."""
    change = orthonormalise(balanced_rows(design.fixed))[1]
    fixed = design.fixed @ change
    start, scale, rivals = s_estimate(fixed, y, m_scale)
    _check_scale(design, y - fixed @ start, scale)
    return SEstimate(change @ reweight(fixed, y, start, m_scale.loss, c1, scale), scale, rivals @ change.T)


def _reject(design: Design, residuals: np.ndarray, m_scale: Scale, scale: float) -> tuple[np.ndarray, float]:
    """The rows that are kept, and their M-scale. Two passes, since outliers inflate the first scale."""
    for _ in range(2):
        kept = np.abs(residuals) <= REJECTED * scale
        if kept.sum() <= m_scale.coefficients or not design.fixed[kept].any(0).all():
            raise InputError(
                f"Too few rows: the {kept.sum():,} that are not outliers do not determine every coefficient."
            )
        scale = m_scale.of(residuals[kept]).item()
        _check_scale(design, residuals, scale)
    return kept, scale


def _check_scale(design: Design, residuals: np.ndarray, scale: float) -> None:
    """Refuse a scale of 0, and advise Huber's only in a form that would not be 0 as well."""
    y, (count, size) = design.response - design.offset, design.fixed.shape
    if scale > rounding_error(y):
        return
    found = ExactFit(design, zeroed(residuals, y))
    finding = f"{found.rows} lie on {found.equation}"
    if not found.residuals.any():
        raise InputError(without_residuals(finding))
    fixed, remedy = orthonormalise(design.fixed)[0], 'estimator "huber"'
    if huber_scale_vanishes(found.residuals, fixed, 1.0, LOCATION_CONSTANT, SCALE_CONSTANT, count - size):
        remedy += " with c2=inf, which lets them set the residual variance"
    raise InputError(without_scale(finding, "a high-breakdown scale", remedy))
