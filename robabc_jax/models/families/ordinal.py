"""Ordered levels 1, 2, …, by the cumulative logit: a logistic error about the predictor passes some cuts."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit, log_ndtr, logit

from robabc_jax.models.families.family import Link
from robabc_jax.models.families.scored import Scored, libraries_of

_END = 500.0  # stands for the infinite cuts below the first level and above the last


@dataclass(frozen=True)
class Ordinal(Scored):
    cuts: Any = None  # rising along the first axis. The others broadcast with the predictor.

    name = title = "ordinal"
    link, ordered, discrete = Link(expit, "latent {}", "probability", ""), True, True
    latent_variance = math.pi**2 / 3

    @classmethod
    def empirical_link(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        """The middle of each level's share of a logistic law, whose cuts have a mean of 0."""
        shares = np.bincount(y.astype(int)) / len(y)
        return logit(np.cumsum(shares) - shares / 2)[y.astype(int)] - logit(np.cumsum(shares)[1:-1]).mean()

    @classmethod
    def can_be_outliers(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return np.full(len(y), y.max() > 2)

    @classmethod
    def sides(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return 1.0 * (y == y.max()) - (y == y.min())

    @staticmethod
    def cuts_of(gaps: Any) -> Any:
        """With a mean of 0, from the gaps between them on the first axis."""
        xp = libraries_of(gaps)[0]
        cuts = xp.cumsum(xp.concatenate([xp.zeros((1, *gaps.shape[1:]), gaps.dtype), gaps]), 0)
        return cuts - cuts.mean(0)

    @cached_property
    def chances(self) -> Any:
        """Of each level, on a new first axis."""
        xp, special = self.libraries
        below = xp.stack([special.expit(cut - self.predictor) for cut in self.cuts])
        return xp.diff(below, axis=0, prepend=0, append=1)

    @property
    def mean(self) -> Any:
        return 1 + sum(expit(self.predictor - cut) for cut in self.cuts)

    def _ends(self, y: Any) -> tuple[Any, Any]:
        """The cuts below and above each response. All lanes have the same cuts, but draws have their own."""
        xp = self.libraries[0]
        cuts = xp.concatenate([self.cuts[:1] - _END, self.cuts, self.cuts[-1:] + _END])
        index = xp.clip(xp.round(y), 1, len(cuts) - 1).astype(np.int32)
        lower, upper = cuts[index - 1], cuts[index]
        return (lower, upper) if cuts.ndim == 1 else (lower[..., 0].T, upper[..., 0].T)

    def _beyond(self, y: Any) -> tuple[Any, Any]:
        """The probabilities of the lower and of the higher levels."""
        (lower, upper), sigmoid = self._ends(y), self.libraries[1].expit
        return sigmoid(lower - self.predictor), sigmoid(self.predictor - upper)

    def log_kernel(self, y: Any) -> Any:
        xp, (lower, upper) = self.libraries[0], self._ends(y)
        ends = xp.logaddexp(0, lower - self.predictor) + xp.logaddexp(0, self.predictor - upper)
        return xp.log(-xp.expm1(lower - upper)) - ends

    def scores(self, y: Any) -> Any:
        below, above = self._beyond(y)
        return below - above

    def _weights(self, y: Any, c: Any) -> Any:
        """Huber's, on Pólya's approximation of the least extreme normal score that gives this level."""
        xp = self.libraries[0]
        further = xp.clip(xp.maximum(*self._beyond(y)), 0.6, 1 - 1e-7)
        return xp.minimum(c * (-math.pi / 2 * xp.log(4 * further * (1 - further))) ** -0.5, 1)

    def clipped_scores(self, y: Any, c: Any) -> Any:
        return self._weights(y, c) * self.scores(y)

    @property
    def precision(self) -> Any:
        return np.maximum(1 - (self.chances**3).sum(0), 1e-12) / 3

    def information(self, y: Any) -> Any:
        return sum(each * (1 - each) for each in self._beyond(y))

    def residuals(self, y: Any) -> Any:
        return self.normal_scores(y)

    def shape_scores(self, y: Any, c: Any) -> Any:
        """Of the gaps between the cuts. A wider one moves the cuts above it up, and the others down."""
        xp, (below, above), weights = self.libraries[0], self._beyond(y), self._weights(y, c)
        found = [
            xp.where(y > level + 0.5, above - below, xp.where(y > level - 0.5, above + 1 / xp.expm1(gap), 0))
            + (below - above) * (1 - (level - 1) / len(self.cuts))
            for level, gap in enumerate(xp.diff(self.cuts), 2)
        ]
        return weights * xp.stack(found)

    def distances(self, y: np.ndarray) -> np.ndarray:
        lower, upper = self._ends(y)
        return np.abs(self.predictor - self.predictor.clip(lower, upper)) + 1

    def tails(self, y: np.ndarray, shares: Any) -> tuple[np.ndarray, np.ndarray]:
        (below, above), own = self._beyond(y), np.exp(self.log_kernel(y))
        return below + shares * own, above + (1 - shares) * own

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        return self.simulate(log_ndtr(scores) - log_ndtr(-scores))

    @classmethod
    def prepare(cls, normals: Any) -> Any:
        from robabc_jax.models.families.quantiles import logistic

        return logistic(normals[0])

    def simulate(self, noise: Any) -> Any:
        latent = self.predictor + noise
        return 1 + sum((latent > cut).astype(latent.dtype) for cut in self.cuts)

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        return self.simulate(generator.logistic(size=self.predictor.shape))
