"""Poisson counts whose means have gamma noise, with the log link. The variance is μ + dispersion · μ²."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from robabc_jax.models.families.counts import Counts
from robabc_jax.models.families.poisson import Poisson
from robabc_jax.models.families.scored import LARGEST_PREDICTOR, digamma_gap

_LARGEST_RATE = math.exp(LARGEST_PREDICTOR)


class NegativeBinomial(Counts):
    name, title, extra, reciprocal = "negative_binomial", "negative binomial", "dispersion", "size"
    limit, noise_rows = Poisson, 4

    @property
    def inflation(self) -> Any:
        return 1 + self.dispersion * self.rate

    @property
    def dilution(self) -> Any:
        return self.precision

    def log_kernel(self, y: Any) -> Any:
        (xp, special), size = self.libraries, 1 / self.dispersion
        ways = special.gammaln(y + size) - special.gammaln(size)
        return ways + y * (self.predictor - xp.log(size)) - (y + size) * self.log1p_rate(size)

    def dispersion_scores(self, y: Any) -> Any:
        """In a form that keeps its precision as the dispersion nears 0."""
        xp, size = self.libraries[0], 1 / self.dispersion
        excess = (y - self.rate) / (size + self.rate)
        return size**2 * (excess - xp.log1p(excess) + digamma_gap(y + size) - digamma_gap(size))

    def up_to(self, y: Any) -> Any:
        return self.libraries[1].betainc(1 / self.dispersion, y + 1, 1 / self.inflation)

    def above(self, y: Any) -> Any:
        return self.libraries[1].betainc(y + 1, 1 / self.dispersion, self.dispersion * self.precision)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        from scipy import stats

        return stats.nbinom.ppf(ndtr(scores), 1 / self.dispersion, 1 / self.inflation)

    @classmethod
    def prepare(cls, normals: Any) -> Any:
        from robabc_jax.models.families.quantiles import gamma_parts

        return normals[0], gamma_parts(normals[1:])

    def simulate(self, noise: Any) -> Any:
        from robabc_jax.models.families.quantiles import poisson, unit_gamma

        return poisson(
            (self.rate * unit_gamma(self.dispersion, noise[1])).clip(1e-30, _LARGEST_RATE), noise[0]
        )

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        rates = generator.gamma(1 / self.dispersion, self.rate * self.dispersion)
        return generator.poisson(np.minimum(rates, _LARGEST_RATE)).astype(float)
