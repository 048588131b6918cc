"""The regression adjustment of Beaumont, Zhang and Balding (2002), for draws of Algorithm 1."""

import jax
import numpy as np
from jax import Array

from robabc_jax.core.parameters import Parameters
from robabc_jax.core.trees import full_precision, in_blocks

# The acceptance rate to which the bandwidth is tuned when draws will be adjusted.
ADJUSTED_ACCEPTANCE = 0.05


@jax.jit
@full_precision
def _to_free(parameters: Parameters, positions: Array) -> Array:
    return parameters.to_free(positions.T).T


@jax.jit
@full_precision
def _from_free(parameters: Parameters, free: Array) -> Array:
    return parameters.from_free(free.T)[0].T


def adjust(parameters: Parameters, draws: np.ndarray) -> np.ndarray:
    """Positions ``(..., d)`` moved to η = 0, from draws ``(..., 2d)`` of the position and η.

    The regression is linear in free coordinates, so adjusted draws stay inside the support.
    """
    positions, eta = np.split(draws.reshape(-1, draws.shape[-1]), 2, axis=1)
    free = in_blocks(_to_free, parameters, positions)
    slopes = np.linalg.lstsq(eta - eta.mean(0), free - free.mean(0))[0]
    return in_blocks(_from_free, parameters, free - eta @ slopes).reshape(*draws.shape[:-1], -1)
