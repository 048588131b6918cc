"""The Gibbs steps of the mixture: each unit's component, and the components' shares.

Scores are ``(units, k, lanes)``. Densities and shares have the components on a leading axis, and are float32.
"""

from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import pytree, static
from robabc_jax.jit.streams import Stream
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.screen.balancing import balanced, sums, worth_of
from robabc_jax.models.screen.mixture import DIRICHLET, FLAT, FLOORS, FURTHEST, polynomials

_LEAST_SHARE = 1e-7
# From so many units on, ``rebalance`` works on a histogram, and makes a step for every so many of them.
_MANY, _UNITS_A_STEP, _MOST_STEPS = 2000, 1000, 1024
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
        worth = jnp.where(labels > 0, worth_of(self.odds), 1) * self.present
        counts = sums((labels[:, None] == np.arange(FLAT + 1, dtype=np.int32)[:, None]) * worth[:, None])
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
        """The shares drawn again, and the factor on the clean variance. The labels must be drawn next."""
        labels = jnp.where(self.present, allocation.labels, -1)
        shares, ratio = balanced(
            allocation.shares, labels, scores, self.odds, self.steps, self.binned, stream
        )
        shares = jnp.where(self.open, jnp.maximum(shares, _LEAST_SHARE), allocation.shares)
        return shares, jnp.where(self.open, ratio, 1)
