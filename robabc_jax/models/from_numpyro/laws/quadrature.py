"""Nodes and weights for expectations over one observation, smooth in the parameters."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax, nn

from robabc_jax.models.from_numpyro.laws.families import Family

_COUNTS = 64
_GRID, _REACH = 65, 5.0
_SCATTERED = 512


@functools.cache
def _fixed_noise(normals: int) -> tuple[np.ndarray, np.ndarray]:
    if normals == 1:
        grid = np.linspace(-_REACH, _REACH, _GRID)
        noise, weights = grid[:, None], np.exp(-(grid**2) / 2)
    else:
        from scipy.special import ndtri
        from scipy.stats.qmc import Sobol

        # Points spread wider than the noise, and weighted back, reach the tails that set the variance.
        spread = 1 + 1 / normals
        noise = spread * ndtri(Sobol(normals, seed=0).random(_SCATTERED))
        weights = np.exp(-(noise**2).sum(1) * (1 - spread**-2) / 2)
    return noise, weights / weights.sum()


def _counts(d: Any) -> tuple[Array, Array]:
    """Every count where there are few. Else a widening grid, on which the sum is taken as an integral."""
    mean, sd = d.mean, jnp.sqrt(d.variance)
    low = jnp.floor(jnp.maximum(mean - 6 * sd - 8, 0))
    most = getattr(d, "total_count", jnp.inf)
    dispersion = d.variance / jnp.where(mean > 0, mean, 1)  # A row with no trials has a mean of 0.
    high = jnp.minimum(mean + 6 * sd + 8 * dispersion, most)
    steps = jnp.arange(_COUNTS, dtype=mean.dtype)
    stretch = jnp.maximum(high - low - steps[-1], 0) / steps[-1] ** 3
    nodes = low + steps + stretch * steps**3
    return jnp.minimum(nodes, most), jnp.where(nodes < most + 0.5, 1 + 3 * stretch * steps**2, 0)


def nodes_and_weights(family: Family, d: Any) -> tuple[Array, Array]:
    """Continuous nodes move with the parameters; discrete ones stay, and their weights move."""
    if family.smooth:
        noise, weights = _fixed_noise(family.normals)
        return family.draw(d, jnp.asarray(noise, float)), jnp.asarray(weights, float)
    if family.categorical or isinstance(d, dist.BernoulliLogits | dist.BernoulliProbs):
        nodes = jnp.arange(d.probs.shape[-1] if family.categorical else 2, dtype=float)
        widths = jnp.ones_like(nodes)
    else:
        nodes, widths = lax.stop_gradient(_counts(d))
    return nodes, nn.softmax(family.log_density(d, nodes) + jnp.log(widths))
