"""The joint density of the observed counts and the random effects, for NUTS."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from robabc_jax.core import linalg
from robabc_jax.core.parameters import Theta
from robabc_jax.models.effects.centring import centred_effects
from robabc_jax.models.glmm.data import MixedData


def remaining(data: MixedData) -> MixedData:
    return replace(data, evidence=data.evidence[::-1])


def log_density(theta: Theta, values: Array, data: MixedData) -> Array:
    coefficients, shape = jnp.split(theta["fixed"], [data.fixed.shape[1]])
    variances, evidence = theta["variances"], data.evidence[0]
    predictor, total = data.base + data.fixed @ coefficients, jnp.zeros((), coefficients.dtype)
    each = zip(
        data.factors,
        evidence.given_data,
        data.roots(variances[:, None]),
        data.split(values[:, None]),
        strict=True,
    )
    for factor, seen, root, normals in each:
        added = (seen.widening + 1e-12)[:, None, None, None] * linalg.identity(root)
        root = linalg.cholesky(linalg.multiply(root, linalg.transpose(root)) + added)
        informed, scores = (
            seen.information[:, :, None, None] * root,
            seen.scores - seen.slopes @ coefficients,
        )
        effects, prior = centred_effects(root, informed, scores, normals)
        predictor, total = predictor + factor.expand(effects)[:, 0], total + prior
    dispersion = None if data.dispersion is None else data.dispersion * (variances[-1] + 1e-6)
    return total + evidence.trust @ data.laws.at(predictor, dispersion, data.shape_at(shape)).log_kernel(
        evidence.y
    )
