"""The Gibbs steps of the mixture: each unit's component, and the components' shares.

Scores are ``(units, k, lanes)``. Densities and shares have the components on a leading axis, and are float32.
"""

from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import pytree, static
from robabc_jax.core.linalg import column_sums
from robabc_jax.jit.streams import Stream
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.screen.mixture import DIRICHLET, FLAT, FLOORS, FURTHEST, SCALES, polynomials

_LEAST_SHARE = 1e-7
# From so many units on, ``rebalance`` works on a histogram, and makes a step for every so many of them.
_MANY, _UNITS_A_STEP, _MOST_STEPS = 2000, 500, 128
_BINS, _BIN_WIDTH, _LEAST_RATIO = 64, 0.125, 0.01  # The bins are in clean sds.
_BRISK_STEPS = 6
# Components that explain the same units about equally well.
_NEIGHBOURS = ((1, 2), (2, 3), (1, 5), (1, 6))


class Allocation(NamedTuple):
    shares: Any  # (components, lanes)
    labels: Any  # (units, lanes)


def densities(scores: Array) -> Array:
    """``(components, units, lanes)``, without the normal's constant."""
    near = jnp.clip(scores, -FURTHEST, FURTHEST).astype(np.float32)
    constant, linear, square = polynomials(scores.shape[1]).T[..., None, None]
    logs = constant + linear * near[:, 0] + square * (near * near).sum(1)
    return jnp.exp(jnp.maximum(logs, FLOORS[:, None, None]))


def sums(values: Array) -> Array:
    """Over the units, which come first."""
    flat = values.reshape(len(values), -1)
    return column_sums(flat if flat.dtype.kind == "f" else flat.astype(np.float32)).reshape(values.shape[1:])


