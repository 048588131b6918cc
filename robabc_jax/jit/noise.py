"""Standard normals for the samplers' loops, where they are much of the cost."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from robabc_jax.jit.internals import internal

# Terms of the series for the sine and the cosine. Within a right angle of 0, the next is under 1e-8.
_TERMS = 7


def standard_normals(key: Array, shape: tuple[int, int], dtype: DTypeLike) -> Array:
    """In float32, Box and Muller's pair from each Threefry block, where JAX would make one value."""
    threefry = internal("jax.extend.random", "threefry2x32_p")
    if np.dtype(dtype) != np.float32 or threefry is None:
        return jax.random.normal(key, shape, dtype)
    rows, lanes = shape
    counts = lax.iota(jnp.uint32, (rows + 1) // 2 * lanes).reshape(-1, lanes)
    first, second = threefry.bind(*jax.random.key_data(key), counts, jnp.zeros_like(counts))
    radius = jnp.sqrt(-2 * jnp.log(_uniform(first, dtype)))
    # The angle covers the right half of the circle, and a spare bit turns half of the points about.
    radius = jnp.where(first & 1 == 1, radius, -radius)
    angle = math.pi * (_uniform(second, dtype) - 0.5)
    # XLA would fuse a concatenation into whatever uses it, and then not vectorise that.
    values = jnp.zeros(shape, dtype).at[: len(radius)].set(radius * _series(angle, 0))
    return values.at[len(radius) :].set((radius * angle * _series(angle, 1))[: rows // 2])


def _uniform(bits: Array, dtype: DTypeLike) -> Array:
    """In (0, 1], from all but the last bit."""
    return ((bits >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31


def _series(angle: Array, odd: int) -> Array:
    """cos x, or sin x / x. On a CPU, XLA's own would double the cost of a normal."""
    total = jnp.zeros_like(angle)
    for power in reversed(range(_TERMS)):
        total = 1 / math.factorial(2 * power + odd) - angle**2 * total
    return total
