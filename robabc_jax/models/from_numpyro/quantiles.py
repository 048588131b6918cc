"""Gamma, Poisson and binomial variates as functions of standard normal noise, with no rejection loop."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr, ndtr

_WIDEST_NOISE = 6.0
_DEGREES = (12, 8)
# Above this mean the Cornish-Fisher quantile is used: it is one count off about once in 300 draws.
_LARGEST_SUMMED = 50.0
# Terms of the CDF added in one pass over memory.
_TERMS_AT_ONCE = 8


@functools.cache
def _gamma_polynomial() -> np.ndarray:
    """√a·log(Q(Φ(u); a) / a) for a ≥ 1, as a polynomial in u and 1/√a. Its error is below 0.001."""
    from scipy import special

    grid = np.cos(np.pi * (np.arange(32) + 0.5) / 32)
    first, second = (axis.ravel() for axis in np.meshgrid(grid, grid))
    shape, tail = (2 / (second + 1)) ** 2, special.ndtr(-_WIDEST_NOISE * np.abs(first))
    quantile = np.where(first < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    powers = np.polynomial.polynomial.polyvander2d(first, second, _DEGREES)
    fitted = np.linalg.lstsq(powers, np.sqrt(shape) * np.log(quantile / shape))[0]
    return fitted.reshape(_DEGREES[0] + 1, -1)


def log_gamma(shape: Array, noise: Array) -> Array:
    """The log of a Gamma(shape, 1) variate from ``(..., 2)`` normals, smooth in the shape.

    G(a) has the law of G(a + 1)·U^(1/a), so the inverse CDF is needed only for shapes above 1.
    """
    spread = lax.rsqrt(shape + 1.0)
    scaled = jnp.clip(noise[..., 0] / _WIDEST_NOISE, -1, 1)
    powers = jnp.stack([scaled**power for power in range(_DEGREES[0] + 1)], -1)
    terms = powers @ _gamma_polynomial().astype(noise.dtype)
    value = terms[..., -1]
    for power in reversed(range(_DEGREES[1])):
        value = value * (2 * spread - 1) + terms[..., power]
    return jnp.log1p(shape) + spread * value + log_ndtr(noise[..., 1]) / shape


def _count(mean: Array, chance: Array | float, log_zero: Array, noise: Array) -> Array:
    """The inverse CDF of a binomial with this mean and chance of success; a chance of 0 is Poisson."""
    mean, chance, log_zero, noise = lax.stop_gradient((mean, chance, log_zero, noise))
    summed, odds = mean < _LARGEST_SUMMED, 1 / (1 - chance)

    def add(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        k, count, mass, left = carry
        for step in range(_TERMS_AT_ONCE):
            mass *= jnp.maximum(mean - chance * (k + step), 0) * odds * (1 / (k + step + 1))
            count, left = count + (left > 0), left - mass
        # Rounding can leave the masses a hair short of 1: stop where they no longer add anything.
        spent = (k + _TERMS_AT_ONCE > mean) & (mass < jnp.finfo(mass.dtype).eps / 16)
        return k + _TERMS_AT_ONCE, count, mass, jnp.where(spent, 0, left)

    left = jnp.where(summed, ndtr(noise) - jnp.exp(log_zero), 0)
    first: tuple[Array, ...] = (
        jnp.zeros((), left.dtype),
        jnp.zeros_like(left),
        jnp.broadcast_to(jnp.exp(log_zero), left.shape),
        left,
    )
    count = lax.while_loop(lambda carry: jnp.any(carry[3] > 0), add, first)[1]
    expansion = mean + jnp.sqrt(mean * (1 - chance)) * noise + (1 - 2 * chance) * (noise**2 - 1) / 6
    return jnp.where(summed, count, jnp.maximum(jnp.round(expansion), 0))


def poisson(rate: Array, noise: Array) -> Array:
    return _count(rate, 0.0, -rate, noise)


def binomial(trials: Array, chance: Array, noise: Array) -> Array:
    flipped, rarer = chance > 0.5, jnp.minimum(chance, 1 - chance)
    count = _count(trials * rarer, rarer, trials * jnp.log1p(-rarer), jnp.where(flipped, -noise, noise))
    count = jnp.minimum(count, trials)
    return jnp.where(flipped, trials - count, count)
