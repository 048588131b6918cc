"""Random numbers for programs that draw many small arrays, for which Threefry would be most of the code.

They are SplitMix64's (Steele, Lea and Flood 2014), which needs JAX's 64-bit types. A number depends on the
seed, on how many arrays were drawn before its own, and on its place. So more rows change no earlier row.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import seed_key

_GOLDEN = 0x9E3779B97F4A7C15
_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))
_BITS = 23


def seed_of(*words: int) -> np.uint64:
    """It depends on these non-negative integers alone."""
    return seed_key(*words).astype("<u4").view("<u8")[0]


def _mixed(seed: Any, counts: Any) -> Array:
    bits = seed + jnp.multiply(counts, np.uint64(_GOLDEN))
    for shift, factor in _ROUNDS:
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits ^ bits >> np.uint64(31)


class Stream:
    """Within one trace, each call gives new numbers, in float32. A loop needs one for each ``step``."""

    def __init__(self, seed: Any, step: Any = 0) -> None:
        self._seed, self._drawn = _mixed(seed, jnp.asarray(step).astype(np.uint64)), 0

    def seed(self) -> Array:
        """For streams that are independent of this one."""
        self._drawn += 1
        return _mixed(self._seed, np.uint64(self._drawn))

    def uniform(self, *shape: int) -> Array:
        """Strictly between 0 and 1."""
        bits = _mixed(self.seed(), lax.iota(np.uint64, math.prod(shape)).reshape(shape))
        return ((bits >> np.uint64(64 - _BITS)).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-_BITS

    def normal(self, *shape: int) -> Array:
        return 2**0.5 * lax.erf_inv(2 * self.uniform(*shape) - 1)

    def gamma(self, shapes: Array) -> Array:
        """Marsaglia and Tsang's, for one more than the ``shapes``, and then scaled down to those.

        A second candidate stands in untested where the first is rejected, so that there is no loop. That
        moves under 0.3 % of the probability for the smallest shapes, and under 0.02 % from 4 on.
        """
        shapes = shapes.astype(np.float32)
        test, scaling, first, second = jnp.unstack(self.uniform(4, *shapes.shape))
        mode = shapes + 2 / 3
        first, second = (lax.erf_inv(2 * each - 1) * lax.rsqrt(4.5 * mode) for each in (first, second))
        # The log of the acceptance ratio, with its terms that cancel taken out.
        excess = 3 * mode * (jnp.log1p(jnp.maximum(first, -1)) - first * (1 - first * (1 / 2 - first / 3)))
        root = jnp.abs(1 + jnp.where(jnp.log(test) < excess, first, second))
        return mode * root**3 * jnp.exp(jnp.log(scaling) / shapes)

    def chi_square(self, freedom: Array) -> Array:
        return 2 * self.gamma(freedom / 2)
