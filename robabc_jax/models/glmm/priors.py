"""The default priors of a model with simulated equations, and its positions in the user's units."""

import numpy as np
import numpyro.distributions as dist
from scipy.linalg import block_diag

from robabc_jax.models.assembly import ChosenPriors, Options
from robabc_jax.models.counts.standard import Standard
from robabc_jax.models.counts.start import PRIOR_NOISE
from robabc_jax.models.designs.design import Design
from robabc_jax.models.effects.structure import variance_units
from robabc_jax.models.glmm.anchor import Anchor
from robabc_jax.models.priors.defaults import (
    coefficient_priors,
    effect_priors,
    half_cauchy_priors,
    residual_prior,
)
from robabc_jax.models.priors.standardised import StandardisedParameters


def mixed_priors(
    design: Design, standard: Standard, anchor: Anchor, options: Options, bounded: bool
) -> ChosenPriors:
    """Half-Cauchy priors serve a dispersion that can be 0, and variances that are not ``bounded``."""
    fit, family, squared, count = anchor.fit, design.family, standard.unit**2, len(design.response)
    fitted = design.fixed @ standard.origin + standard.unit * (anchor.base - standard.design.offset)
    between = {
        own.group: squared * np.trace(each)
        for own, each in zip(fit.rows.effects, fit.covariances, strict=True)
    }
    noise = squared * ((family.censored and fit.dispersion) or PRIOR_NOISE) + sum(between.values())
    level = float(np.median(fitted))
    weak = coefficient_priors(design.fixed, level, fitted, noise, fit.rows.leverage)
    if design.levels:
        intercept, *weak = weak
        cuts = family.cuts_of(fit.shape) - intercept.loc
        weak += [dist.Normal(float(cut), intercept.scale, validate_args=False) for cut in cuts]
    if design.zero:
        weak += coefficient_priors(design.zero.columns, 0.0, np.zeros(count), PRIOR_NOISE)
    firm = half_cauchy_priors(design.random, 1.0)[: None if family.extra else -1]
    if family.extra and not family.limit:
        firm[-1] = residual_prior(squared * (fit.dispersion or 0))
    row_noise = squared / np.mean(fit.counts.precision)
    wide = effect_priors(design.random, row_noise, between, np.ones(count)) if bounded else []
    return ChosenPriors(design, options, weak, [*wide, *firm[len(wide) :]], firm[: len(wide)])


def in_users_units(
    design: Design,
    standard: Standard,
    anchor: Anchor,
    priors: ChosenPriors,
    coefficients: np.ndarray,
    change: np.ndarray,
) -> StandardisedParameters:
    """Position 0 has these ``coefficients`` of the standard design, and ``change`` leads to them."""
    (origin, units), unit = anchor.shape_units, standard.unit
    of_shape = standard.zero_change if design.zero else np.eye(len(origin))
    outer = np.linalg.inv(design.inner)
    extra = [unit**2 * (anchor.fit.dispersion or 0)] if design.family.extra else []
    return priors.parameters(
        outer @ np.append(standard.origin + unit * coefficients, of_shape @ origin),
        outer @ block_diag(unit * change, of_shape * units),
        unit**2 * variance_units(anchor.effects()),
        *extra,
    )