@pytree
class Units:
    """The rows, or the levels of one grouping. Arrays are ``(units, 1)``."""

    odds: Any  # multiplies each unit's odds of being an outlier
    certain: Any  # marks those that are always in the flat component
    present: Any  # marks those that are no padding
    most: Any  # outliers at once
    steps: int = static()  # of ``rebalance``
    binned: bool = static()

    @classmethod
    def of(cls, odds: np.ndarray, most: int, size: int) -> "Units":
        """Infinite ``odds`` make a unit certain. It is padded to ``size``."""
        count, certain = len(odds), np.isinf(odds)
        arrays = np.where(certain, 1, odds).astype(np.float32), certain, np.ones(count, bool)
        steps = min(1 << (count // _UNITS_A_STEP).bit_length(), _MOST_STEPS) * (count >= _MANY)
        own, certain, present = (padded(each, size)[:, None] for each in arrays)
        return cls(own, certain, present, np.int32(most), steps, count >= _MANY)

    def closed(self) -> "Units":
        return replace(self, odds=0 * self.odds, certain=np.zeros_like(self.certain))

    def brisk(self) -> "Units":
        return replace(self, steps=max(self.steps, _BRISK_STEPS))

    @property
    def open(self) -> Array:
        """Whether any unit can be an outlier."""
        return self.odds.max() > 0

    def clean(self, allocation: Allocation) -> Array:
        return (allocation.labels == 0) & self.present

    def parts(self, shares: Array, found: Array) -> tuple[Array, Array]:
        """The clean and the outlying part of the mixture's density, from ``densities``."""
        clean, first, *rest = jnp.unstack(found * shares[:, None])
        return clean, sum(rest, first) * self.odds

    def log_density(self, shares: Array, found: Array) -> Array:
        """Of each unit."""
        return jnp.log(jnp.maximum(jnp.add(*self.parts(shares, found)), np.finfo(np.float32).tiny))

    def draw(self, shares: Array, scores: Array, found: Array, stream: Stream) -> tuple[Allocation, Array]:
        """The labels given the scores' densities, then the shares; and each unit's chance of an outlier's."""
        clean, *outlying = jnp.unstack(found * shares[:, None])
        reach = list(accumulate(outlying))
        total = clean + reach[-1] * self.odds
        mark = jnp.where(self.odds > 0, stream.uniform(*total.shape) * total / self.odds, np.inf)
        labels = jnp.zeros(total.shape, np.int32)
        for label in range(FLAT, 0, -1):
            labels = lax.select(mark < reach[label - 1], jnp.full_like(labels, label), labels)
        labels = self._uncrowded(labels, scores)
        counts = sums(
            (labels[:, None] == np.arange(FLAT + 1, dtype=np.int32)[:, None]) & self.present[..., None]
        )
        gammas = stream.gamma(counts + DIRICHLET[:, None].astype(np.float32))
        drawn = jnp.where(self.open, jnp.maximum(gammas / sums(gammas), _LEAST_SHARE), shares)
        chances = jnp.where(self.odds > 0, reach[-1] * self.odds / total, 0)
        return Allocation(drawn, jnp.where(self.certain, FLAT, labels)), jnp.where(self.certain, 1, chances)

    def _uncrowded(self, labels: Array, scores: Array) -> Array:
        """A lane with too many outliers keeps those that are least like clean values."""
        crowded = sums(labels > 0) > self.most

        def thinned() -> Array:
            sizes = -(scores * scores).sum(1) * self.present
            edge = lax.dynamic_index_in_dim(lax.sort(sizes, 0), self.most)
            return jnp.where(crowded & (sizes >= edge), 0, labels)

        return lax.cond(crowded.any(), thinned, lambda: labels)

    def exchanged(self, shares: Array, found: Array, stream: Stream) -> Array:
        """Neighbouring components trade their shares, with the labels summed out. Those must be drawn next.

        A component without units has next to no share, so single labels hardly ever move into it.
        """
        total, own = jnp.add(*self.parts(shares, found)), list(jnp.unstack(shares))
        thresholds = jnp.log(stream.uniform(len(_NEIGHBOURS), shares.shape[1]))
        for (a, b), threshold in zip(_NEIGHBOURS, jnp.unstack(thresholds), strict=True):
            change = (own[b] - own[a]) * (found[a] - found[b]) * self.odds
            ratios = jnp.where(self.odds > 0, jnp.maximum(1 + change / total, 1e-30), 1)
            taken = sums(jnp.log(ratios)) > threshold
            total = jnp.where(taken, total * ratios, total)
            own[a], own[b] = jnp.where(taken, own[b], own[a]), jnp.where(taken, own[a], own[b])
        return jnp.stack(own)

    def rebalance(self, allocation: Allocation, scores: Array, stream: Stream) -> tuple[Array, Array]:
        """The shares with the mildest component's drawn again, and the factor on the clean variance.

        Those two make up for each other, so each sweep would move them very little. Here they take several
        cheap Gibbs steps among the units of these two components. The labels must be drawn next.
        """
        size, shares, seed = scores.shape[1], allocation.shares, stream.seed()
        counts = ((allocation.labels <= 1) & self.present).astype(np.float32)
        squares = jnp.minimum((scores * scores).sum(1), FURTHEST).astype(np.float32)
        odds = self.odds
        if self.binned:
            counts, squares, odds = _histogram(counts, squares, odds)
        units, odds = sums(counts), odds * float(SCALES[1]) ** -size

        def step(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (relative, ratio), own = carry, Stream(seed, index)
            exponent = jnp.minimum(squares * ((1 - float(SCALES[1]) ** -2) / 2 / ratio), 80)
            chance = 1 / (1 + relative * odds * jnp.exp(exponent))
            if self.binned:
                clean = _binomial(counts, chance, own.normal(*counts.shape))
            else:
                clean = jnp.where(own.uniform(*counts.shape) < chance, counts, 0)
            kept = sums(clean)
            shapes = (
                size * jnp.maximum(kept, 1) / 2,
                kept + float(DIRICHLET[0]),
                units - kept + float(DIRICHLET[1]),
            )
            freedom, usual, mild = jnp.unstack(own.gamma(jnp.stack(shapes)))
            # The clean units are the majority.
            return jnp.minimum(mild / usual, 1), jnp.maximum(
                sums(clean * squares) / 2 / freedom, _LEAST_RATIO
            )

        relative, ratio = lax.fori_loop(0, self.steps, step, (shares[1] / shares[0], jnp.ones_like(units)))
        usual = (shares[0] + shares[1]) / (1 + relative)
        both = jnp.maximum(jnp.stack([usual, usual * relative]), _LEAST_SHARE)
        return jnp.where(self.open, jnp.concatenate([both, shares[2:]]), shares), jnp.where(
            self.open, ratio, 1
        )


def _histogram(counts: Array, squares: Array, odds: Array) -> tuple[Array, Array, Array]:
    """``(bins, lanes)``: the count in each bin, and the means of the other two."""
    lanes = counts.shape[1]
    bins = jnp.minimum(jnp.sqrt(squares) / _BIN_WIDTH, _BINS - 1).astype(np.int32)
    cells = (bins * lanes + np.arange(lanes, dtype=np.int32)).ravel()
    counts, squares, odds = (
        jax.ops.segment_sum((counts * each).astype(float).ravel(), cells, _BINS * lanes)
        .astype(np.float32)
        .reshape(_BINS, lanes)
        for each in (1, squares, odds)
    )
    return counts, squares / jnp.maximum(counts, 1), odds / jnp.maximum(counts, 1)


def _binomial(counts: Array, chance: Array, normals: Array) -> Array:
    """By Cornish and Fisher's expansion. Only sums over many bins are used."""
    mean = counts * chance
    variance = mean * (1 - chance)
    skew = (1 - 2 * chance) * (normals * normals - 1) / 6 * jnp.minimum(variance, 1)
    return jnp.clip(jnp.floor(mean + jnp.sqrt(variance) * normals + skew + 0.5), 0, counts)
