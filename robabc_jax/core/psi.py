"""Bounded ψ functions and their moments at the standard normal."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from robabc_jax.base.errors import InputError, is_number

# 95 % efficiency for a location and 90 % for a scale, at the normal model.
LOCATION_CONSTANT = 1.345
SCALE_CONSTANT = 2.07
# Where Hampel's ψ starts to fall and where it reaches 0, in units of where it stops rising.
HAMPEL_CORNERS = (7 / 3, 16 / 3)


def huber(z: Array, c: ArrayLike) -> Array:
    """Huber's ψ: ``z`` clipped to ``[-c, c]``. A NaN stays one."""
    return jnp.where(jnp.abs(z) > c, jnp.copysign(c, z), z)


def bisquare(z: Any, c: ArrayLike) -> Any:
    """Tukey's ψ: z (1 − (z/c)²)², and 0 beyond ``c``. With c = 4.685 it is 95 % efficient."""
    z = _clipped(z, c)
    return z * (1 - (z / c) ** 2) ** 2


def bisquare_rho(z: Any, c: ArrayLike) -> Any:
    """The integral of ``bisquare``, scaled to rise from 0 to 1."""
    return 1 - (1 - (_clipped(z, c) / c) ** 2) ** 3


def hampel(z: Any, c: ArrayLike) -> Any:
    """Hampel's ψ: Huber's up to 7c/3, then down to 0 at 16c/3. With c = 1.352 it is 95 % efficient."""
    falls, ends = HAMPEL_CORNERS
    return _clipped(z, c) * (ends - _clipped(abs(z / c), ends).clip(falls)) / (ends - falls)


def hampel_rho(z: Any, c: ArrayLike) -> Any:
    """The integral of ``hampel``, scaled to rise from 0 to 1."""
    falls, ends = HAMPEL_CORNERS
    size = _clipped(abs(z / c), ends)
    falling = ends - falls - (ends - size.clip(falls)) ** 2 / (ends - falls)
    return (size.clip(None, 1) ** 2 + 2 * (size.clip(1, falls) - 1) + falling) / (falls + ends - 1)


def _clipped(z: Any, c: Any) -> Any:
    """A NumPy array stays one, so that fits on the host compile nothing."""
    return z.clip(-c, c) if isinstance(z, np.ndarray) and not isinstance(c, Array) else huber(z, c)


def huber_second_moment(c: float) -> float:
    """k(c) = E ψ_c(Z)², the consistency correction of a scale equation."""
    if math.isinf(c):
        return 1.0
    tails = math.erfc(c / math.sqrt(2))
    density = math.exp(-c * c / 2) / math.sqrt(2 * math.pi)
    return 1 - tails - 2 * c * density + c * c * tails


def check_constants(**constants: float) -> None:
    """Refuse tuning constants that are not positive."""
    for name, value in constants.items():
        if not (is_number(value) and value > 0):
            raise InputError(f"{name} must be positive (inf switches the clipping off), not {value!r}")
