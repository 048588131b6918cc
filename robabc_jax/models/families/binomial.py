"""Successes out of trials, with the logit link. The rate is the odds."""

import math
from typing import Any

import numpy as np
from scipy.special import ndtr

from robabc_jax.models.families.canonical import Canonical
from robabc_jax.models.families.counts import Counts
from robabc_jax.models.families.family import LOGIT


class Proportions(Counts):
    link, of_trials = LOGIT, True

    @property
    def success(self) -> Any:
        return self.rate / (1 + self.rate)

    @property
    def failure(self) -> Any:
        return 1 / (1 + self.rate)

    @property
    def mean(self) -> Any:
        return self.trials * self.success

    @property
    def slope(self) -> Any:
        return self.mean * self.failure

    @property
    def curvature(self) -> Any:
        return self.failure - self.success

    def log_base(self, y: Any) -> Any:
        gammaln = self.libraries[1].gammaln
        return gammaln(self.trials + 1) - gammaln(y + 1) - gammaln(self.trials - y + 1)

    @classmethod
    def empirical_link(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return np.log((y + 0.5) / (trials - y + 0.5))

    @classmethod
    def can_be_outliers(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return trials > 1

    @classmethod
    def sides(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return 1.0 * (y == trials) - (y == 0)


class Binomial(Proportions, Canonical):
    name = title = "binomial"
    latent_variance = math.pi**2 / 3  # An outcome is a threshold on a logistic error.

    def log_kernel(self, y: Any) -> Any:
        return y * self.predictor - self.trials * self.log1p_rate()

    def cumulant_change(self, shift: Any, growth: Any) -> tuple[Any, Any]:
        xp, special = self.libraries
        far = xp.logaddexp(self.predictor + shift, 0) - xp.logaddexp(self.predictor, 0)
        return self.trials * xp.log1p(special.expit(self.predictor) * growth), self.trials * far

    def up_to(self, y: Any) -> Any:
        (xp, special), rest = self.libraries, self.trials - y
        return xp.where(rest > 0, special.betainc(xp.maximum(rest, 1), y + 1, self.failure), 1)

    def above(self, y: Any) -> Any:
        (xp, special), rest = self.libraries, self.trials - y
        # The incomplete beta function has no derivative at 1.
        success = xp.minimum(self.success, 1 - xp.finfo(self.rate.dtype).eps)
        return xp.where(rest > 0, special.betainc(y + 1, xp.maximum(rest, 1), success), 0)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        from scipy import stats

        return stats.binom.ppf(ndtr(scores), self.trials, self.success)

    def simulate(self, noise: Any) -> Any:
        from robabc_jax.models.families.quantiles import binomial

        return binomial(self.trials, self.success, self.failure, noise)

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        return generator.binomial(self.trials.astype(np.int64), self.success).astype(float)

    @classmethod
    def special_case(cls, trials: Any) -> type[Counts]:
        return Bernoulli if (trials == 1).all() else cls


class Bernoulli(Binomial):
    """Single trials, whose noise is logistic."""

    @classmethod
    def prepare(cls, normals: Any) -> Any:
        from robabc_jax.models.families.quantiles import logistic

        return logistic(normals[0])

    def simulate(self, noise: Any) -> Any:
        return (self.predictor + noise > 0).astype(self.predictor.dtype)
