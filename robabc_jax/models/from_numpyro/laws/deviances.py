"""A normal score for a value of any distribution, from its density alone.

The deviance D is the log density at the distribution's centre less that at the value, both in unconstrained
coordinates, and the score is ±√(2D). That is exact for a normal or a log-normal. Unlike Φ⁻¹(F(y)) it needs
no distribution function, and it does not saturate in the tails.
"""

from typing import Any

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.scipy.linalg import cho_solve, solve_triangular
from jax.scipy.special import ndtr, ndtri
from numpyro.distributions.transforms import biject_to

from robabc_jax.models.from_numpyro.laws.families import unwrap

# The side on which a censored value's true one lies.
_CENSORED = {dist.RightCensoredDistribution: 1, dist.LeftCensoredDistribution: -1}
_FURTHEST, _LEAST_TAIL = 1e12, 1e-30


def centre_of(d: Any) -> Any:
    """About the mode in unconstrained coordinates. It can be infinite, or None if it is unknown."""
    d = unwrap(d)[0]
    if type(d) in _CENSORED:
        return centre_of(d.base_dist)
    if isinstance(d, dist.TransformedDistribution):
        if (centre := centre_of(d.base_dist)) is None:
            return None
        centre = jnp.broadcast_to(centre, d.base_dist.shape())
        for transform in d.transforms:
            centre = transform(centre)
        return centre
    if d.support is dist.constraints.real and hasattr(d, "loc"):
        return jnp.asarray(d.loc, float)
    try:
        return jnp.round(d.mean) if d.support.is_discrete else d.mean
    except NotImplementedError:
        return None


def _components(d: Any) -> list[Any]:
    """Those of a mixture of scalar laws. The one of a single family has them on its last axis."""
    if getattr(d, "mixing_distribution", None) is None or d.event_shape:
        return []
    parts = d.component_distributions if hasattr(d, "component_distributions") else [d.component_distribution]
    return [unwrap(each)[0] for each in parts]


def freedom_of(d: Any) -> int:
    """Of the χ² law that bounds the tail of 2D; 0 where a deviance says too little.

    Other laws than the normal get one more, which is exact for an exponential tail.
    """
    few = dist.BernoulliLogits, dist.BernoulliProbs, dist.CategoricalLogits, dist.CategoricalProbs
    if isinstance(d, few) or centre_of(d) is None:
        return 0
    if parts := _components(d):
        return min(map(freedom_of, parts))
    size = d.event_shape[-1] if d.event_shape else 1
    return size + (not isinstance(d, dist.Normal | dist.LogNormal | dist.MultivariateNormal))


def is_censored(d: Any) -> bool:
    return type(d) in _CENSORED


def _log_jacobian(d: Any, value: Array) -> Array:
    if d.support.is_discrete:
        return jnp.zeros(())
    bijection = biject_to(d.support)
    return bijection.log_abs_det_jacobian(bijection.inv(value), value)


def deviance(d: Any, value: Array) -> Array:
    """0 where the centre is infinite, or the value lies on the edge of the support."""
    centre = jnp.broadcast_to(centre_of(d), value.shape)
    centre = jnp.where(jnp.isfinite(centre), centre, value)
    jacobian = _log_jacobian(d, value)
    found = d.log_prob(centre) + _log_jacobian(d, centre) - d.log_prob(value) - jacobian
    if hasattr(d, "df"):  # The tail of a t is one power heavier than its density.
        found *= d.df / (d.df + 1)
    return jnp.where(jnp.isfinite(jacobian), jnp.where(found <= 0, 0, found), 0)


def root_of(deviances: Array) -> Array:
    """√(2D). What has overflowed is far out."""
    return jnp.sqrt(2 * jnp.nan_to_num(deviances, nan=_FURTHEST).clip(0, _FURTHEST))


def score(d: Any, value: Array) -> Array:
    """Positive for a vector."""
    if side := _CENSORED.get(type(d)):
        found = score(d.base_dist, value)
        return jnp.where(d.censored & (side * found < 0), 0, found)
    if _components(d):
        return _score_in_a_mixture(d, value)
    size = root_of(deviance(d, value))
    return size if d.event_shape else jnp.where(value < centre_of(d), -size, size)


def _score_in_a_mixture(d: Any, value: Array) -> Array:
    """Φ⁻¹ of its distribution function, since its mean may lie where its density is lowest."""
    if hasattr(d, "component_distributions"):
        scores = jnp.stack([score(each, value) for each in _components(d)], -1)
    else:
        scores = score(_components(d)[0], jnp.broadcast_to(value[..., None], (*value.shape, d.mixture_size)))
    below, above = ((d.mixing_distribution.probs * ndtr(side * scores)).sum(-1) for side in (1, -1))
    tail = jnp.minimum(below, above)
    size = jnp.where(
        tail > _LEAST_TAIL, -ndtri(tail), jnp.maximum(jnp.abs(scores).min(-1), -ndtri(_LEAST_TAIL))
    )
    return jnp.where(below < above, -size, size)


def _kept_part(d: Any, value: Array, kept: Array) -> tuple[Array, Array]:
    """The residuals and the Cholesky factor of one normal vector, with the other entries made independent."""
    size = len(kept)
    matrix = jnp.where(kept & kept[:, None], d.covariance_matrix.reshape(size, size), jnp.eye(size))
    return jnp.where(kept, value.ravel() - d.loc.ravel(), 0), jnp.linalg.cholesky(matrix)


def entries_log_density(d: Any, value: Array, kept: Array) -> Array:
    """Of the ``kept`` entries of one normal vector, up to a constant."""
    residuals, root = _kept_part(d, value, kept)
    return -(solve_triangular(root, residuals, lower=True) ** 2).sum() / 2 - jnp.log(jnp.diag(root)).sum()


def entries_scores(d: Any, value: Array, kept: Array) -> Array:
    """Of each entry, given the others that are ``kept``."""
    residuals, root = _kept_part(d, value, kept)
    precision = cho_solve((root, True), jnp.eye(len(kept)))
    covariance = d.covariance_matrix.reshape(root.shape)
    weights, links = precision @ residuals, covariance * kept
    variances = jnp.diag(covariance) - ((links @ precision) * links).sum(1)
    left_out = (value.ravel() - d.loc.ravel() - links @ weights) / jnp.sqrt(jnp.where(kept, 1, variances))
    return jnp.where(kept, weights / jnp.sqrt(jnp.diag(precision)), left_out).clip(-1e6, 1e6)
