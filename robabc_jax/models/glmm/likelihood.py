"""The joint density of the observed counts and the random effects, for NUTS.

Each level's effects are measured from a normal approximation of their posterior given θ. So NUTS meets no
funnel, whether the counts say much or little about them.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, nn
from jax.scipy.special import gammaln

from robabc_jax.core import linalg
from robabc_jax.core.parameters import Theta
from robabc_jax.models.glm.counts import LARGEST_PREDICTOR
from robabc_jax.models.glmm.data import MixedData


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
        turned = linalg.transpose(root)
        curvature = linalg.multiply(turned, stand.information[:, :, None, None] * root)
        lower = linalg.cholesky(linalg.identity(curvature) + curvature)
        pull = linalg.apply(turned, (stand.scores - stand.slopes @ coefficients)[..., None])[:, :, None]
        spherical = linalg.solve_lower(
            lower, linalg.solve_lower(lower, pull) + normals[:, :, None], transposed=True
        )
        total -= ((spherical**2).sum() + linalg.log_determinant(lower)[0]) / 2
        predictor += factor.expand(linalg.apply(root, spherical[:, :, 0]))[:, 0]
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
