"""From a linear model's positions to the user's parameters, and the priors on those."""

from collections.abc import Sequence

import numpy as np
import numpyro.distributions as dist

from robabc_jax.models.assembly import ChosenPriors, Options
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.scale import huber_variance
from robabc_jax.models.effects.structure import Effects, variance_units
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.linear.scaling import Scaling
from robabc_jax.models.priors.defaults import (
    coefficient_priors,
    effect_priors,
    half_cauchy_priors,
    residual_prior,
)
from robabc_jax.models.priors.standardised import StandardisedParameters
from robabc_jax.models.residuals.interface import Residuals
from robabc_jax.models.residuals.unequal import UnequalParameters

# The prior sd of the change in the log variance over one sd of a covariate.
_SLOPE_SCALE = 2.5
# Of a level's log variance. Random effects can take all of that variance, and then only the prior holds it.
_LEVEL_SCALE = 2.0


def linear_priors(
    design: Design,
    options: Options,
    scaling: Scaling,
    rough: RoughFit,
    fitted: np.ndarray,
    y: np.ndarray,
    leverage: np.ndarray | None,
) -> ChosenPriors:
    """``y`` is the response that the equations will see. It and the fit are of the scaled rows."""
    groups = dict.fromkeys(term.group for term in design.random)
    between = dict(zip(groups, map(np.trace, rough.covariances), strict=True))
    bulk = rough.residual_variance + sum(between.values())
    noise, rows = max(bulk, huber_variance(y - fitted, options.c2)), scaling.rows
    level, widest = float(np.median(y / rows)), noise * np.mean(rows**-2)
    variances = effect_priors(design.random, rough.residual_variance, between, rows)
    earlier = half_cauchy_priors(design.random, noise, float(scaling.units[0]))
    if len(scaling.units) > 1:
        variances += [residual_prior(rough.residual_variance * unit, _LEVEL_SCALE) for unit in scaling.units]
        earlier.pop()
    else:
        variances.append(residual_prior(noise * rough.residual_variance / bulk * scaling.units[0]))
    coefficients = coefficient_priors(design.fixed, level, fitted / rows, widest, leverage)
    priors = ChosenPriors(design, options, coefficients, variances, earlier)
    slopes = (name for name, kind in design.parameters.items() if kind == "variance_slope")
    for name, first, row in zip(slopes, scaling.slopes, scaling.change, strict=True):
        prior = dist.LogNormal(-float(first), _SLOPE_SCALE, validate_args=False)
        priors.add(name, prior, f"Normal(0, {_SLOPE_SCALE * np.linalg.norm(row):.6g})")
    return priors


def linear_parameters(
    priors: ChosenPriors,
    scaling: Scaling,
    effects: Sequence[Effects],
    change: np.ndarray,
    coefficients: np.ndarray,
    scale: float,
) -> StandardisedParameters:
    """The engine's columns are the scaled ones times ``change``. Position 0 has the ``coefficients``."""
    residual = np.diag(np.append(np.ones(len(scaling.slopes)), scale**2 * scaling.units))
    found = priors.parameters(
        change @ coefficients, scale * change, scale**2 * variance_units(effects), residual
    )
    if scaling.residuals.size == 1:
        return found
    slopes = {"slope_shift": scaling.change @ scaling.slopes, "slope_matrix": scaling.change}
    return UnequalParameters(**vars(found), **slopes, levels=len(scaling.units))


def start_of(fit: RoughFit, effects: Sequence[Effects], residuals: Residuals) -> np.ndarray:
    """The position of the fit that the engine's data are centred on."""
    variances = np.zeros(sum(len(own.parameters) for own in effects))
    for own, covariance in zip(effects, fit.covariances, strict=True):
        variances[list(own.parameters)] = np.tensordot(own.units, covariance) / own.units.sum((1, 2))
    return np.concatenate([0 * fit.coefficients, variances / fit.residual_variance, np.ones(residuals.size)])
