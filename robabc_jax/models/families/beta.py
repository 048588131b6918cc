"""Proportions strictly between 0 and 1, with the logit link. The two shapes add up to 1 / dispersion.

The equations see their odds, which float32 resolves near 1 too.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import betainc, betaincinv, expit, ndtr

from robabc_jax.models.families.family import Link, Where
from robabc_jax.models.families.gamma import LARGEST_LOG, TINY
from robabc_jax.models.families.scored import LARGEST_PREDICTOR, Scored, digamma_gap, room_for_skew


class Beta(Scored):
    name = title = "beta"
    link, extra, reciprocal = Link(expit, "log odds of {}", "{}", "odds ratio"), "dispersion", "precision"
    takes_zero, smooth, noise_rows = True, True, 6

    @classmethod
    def refusal(cls, y: np.ndarray, where: Where, zeros: bool) -> str | None:
        need, counted = "must lie between 0 and 1 under the beta family, but", "successes / trials"
        if (bad := (y < 0) | (y > 1)).any():
            return f"{need} it lies outside in {where(bad)}. Correct those, or divide a percentage by 100."
        if (bad := y == 1).any():
            return (
                f'{need} it is 1 in {where(bad)}. If it counts {counted}, write that, with family="beta_'
                'binomial". Otherwise model I(1 - y) with zero="~ 1", or move those values just inside.'
            )
        if (bad := y == 0).any() and not zeros:
            return (
                f'{need} it is 0 in {where(bad)}. Add zero="~ 1" (--zero "~ 1") to give the zeros a '
                f'probability of their own. If it counts {counted}, write that, with family="beta_binomial".'
            )
        return None

    @classmethod
    def encoded(cls, y: np.ndarray) -> np.ndarray:
        return np.where(y > 0, np.maximum(y / (1 - y), TINY), 0)

    @classmethod
    def empirical_link(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return np.log(np.maximum(y, TINY))

    @cached_property
    def _shares(self) -> tuple[Any, Any]:
        xp = self.libraries[0]
        odds = xp.exp(xp.clip(self.predictor, -LARGEST_PREDICTOR / 2, LARGEST_PREDICTOR / 2))
        return odds / (1 + odds), 1 / (1 + odds)

    @property
    def mean(self) -> Any:
        return self._shares[0]

    @property
    def variance(self) -> Any:
        return self._shares[0] * self._shares[1] * self.dispersion / (1 + self.dispersion)

    def log_base(self, y: Any) -> Any:
        return 2 * np.log1p(y) - np.log(np.where(y > 0, y, 1))

    @property
    def _shapes(self) -> tuple[Any, Any]:
        return self._shares[0] / self.dispersion, self._shares[1] / self.dispersion

    @cached_property
    def _moments(self) -> tuple[Any, Any, Any]:
        """Of the log odds less the predictor: the mean, the variance, and the third cumulant."""
        a, b = self._shapes
        variance = sum(1 / each**2 + 1 / (each + 0.55) for each in (a, b))
        third = 2 / b**3 + 1 / (b + 0.55) ** 2 - 2 / a**3 - 1 / (a + 0.55) ** 2
        return digamma_gap(b) - digamma_gap(a), variance, third

    def _logs(self, y: Any, c: Any = None) -> Any:
        """The log odds less the predictor, held within about c sds."""
        xp = self.libraries[0]
        logs = xp.log(xp.maximum(y, TINY)) - self.predictor
        if c is None:
            return logs
        mean, variance, third = self._moments
        limit, (below, above) = c * xp.sqrt(variance), room_for_skew(c, third / variance, xp)
        return xp.clip(logs, mean + below - limit, mean + above + limit)

    def log_kernel(self, y: Any) -> Any:
        (xp, special), (a, b) = self.libraries, self._shapes
        ways = special.gammaln(1 / self.dispersion) - special.gammaln(a) - special.gammaln(b)
        return ways + a * xp.log(xp.maximum(y, TINY)) - xp.log1p(y) / self.dispersion

    @property
    def _gain(self) -> Any:
        return self._shares[0] * self._shares[1] / self.dispersion

    def scores(self, y: Any) -> Any:
        return self.clipped_scores(y, None)

    def clipped_scores(self, y: Any, c: Any) -> Any:
        return self._gain * (self._logs(y, c) - self._moments[0])

    @property
    def precision(self) -> Any:
        return self._gain**2 * self._moments[1]

    @property
    def skewness(self) -> Any:
        return self._moments[2] / self._moments[1] ** 1.5

    def dispersion_scores(self, y: Any) -> Any:
        return self.clipped_dispersion_scores(y, None)

    def clipped_dispersion_scores(self, y: Any, c: Any) -> Any:
        xp, (share, rest), (a, b), logs = self.libraries[0], self._shares, self._shapes, self._logs(y, c)
        # Kullback and Leibler's divergence, from the rarer side, where nothing cancels.
        rare, logs = xp.minimum(share, rest), xp.where(share < rest, logs, -logs)
        divergence = xp.log1p(rare * xp.expm1(xp.minimum(logs, LARGEST_LOG))) - rare * logs
        expected = share * digamma_gap(a) + rest * digamma_gap(b) - digamma_gap(a + b)
        return (divergence - expected) / self.dispersion**2

    @property
    def dilution(self) -> Any:
        return np.ones_like(self.predictor) / (self.dispersion * (1 + self.dispersion))

    def tails(self, y: np.ndarray, shares: Any) -> tuple[np.ndarray, np.ndarray]:
        (a, b), y = self._shapes, np.maximum(y, 0)
        return betainc(a, b, y / (1 + y)), betainc(b, a, 1 / (1 + y))

    def deviances(self, y: np.ndarray) -> np.ndarray:
        return 2 * self.dispersion * self.dispersion_scores(y)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        (a, b), below, above = self._shapes, ndtr(scores), ndtr(-scores)
        return np.maximum(betaincinv(a, b, below), TINY) / np.maximum(betaincinv(b, a, above), TINY)

    @classmethod
    def prepare(cls, normals: Any) -> Any:
        from robabc_jax.models.families.quantiles import gamma_parts

        return gamma_parts(normals[:3]), gamma_parts(normals[3:])

    def simulate(self, noise: Any) -> Any:
        from robabc_jax.models.families.quantiles import beta_log_odds

        xp, logs = self.libraries[0], beta_log_odds(self.predictor, self._shares, self.dispersion, noise)
        return xp.exp(xp.clip(logs, -LARGEST_LOG, LARGEST_LOG))

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        return generator.beta(*self._shapes)
