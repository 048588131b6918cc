"""Bounded ψ functions and their moments at the standard normal."""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from robabc_jax.core.errors import InputError

# 95 % efficiency for a location and 90 % for a scale, at the normal model.
LOCATION_CONSTANT = 1.345
SCALE_CONSTANT = 2.07


def huber(z: Array, c: ArrayLike) -> Array:
    """Huber's ψ: ``z`` clipped to ``[-c, c]``."""
    return jnp.where(jnp.abs(z) <= c, z, jnp.copysign(c, z))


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
        if not value > 0:
            raise InputError(f"{name} must be positive (inf switches the clipping off), not {value}")
