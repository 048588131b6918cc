"""Positive values with the log link. The variance is dispersion · μ², and the shape is 1 / dispersion."""

from typing import Any

import numpy as np
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, ndtr

from robabc_jax.models.families.family import LOG, Where
from robabc_jax.models.families.scored import Scored, digamma_gap

# Logs of the values that float32 holds, with room for sums.
LARGEST_LOG = 75.0
TINY = float(np.exp(-LARGEST_LOG))
_SMALLEST, _LARGEST = 1e-30, 1e30


class Gamma(Scored):
    name = title = "gamma"
    link, extra, reciprocal = LOG, "dispersion", "shape"
    takes_zero, smooth, noise_rows = True, True, 3

    @classmethod
    def refusal(cls, y: np.ndarray, where: Where, zeros: bool) -> str | None:
        if (bad := y < 0).any():
            return (
                f"must be positive under the gamma family, but it is negative in {where(bad)}. Correct those "
                'values, or use family="gaussian".'
            )
        if (bad := y == 0).any() and not zeros:
            return (
                f"must be positive under the gamma family, but it is 0 in {where(bad)}. If those are true "
                'zeros, add zero="~ 1" (--zero "~ 1") for a hurdle model. If they lie below a limit of '
                "detection, fit censored(log(...)) with the Gaussian family."
            )
        if (bad := (y > _LARGEST) | ((y > 0) & (y < _SMALLEST))).any():
            return (
                f"lies outside {_SMALLEST:g} to {_LARGEST:g} in {where(bad)}. Correct it, or change its unit."
            )
        return None

    @classmethod
    def empirical_link(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return np.log(np.maximum(y, TINY))

    @property
    def mean(self) -> Any:
        return self.libraries[0].exp(self.predictor)

    @property
    def variance(self) -> Any:
        return self.dispersion * self.mean**2

    def log_base(self, y: Any) -> Any:
        return -np.log(np.where(y > 0, y, 1))

    def _logs(self, y: Any) -> Any:
        """Of y / μ."""
        xp = self.libraries[0]
        return xp.minimum(xp.log(xp.maximum(y, TINY)) - self.predictor, LARGEST_LOG)

    def log_kernel(self, y: Any) -> Any:
        (xp, special), shape, logs = self.libraries, 1 / self.dispersion, self._logs(y)
        return shape * (logs - xp.expm1(logs) + xp.log(shape) - 1) - special.gammaln(shape)

    def _ratios(self, y: Any) -> Any:
        """y / μ."""
        xp = self.libraries[0]
        return xp.clip(y * xp.exp(-xp.clip(self.predictor, -LARGEST_LOG, LARGEST_LOG)), TINY, _LARGEST)

    def _held_ratios(self, y: Any, c: Any) -> Any:
        """Within Wilson and Hilferty's quantiles, or on the short side those of a small shape."""
        xp, third = self.libraries[0], self.dispersion**0.5 / 3
        low, high = (xp.maximum(1 - third**2 + side * c * third, 0) ** 3 for side in (-1, 1))
        tail = xp.exp(-(c * c + 2 * c + 1.4) * 0.4 * self.dispersion)
        return xp.clip(
            self._ratios(y), xp.maximum(low, xp.minimum(tail, 1) * (third > 0.3) / 2), high + third
        )

    def scores(self, y: Any) -> Any:
        return (self._ratios(y) - 1) / self.dispersion

    def clipped_scores(self, y: Any, c: Any) -> Any:
        return (self._held_ratios(y, c) - 1) / self.dispersion

    @property
    def precision(self) -> Any:
        return self.libraries[0].ones_like(self.predictor) / self.dispersion

    @property
    def skewness(self) -> Any:
        return 2 * self.dispersion**0.5

    def steepness(self, y: Any) -> Any:
        return (1 + self._ratios(y)) / (2 * self.dispersion)

    def _dispersion_scores(self, ratios: Any) -> Any:
        deviance = ratios - 1 - self.libraries[0].log(ratios)
        return (deviance - digamma_gap(1 / self.dispersion)) / self.dispersion**2

    def dispersion_scores(self, y: Any) -> Any:
        return self._dispersion_scores(self._ratios(y))

    def clipped_dispersion_scores(self, y: Any, c: Any) -> Any:
        return self._dispersion_scores(self._held_ratios(y, c))

    def tails(self, y: np.ndarray, shares: Any) -> tuple[np.ndarray, np.ndarray]:
        shape, ratios = 1 / self.dispersion, self._ratios(y)
        return gammainc(shape, shape * ratios), gammaincc(shape, shape * ratios)

    def deviances(self, y: np.ndarray) -> np.ndarray:
        return 2 * self.dispersion * self.dispersion_scores(y)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        shape, tail = 1 / self.dispersion, ndtr(-np.abs(scores))
        found = np.where(scores < 0, gammaincinv(shape, tail), gammainccinv(shape, tail))
        return np.clip(found * self.dispersion * self.mean, TINY, _LARGEST)

    @classmethod
    def prepare(cls, normals: Any) -> Any:
        from robabc_jax.models.families.quantiles import gamma_parts

        return gamma_parts(normals)

    def simulate(self, noise: Any) -> Any:
        from robabc_jax.models.families.quantiles import log_unit_gamma

        xp, logs = self.libraries[0], self.predictor + log_unit_gamma(self.dispersion, noise)
        return xp.exp(xp.clip(logs, -LARGEST_LOG, LARGEST_LOG))

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        return generator.gamma(1 / self.dispersion, self.mean * self.dispersion)
