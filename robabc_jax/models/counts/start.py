"""What a count model starts from: leverage weights, a predictor that is always finite, and units. NumPy."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution

from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.geometry import Geometry
from robabc_jax.models.designs.leverage import leverage_weights
from robabc_jax.models.interface.weights import huber_weights
from robabc_jax.models.priors.given import standard_form

_START_STEPS = 15
_PRIOR_DRAWS = 4096
# Stands in for a residual variance: default priors then allow the linear predictor a spread of 5 or more.
PRIOR_NOISE = 0.25


def count_leverage(design: Design, choice: Any) -> np.ndarray | None:
    given = leverage_weights(design.fixed, choice)
    if choice is True and given is not None:
        # A row's pull can grow exponentially with its distance, so its weight must fall faster still.
        return np.maximum(np.exp(1 - 1 / given), 1e-30)
    return given


def rough_predictor(design: Design, weights: np.ndarray) -> np.ndarray:
    """A fit of the linear predictor, less the offset, that is finite for any data."""
    fixed = design.fixed @ orthonormalise(design.fixed * weights[:, None])[1]
    return fixed @ first_position(design, fixed, weights)


def empirical_link(design: Design) -> np.ndarray:
    """Less the offset."""
    return design.family.empirical_link(design.response, design.trials) - design.offset


def first_position(design: Design, fixed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Huber regression of the empirical log or logit, which a huge count hardly moves."""
    linked, own = empirical_link(design), weights
    for _ in range(_START_STEPS):
        position = np.linalg.lstsq((fixed.T * own) @ fixed, (own * linked) @ fixed)[0]
        residuals = linked - fixed @ position
        sizes = np.abs(residuals) if design.zero is None else np.abs(residuals[design.response > 0])
        scale = max(
            1.4826 * float(np.median(sizes)),
            1e-3 if design.censoring is None else 1e-6 * sizes.mean(),
            1e-300,
        )
        own = weights * huber_weights(residuals / scale, LOCATION_CONSTANT)
    return position


def position_units(
    information: np.ndarray,
    geometry: Geometry,
    revealed: np.ndarray,
    priors: Iterable[Distribution],
    unit: float = 1.0,
) -> tuple[np.ndarray, int]:
    """The matrix from positions to coefficients, and how many leading positions move revealed rows alone.

    The others are nearly independent of those in the posterior, so they can be adjusted without them.
    """
    if not revealed.any():
        return orthonormalise(information)[1], 0
    free, determined = geometry.directions(~revealed)
    basis = np.hstack([free, determined])
    with_prior = np.vstack([information, np.diag(unit / normal_stand_ins(priors)[1])])
    return basis @ orthonormalise(with_prior @ basis)[1], free.shape[1]


def normal_stand_ins(priors: Iterable[Distribution]) -> tuple[np.ndarray, np.ndarray]:
    """The means and sds of normals with the priors' quartiles. An improper prior has an infinite sd."""
    centres, sds = np.array([_stand_in(prior) for prior in priors]).T
    return centres, sds


def _stand_in(prior: Any) -> tuple[float, float]:
    form, location, scale = standard_form(prior)
    if type(prior) is dist.Normal:
        return location, scale
    try:
        with jax.enable_x64(False):
            draws = np.asarray(form.distribution().sample(jax.random.key(0), (_PRIOR_DRAWS,)), float)
    except NotImplementedError:
        return 0.0, np.inf
    low, middle, high = np.quantile(draws, np.array([0.25, 0.5, 0.75]))
    return location + scale * middle, scale * (high - low) / 1.349
