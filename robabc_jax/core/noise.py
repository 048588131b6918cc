"""Standard normals for the samplers' loops, where they are much of the cost."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.random import threefry_2x32
from jax.typing import DTypeLike

_BITS = 24  # all that a float32 holds


def standard_normals(key: Array, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """As ``jax.random.normal``, which in float32 spends both words of each Threefry block on one value."""
    if np.dtype(dtype) != np.float32:
        return jax.random.normal(key, shape, dtype)
    bits = threefry_2x32(jax.random.key_data(key), lax.iota(jnp.uint32, math.prod(shape)))
    # The midpoints of equal cells of (−1, 1), so the values are symmetric and finite.
    cells = (bits >> (32 - _BITS)).astype(jnp.int32) * 2 + (1 - 2**_BITS)
    return (math.sqrt(2) * lax.erf_inv(cells.astype(dtype) * 2.0**-_BITS)).reshape(shape)
