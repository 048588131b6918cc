"""From a linear model's positions to the user's parameters, and the priors on those."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist

from robabc_jax.core.covariances import entries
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
from robabc_jax.models.priors.lomax import Lomax
from robabc_jax.models.priors.standardised import StandardisedParameters
from robabc_jax.models.residuals.autoregressive import (
    LEAST_RATIO,
    Autocorrelation,
    Autoregressive,
    AutoregressiveParameters,
)
from robabc_jax.models.residuals.correlated import Correlation
from robabc_jax.models.residuals.equal import Equal
from robabc_jax.models.residuals.known import Known, KnownParameters
from robabc_jax.models.residuals.unequal import UnequalParameters
from robabc_jax.models.residuals.unstructured import Unstructured, UnstructuredParameters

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
    between = dict(zip(groups, map(np.trace, rough.covariances), strict=False))
    bulk = rough.residual_variance + sum(between.values())
    noise, rows = max(bulk, huber_variance(y - fitted, options.c2)), scaling.rows
    level, widest = float(np.median(y / rows)), noise * np.mean(rows**-2)
    random = design.random[: len(design.random) - (design.se is not None) * len(scaling.units)]
    variances = effect_priors(random, rough.residual_variance, between, rows)
    earlier = (
        []
        if design.series or design.se is not None
        else half_cauchy_priors(design.random, noise, float(scaling.units[0]))
    )
    if design.se is not None:
        variances += effect_priors(design.random[len(random) :], 1.0, {}, 1 / design.se)
    elif len(scaling.units) > 1:
        variances += [residual_prior(rough.residual_variance * unit, _LEVEL_SCALE) for unit in scaling.units]
        earlier = earlier[:-1]
    else:
        variances.append(residual_prior(noise * rough.residual_variance / bulk * scaling.units[0]))
    coefficients = coefficient_priors(design.fixed, level, fitted / rows, widest, leverage)
    priors = ChosenPriors(design, options, coefficients, variances, earlier)
    slopes = (name for name, kind in design.parameters.items() if kind == "variance_slope")
    for name, first, row in zip(slopes, scaling.slopes, scaling.change, strict=True):
        prior = dist.LogNormal(-float(first), _SLOPE_SCALE, validate_args=False)
        priors.add(name, prior, f"Normal(0, {_SLOPE_SCALE * np.linalg.norm(row):.6g})")
    for name in (name for name, kind in design.parameters.items() if kind == "correlation"):
        priors.add(name, Lomax(0.5, 1.0, validate_args=False), "proportional to (1 - correlation)^(-1/2)")
    return priors


def linear_parameters(
    priors: ChosenPriors,
    scaling: Scaling,
    effects: Sequence[Effects],
    change: np.ndarray,
    coefficients: np.ndarray,
    scale: float,
    correlation: Correlation | None,
) -> StandardisedParameters:
    """The engine's columns are the scaled ones times ``change``. Position 0 has the ``coefficients``."""
    residuals, units = scaling.residuals, scale**2 * scaling.units
    if isinstance(residuals, Unstructured):
        units = np.sqrt(np.prod(units[np.array(entries(len(units)))], 1))
    anchor = [residuals.anchor] if isinstance(residuals, Autoregressive) else []
    residual = np.diag([*anchor, *np.ones(len(scaling.slopes)), *units])
    found = priors.parameters(
        change @ coefficients, scale * change, scale**2 * variance_units(effects), residual
    )
    if isinstance(residuals, Known):
        return KnownParameters(**vars(found))
    if isinstance(residuals, Equal):
        return found
    fields: dict[str, Any] = {"slope_shift": scaling.change @ scaling.slopes, "slope_matrix": scaling.change}
    fields |= vars(found)
    if isinstance(correlation, Autocorrelation):
        bounds = np.array([LEAST_RATIO, correlation.most]) / anchor
        return AutoregressiveParameters(
            **fields, levels=len(units), regular=np.float64(correlation.series.regular), bounds=bounds
        )
    if correlation is None:
        return UnequalParameters(**fields, levels=len(units))
    # Jeffreys's prior is LKJ's with a negative concentration. The exact sampler's roots follow it.
    last = (1 - found.terms[-1]) / 2 if found.concentration == 1 else found.concentration
    fields["concentration"] = np.append(np.full(len(found.terms) - 1, found.concentration), last)
    return UnstructuredParameters(**fields, levels=len(units))


def start_of(fit: RoughFit, effects: Sequence[Effects], scaling: Scaling) -> np.ndarray:
    """The position of the fit that the engine's data are centred on."""
    variances = np.zeros(sum(len(own.parameters) for own in effects))
    for of, covariance in zip(effects, fit.covariances, strict=True):
        variances[list(of.parameters)] = np.tensordot(of.units, covariance) / of.units.sum((1, 2))
    own = np.ones(scaling.residuals.size) if scaling.start is None else scaling.start
    own = own / fit.residual_variance if isinstance(scaling.residuals, Known) else own
    return np.concatenate([0 * fit.coefficients, variances / fit.residual_variance, own])
