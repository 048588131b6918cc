"""The joint density of the observed counts and the random effects, for NUTS."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, nn
from jax.scipy.special import gammaln

from robabc_jax.core import linalg
from robabc_jax.core.parameters import Theta
from robabc_jax.models.glm.counts import LARGEST_PREDICTOR
from robabc_jax.models.glmm.data import MixedData
from robabc_jax.models.linear.centring import centred_effects


def remaining(data: MixedData) -> MixedData:
    return replace(data, evidence=data.evidence[::-1])


def log_density(theta: Theta, values: Array, data: MixedData) -> Array:
    coefficients, variances, evidence = theta["fixed"], theta["variances"], data.evidence[0]
    predictor, total = data.base + data.fixed @ coefficients, jnp.zeros((), coefficients.dtype)
    each = zip(
        data.factors,
        evidence.stands,
        data.roots(variances[:, None]),
        data.split(values[:, None]),
        strict=True,
    )
    for factor, stand, root, normals in each:
        added = (stand.widening + 1e-12)[:, None, None, None] * linalg.identity(root)
        root = linalg.cholesky(linalg.multiply(root, linalg.transpose(root)) + added)
        informed, scores = (
            stand.information[:, :, None, None] * root,
            stand.scores - stand.slopes @ coefficients,
        )
        effects, prior = centred_effects(root, informed, scores, normals)
        predictor, total = predictor + factor.expand(effects)[:, 0], total + prior
    y = evidence.y
    if data.trials is not None:
        rows = y * predictor - data.trials * nn.softplus(predictor)
    elif data.dispersion is None:
        rows = y * predictor - jnp.exp(jnp.minimum(predictor, LARGEST_PREDICTOR))
    else:
        size = 1 / (data.dispersion * (variances[-1] + 1e-6))
        logit = predictor - jnp.log(size)
        rows = gammaln(y + size) - gammaln(size) + y * logit - (y + size) * nn.softplus(logit)
    return total + evidence.trust @ rows
