"""Poisson counts, with the log link."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from robabc_jax.models.families.canonical import Canonical
from robabc_jax.models.families.scored import LARGEST_PREDICTOR


class Poisson(Canonical):
    name, title = "poisson", "Poisson"

    def log_kernel(self, y: Any) -> Any:
        return y * self.predictor - self.rate

    def cumulant_change(self, shift: Any, growth: Any) -> tuple[Any, Any]:
        xp, rate = self.libraries[0], self.libraries[0].exp(self.predictor)
        return rate * growth, xp.exp(xp.minimum(self.predictor + shift, LARGEST_PREDICTOR)) - rate

    def up_to(self, y: Any) -> Any:
        return self.libraries[1].gammaincc(y + 1, self.rate)

    def above(self, y: Any) -> Any:
        return self.libraries[1].gammainc(y + 1, self.rate)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        from scipy import stats

        # SciPy gives NaN for means of 1e11 or so, as a far covariate can produce.
        found = stats.poisson.ppf(ndtr(scores), self.rate)
        return np.where(np.isnan(found), np.round(self.rate + scores * self.rate**0.5), found)

    def simulate(self, noise: Any) -> Any:
        from robabc_jax.models.families.quantiles import poisson

        return poisson(self.rate, noise)

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        return generator.poisson(self.rate).astype(float)
