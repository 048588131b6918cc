"""Successes out of trials whose chance has a beta law. The variance is inflated by 1 + (trials − 1) ρ, with
ρ = dispersion / (1 + dispersion).
"""

from typing import Any

import numpy as np
from scipy.special import ndtr, xlog1py

from robabc_jax.models.families.beta import Beta
from robabc_jax.models.families.binomial import Binomial, Proportions
from robabc_jax.models.families.scored import digamma_gap

# Below this, the logs of gamma functions cancel, and the law is binomial anyway.
_LEAST_DISPERSION = 1e-9


class BetaBinomial(Proportions):
    name, title, extra, reciprocal = "beta_binomial", "beta-binomial", "dispersion", "precision"
    limit, noise_rows = Binomial, 7

    @property
    def _shapes(self) -> tuple[Any, Any]:
        size = 1 / self.libraries[0].maximum(self.dispersion, _LEAST_DISPERSION)
        return self.success * size, self.failure * size

    @property
    def inflation(self) -> Any:
        return (1 + self.trials * self.dispersion) / (1 + self.dispersion)

    @property
    def skew(self) -> Any:
        return self.curvature * (1 + 2 * self.trials * self.dispersion) / (1 + 2 * self.dispersion)

    @property
    def dilution(self) -> Any:
        return (self.trials - 1) / (self.inflation * (1 + self.dispersion) ** 2)

    def log_kernel(self, y: Any) -> Any:
        gammaln, (a, b) = self.libraries[1].gammaln, self._shapes
        ways = gammaln(y + a) - gammaln(a) + gammaln(self.trials - y + b) - gammaln(b)
        return ways - gammaln(self.trials + a + b) + gammaln(a + b)

    def _growth(self, shape: Any, count: Any) -> Any:
        """digamma(shape + count) − digamma(shape)."""
        return self.libraries[0].log1p(count / shape) + digamma_gap(shape) - digamma_gap(shape + count)

    def scores(self, y: Any) -> Any:
        a, b = self._shapes
        return a * self.failure * (self._growth(a, y) - self._growth(b, self.trials - y))

    def steepness(self, y: Any) -> Any:
        xp = self.libraries[0]
        return xp.maximum(self.precision, xp.abs(self.scores(y)) / 2)

    def dispersion_scores(self, y: Any) -> Any:
        """In a form that keeps its precision as the dispersion nears 0."""
        xp, (a, b), total = self.libraries[0], self._shapes, 0
        size, excess = a + b, (y - self.mean) / (self.trials + a + b)
        for share, shape, count, side in ((self.success, a, y, 1), (self.failure, b, self.trials - y, -1)):
            relative = xp.maximum(side * excess / share, -1 + 1e-7)
            total += share * (relative - xp.log1p(relative) + digamma_gap(shape + count) - digamma_gap(shape))
        return size**2 * (total + digamma_gap(size) - digamma_gap(size + self.trials))

    def _score_up_to(self, y: np.ndarray) -> np.ndarray:
        """Φ⁻¹ P(Y ≤ y), by Barndorff-Nielsen's r*, so that its cost does not grow with the trials.

        That is the chance that one beta variable exceeds another, as in a 2 × 2 table of their shapes.
        """
        (a, b), c, d = self._shapes, y + 1.0, np.maximum(self.trials - y, 1e-9)
        cells, total = np.array(np.broadcast_arrays(a, b, c, d)), a + b + c + d
        spread = 1 / np.sqrt((1 / cells).sum(0))
        move = (b * c - a * d) / total
        # The formula is 0 / 0 where the table's margins fit it exactly.
        move = np.where(np.abs(move) < 1e-4 * spread, 1e-4 * spread, move)
        relative = np.maximum(np.array([move, -move, -move, move]) / cells, -1 + 1e-15)
        root = np.sign(move) * np.sqrt(2 * (cells * relative - xlog1py(cells, relative)).sum(0))
        score = move * np.sqrt((a + c) * (b + d) / total * (1 / a + 1 / b) * (1 / c + 1 / d))
        return np.where(y < self.trials, root + np.log(score / root) / root, np.inf)

    def up_to(self, y: Any) -> Any:
        return ndtr(self._score_up_to(y))

    def above(self, y: Any) -> Any:
        return ndtr(-self._score_up_to(y))

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        low, high = np.zeros_like(scores), self.trials + np.zeros_like(scores)
        while (low < high).any():
            enough = self._score_up_to(middle := (low + high) // 2) >= scores
            low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
        return high

    @classmethod
    def prepare(cls, normals: Any) -> Any:
        return normals[0], Beta.prepare(normals[1:])

    def simulate(self, noise: Any) -> Any:
        from robabc_jax.models.families.quantiles import beta_log_odds

        logs = beta_log_odds(self.predictor, (self.success, self.failure), self.dispersion, noise[1])
        return Binomial(logs, self.trials).simulate(noise[0])

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        chances = generator.beta(*self._shapes)
        return generator.binomial(self.trials.astype(np.int64), chances).astype(float)
