"""The default priors of a linear model, from its rough fit."""

import numpy as np
from numpyro.distributions import Distribution

from robabc_jax.models.default_priors import coefficient_priors, variance_priors
from robabc_jax.models.design import Design
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.scale import huber_variance


def mixed_priors(
    design: Design, rough: RoughFit, fitted: np.ndarray, y: np.ndarray, leverage: np.ndarray | None, c2: float
) -> tuple[list[Distribution], list[Distribution]]:
    """Of the coefficients and of the variances. ``y`` is the response that the equations will see."""
    bulk = rough.residual_variance + sum(np.trace(each) for each in rough.covariances)
    noise, level = max(bulk, huber_variance(y - fitted, c2)), float(np.median(y))
    return coefficient_priors(design.fixed, level, fitted, noise, leverage), variance_priors(
        design.random, noise
    )
