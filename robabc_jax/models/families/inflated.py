"""Extra zeros: with a chance of their own, on the logit scale, they take the place of another law's values.

If that law has no zeros itself, this is a hurdle model.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from robabc_jax.models.families.scored import Scored


@dataclass(frozen=True)
class Inflated(Scored):
    """An extra zero is no outlier, so normal scores and what replaces an outlier are those of ``base``."""

    base: Any = None
    log_odds: Any = None  # of an extra zero

    @classmethod
    def of(cls, base: Scored, log_odds: Any) -> "Inflated":
        return cls(base.predictor, base.trials, base.dispersion, base, log_odds)

    @classmethod
    def empirical_link(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        raise NotImplementedError  # The family of ``base`` has it.

    @property
    def plain(self) -> Any:
        return self.base

    @property
    def _usual(self) -> Any:
        return self.libraries[1].expit(-self.log_odds)

    @property
    def mean(self) -> Any:
        return self._usual * self.base.mean

    @property
    def variance(self) -> Any:
        return self._usual * (self.base.variance + (1 - self._usual) * self.base.mean**2)

    def scores_with_zeros(self, y: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """As ``normal_scores``, under the whole law. NumPy."""
        own, usual = self.base.normal_scores(y, shares), np.log(self._usual)
        positive = -ndtri_exp(usual + log_ndtr(-own))
        return np.where(y > 0, positive, ndtri_exp(self.log_zero + np.log(shares)))

    def presence(self, y: Any) -> Any:
        xp, special = self.libraries
        return xp.where(y > 0, 1, special.expit(self.base.log_zero - self.log_odds))

    @property
    def log_zero(self) -> Any:
        xp = self.libraries[0]
        return xp.logaddexp(self.log_odds, self.base.log_zero) - xp.logaddexp(self.log_odds, 0)

    def log_kernel(self, y: Any) -> Any:
        xp = self.libraries[0]
        return xp.where(y > 0, self.base.log_kernel(y) - xp.logaddexp(self.log_odds, 0), self.log_zero)

    def scores(self, y: Any) -> Any:
        return self.presence(y) * self.base.scores(y)

    def clipped_scores(self, y: Any, c: Any) -> Any:
        return self.presence(y) * self.base.clipped_scores(y, c)

    @property
    def precision(self) -> Any:
        zeros = np.zeros_like(self.predictor)
        lost = np.exp(self.base.log_zero) * (1 - self.presence(zeros)) * self.base.scores(zeros) ** 2
        return self._usual * np.maximum(self.base.precision - lost, 0.05 * self.base.precision)

    def information(self, y: Any) -> Any:
        present = self.presence(y)
        return present * np.maximum(self.base.information(y) - (1 - present) * self.base.scores(y) ** 2, 0)

    def steepness(self, y: Any) -> Any:
        return self.presence(y) * self.base.steepness(y) + 1e-9

    def residuals(self, y: Any) -> Any:
        return self.presence(y) * self.base.residuals(y)

    @property
    def skewness(self) -> Any:
        return self.base.skewness

    def dispersion_scores(self, y: Any) -> Any:
        return self.presence(y) * self.base.dispersion_scores(y)

    def clipped_dispersion_scores(self, y: Any, c: Any) -> Any:
        return self.presence(y) * self.base.clipped_dispersion_scores(y, c)

    @property
    def dilution(self) -> Any:
        return self.base.dilution

    def shape_scores(self, y: Any, c: Any) -> Any:
        """Of the log odds."""
        return (self._usual - self.presence(y))[None]

    def log_base(self, y: Any) -> Any:
        return self.base.log_base(y)

    def distances(self, y: np.ndarray) -> np.ndarray:
        return self.base.distances(y)

    def tails(self, y: np.ndarray, shares: Any) -> tuple[np.ndarray, np.ndarray]:
        return self.base.tails(y, shares)

    def normal_scores(self, y: np.ndarray, shares: np.ndarray | float = 0.5) -> np.ndarray:
        return np.where(self.presence(y) > 0.01, self.base.normal_scores(y, shares), 0)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        return self.base.at_scores(scores)

    def simulate(self, noise: Any) -> Any:
        """``noise`` is a logistic variable, and then what ``base`` takes."""
        return self.libraries[0].where(noise[0] < self.log_odds, 0, self.base.simulate(noise[1]))

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        values = self.base.draw(generator)
        return np.where(generator.random(values.shape) < self._usual, values, 0)
