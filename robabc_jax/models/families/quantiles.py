"""Counts from one standard normal each, F⁻¹(Φ(z)), and gammas from three, with no loop and no branch.

Rejection samplers wait for their slowest lane. Here a small mean adds up its probabilities, and a
larger one takes a Cornish–Fisher expansion. The Poisson is the binomial with a probability of 0.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

_LARGEST_SUMMED_MEAN = 10.0
_SUMMED_TERMS = 32  # At that mean, 7e-9 of the probability lies beyond them.

# Term j of the expansion is σ^(1−j) times a polynomial in z and δ = 1 − 2p: a denominator, then a row
# for every second power of z and a column for every second power of δ. The cumulants carry Sheppard's
# corrections, so rounding to the nearest count is right.
_EXPANSION = (
    (6, ((-1,), (1,))),
    (144, ((3, -7), (-3, 1))),
    (6480, ((-144, 16), (63, -7), (27, -3))),
    (622080, ((4887, 6282, -433), (-324, -2124, 256), (-351, -486, 9))),
    (6531840, ((8640, -14208, 1472), (-66555, -15546, -923), (5805, 5238, -243), (2700, 936, 12))),
)

# A row for each power of s, in odd and even powers of z by turns. The range holds all but 7e-4 of z.
_GAMMA_CORRECTION = (
    (0.009607, -0.003175),
    (-0.005119, 0.004234, 0.0009016),
    (-0.003232, -0.001828, -7.966e-5),
)
_GAMMA_RANGE = -3.2, 5.5


def poisson(mean: Array, z: Array) -> Array:
    return _count(z, mean, 0.0)


def binomial(trials: Array, success: Array, failure: Array, z: Array) -> Array:
    """Both probabilities are given, since float32 loses one that is the complement of a number near 1."""
    mirrored, rarer = success > failure, jnp.minimum(success, failure)
    count = jnp.minimum(_count(jnp.where(mirrored, -z, z), trials * rarer, rarer), trials)
    return jnp.where(mirrored, trials - count, count)


def gamma_parts(normals: Array) -> Array:
    """What ``unit_gamma`` takes, from three standard normals on a first axis."""
    logs = jnp.log(lax.erfc(normals[1:].clip(None, 9) * 0.5**0.5) / 2)
    return jnp.concatenate([normals[:1].clip(*_GAMMA_RANGE), logs])


def unit_gamma(variance: Array, parts: Array) -> Array:
    """A gamma with mean 1, smooth in its ``variance`` down to 0."""
    raised, lowering = _gamma_factors(variance, parts)
    return raised * jnp.exp(lowering)


def log_unit_gamma(variance: Array, parts: Array) -> Array:
    raised, lowering = _gamma_factors(variance, parts)
    return jnp.log(raised) + lowering


def beta_log_odds(predictor: Array, shares: tuple[Array, Array], dispersion: Array, parts: Any) -> Array:
    """Of a beta whose shapes are the ``shares`` over the ``dispersion``, from two sets of gamma ``parts``."""
    (a, lowering_a), (b, lowering_b) = (
        _gamma_factors(jnp.minimum(dispersion / share, 1e12), own)
        for share, own in zip(shares, parts, strict=True)
    )
    return predictor + jnp.log(a / b) + lowering_a - lowering_b


def logistic(z: Array) -> Array:
    tail = lax.erfc(jnp.abs(z) * 0.5**0.5) / 2
    return jnp.sign(z) * jnp.log((1 - tail) / tail)


def _gamma_factors(variance: Array, parts: Array) -> tuple[Array, Array]:
    """Wilson and Hilferty's cube, with a fitted correction, gives the shape k + 2. Powers of two uniforms
    lower that to k exactly; the second result is their log.
    """
    z, s = parts[0], jnp.sqrt(variance / (1 + 2 * variance))
    fitted = [_polynomial(row, z * z) * (z if i % 2 == 0 else 1) for i, row in enumerate(_GAMMA_CORRECTION)]
    root = 1 + s * (z / 3 + s * (s * _polynomial(fitted, s) - 1 / 9))
    return (1 + 2 * variance) * root**3, variance * parts[1] + variance / (1 + variance) * parts[2]


def _count(z: Array, mean: Array, probability: Any) -> Array:
    """The count at probability Φ(z), for a binomial ``probability`` of at most 1/2."""
    # A count is a step function. Its derivative is 0, even where that of the formulas below is not finite.
    z, mean, probability = lax.stop_gradient((z, mean, probability))
    small = mean < _LARGEST_SUMMED_MEAN
    return jnp.where(small, _by_summing(z, mean, probability), _by_expansion(z, mean, probability))


def _by_summing(z: Array, mean: Array, probability: Any) -> Array:
    odds = probability / (1 - probability)
    per_success = jnp.where(probability > 1e-12, jnp.log1p(-probability) / probability, -1)
    mass, first = jnp.exp(mean * per_success), mean * (1 + odds)
    left, count = lax.erfc(-z * 0.5**0.5) / 2, jnp.zeros_like(z)
    for k in range(_SUMMED_TERMS):
        left -= mass
        count += left > 0
        mass *= (first - k * odds) * (1 / (k + 1))
    # Rounding can leave the sum short of a Φ(z) next to 1. No true quantile exceeds this bound.
    return jnp.minimum(count, jnp.ceil(mean + jnp.sqrt(mean) * jnp.abs(z) + z * z / 6))


def _by_expansion(z: Array, mean: Array, probability: Any) -> Array:
    sd, skew = jnp.sqrt(mean * (1 - probability)), 1 - 2 * probability
    terms = []
    for order, (denominator, rows) in enumerate(_EXPANSION, 1):
        in_skew = [_polynomial([entry / denominator for entry in row], skew * skew) for row in rows]
        terms.append(_polynomial(in_skew, z * z) * (skew if order % 2 else z))
    return jnp.maximum(jnp.round(mean + (sd * z + _polynomial(terms, 1 / sd))), 0)


def _polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
