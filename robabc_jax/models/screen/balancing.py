"""Many cheap Gibbs steps for the mixture's shares and its clean variance, within one sweep.

A narrower clean law and more mild outliers make up for each other, as do neighbouring components, so a
sweep alone moves them very little. Scores are ``(units, k, lanes)``, and all else is float32.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.core.linalg import column_sums
from robabc_jax.jit.streams import Stream
from robabc_jax.models.screen.mixture import DIRICHLET, FURTHEST, SCALES, polynomials

_LEAST_RATIO = 0.01
# The components that overlap. A histogram cannot serve the shifted ones if a score has several coordinates.
_CENTRED, _OVERLAPPING = (0, 1, 2, 3), (0, 1, 2, 3, 5, 6, 7, 8, 9, 10)
# On each side of 0. They are 1 / 8 of a clean sd wide at first, and widen to reach 54 sds.
_BINS, _BEND, _BINS_A_LOG = 64, 2.0, 16.0
_LARGEST_EXACT_MEAN, _EXACT_TERMS = 1.5, 7

# From the shares over the clean one's and the variance's factor: the counts, and the clean sum of squares.
Split = Callable[[Array, Array, Stream], tuple[Array, Array]]


def sums(values: Array) -> Array:
    """Over the units, which come first."""
    flat = values.reshape(len(values), -1)
    return column_sums(flat if flat.dtype.kind == "f" else flat.astype(np.float32)).reshape(values.shape[1:])


def worth_of(odds: Array) -> Array:
    """What an outlier counts for in the shares.

    In full, raised odds would raise the shares and those the count, until in large data the mildest component
    had taken part of the clean law.
    """
    return 1 / jnp.maximum(odds, 1)


def balanced(
    shares: Array, labels: Array, scores: Array, odds: Array, steps: int, binned: bool, stream: Stream
) -> tuple[Array, Array]:
    """New shares, and the factor on the clean variance. Padding has the label −1.

    Only units in the components that take part are moved, and only among those.
    """
    size, seed = scores.shape[1], stream.seed()
    members = np.array((_OVERLAPPING if size == 1 else _CENTRED) if binned else (0, 1))
    inside = (labels[None] == members[:, None, None].astype(np.int32)).any(0).astype(np.float32)
    squares = jnp.minimum((scores * scores).sum(1), FURTHEST).astype(np.float32)
    if binned:
        split = _by_bins(members, size, *_histogram(inside, scores[:, 0], squares, odds))
    else:
        split = _by_units(size, inside, squares, odds)

    def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        counts, clean_squares = split(*carry, own := Stream(seed, index))
        shapes = size * jnp.maximum(counts[:1], 1) / 2, counts + DIRICHLET[members, None].astype(np.float32)
        gammas = own.gamma(jnp.concatenate(shapes))
        ratio = jnp.maximum(clean_squares / 2 / gammas[0], _LEAST_RATIO)
        return jnp.minimum(gammas[1:] / gammas[1], 1), ratio  # The clean units are the majority.

    before = shares[members]
    relative, ratio = lax.fori_loop(0, steps, step, (before / before[0], jnp.ones_like(before[0])))
    drawn = dict(zip(members, jnp.unstack(relative * (before.sum(0) / relative.sum(0))), strict=True))
    return jnp.stack([drawn.get(i, each) for i, each in enumerate(jnp.unstack(shares))]), ratio


def _by_units(size: int, inside: Array, squares: Array, odds: Array) -> Split:
    """Between the clean and the mildest component."""
    worth, odds = worth_of(odds), odds * float(SCALES[1]) ** -size

    def split(relative: Array, ratio: Array, stream: Stream) -> tuple[Array, Array]:
        exponent = jnp.minimum(squares * ((1 - float(SCALES[1]) ** -2) / 2 / ratio), 80)
        chance = 1 / (1 + relative[1] * odds * jnp.exp(exponent))
        clean = jnp.where(stream.uniform(*inside.shape) < chance, inside, 0)
        return jnp.stack([sums(clean), sums((inside - clean) * worth)]), sums(clean * squares)

    return split


def _histogram(inside: Array, firsts: Array, squares: Array, odds: Array) -> tuple[Array, ...]:
    """``(bins, lanes)``: the count in each bin, and the means of the other three and of odds × worth."""
    lanes, scaled = inside.shape[1], jnp.sqrt(squares) / _BEND
    bins = jnp.minimum(_BINS_A_LOG * jnp.log(scaled + jnp.sqrt(scaled**2 + 1)), _BINS - 1).astype(np.int32)
    cells = (jnp.where(firsts > 0, bins + _BINS, bins) * lanes + np.arange(lanes, dtype=np.int32)).ravel()
    terms = jnp.stack(
        [inside * each for each in (1, firsts, squares, odds, odds * worth_of(odds))], -1
    ).astype(float)
    totals = jax.ops.segment_sum(terms.reshape(-1, 5), cells, 2 * _BINS * lanes)
    counts, *others = jnp.unstack(totals.astype(np.float32).reshape(-1, lanes, 5), axis=-1)
    return counts, *(each / jnp.maximum(counts, 1) for each in others)


def _by_bins(
    members: Any, size: int, counts: Array, firsts: Array, squares: Array, odds: Array, counted: Array
) -> Split:
    constant, linear, square = polynomials(size)[members].T[..., None, None]
    worth = counted / jnp.maximum(odds, 1e-30)
    worth, odds = (jnp.where(members[:, None, None] == 0, 1, each) for each in (worth, odds))

    def deal(left: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        return left - (taken := binomial(left, *own)), taken

    def split(relative: Array, ratio: Array, stream: Stream) -> tuple[Array, Array]:
        logs = constant + linear * firsts * lax.rsqrt(ratio) + square * squares / ratio
        parts = jnp.exp(jnp.maximum(logs, -60)) * odds * relative[:, None]
        # Each component takes its part of what the earlier ones have left.
        rests = jnp.einsum("ab,b...->a...", np.tri(len(members), dtype=np.float32).T, parts)
        chances = jnp.where(rests > 0, jnp.minimum(parts / rests, 1), 1)
        dealt = lax.scan(deal, counts, (chances, stream.uniform(*chances.shape)))[1]
        return (dealt * worth).sum(1), sums(dealt[0] * squares)

    return split


def binomial(counts: Array, chance: Array, uniforms: Array) -> Array:
    """By inversion where the rarer outcome is expected seldom, and otherwise by Cornish and Fisher."""
    rare = jnp.minimum(chance, 1 - chance)
    mean, normals = counts * rare, 2**0.5 * lax.erf_inv(2 * uniforms - 1)
    drawn = mean + jnp.sqrt(mean * (1 - rare)) * normals + (1 - 2 * rare) * (normals * normals - 1) / 6
    below = term = jnp.exp(jnp.maximum(counts * jnp.log1p(-rare), -60))
    exact = jnp.zeros_like(mean)
    for count in range(_EXACT_TERMS):
        exact += uniforms > below
        term *= (counts - count) * (rare / (1 - rare)) / (count + 1)
        below += term
    drawn = jnp.clip(jnp.where(mean < _LARGEST_EXACT_MEAN, exact, jnp.floor(drawn + 0.5)), 0, counts)
    return jnp.where(chance > 0.5, counts - drawn, drawn)
