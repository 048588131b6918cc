"""Normal errors, where a value beyond a row's limit is recorded as that limit. The dispersion is σ²."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri_exp

from robabc_jax.models.families.scored import Scored

# In residual sds of the rough fit. A value so near its limit is at it, whatever rounding has done.
AT_A_LIMIT = 1e-4
_GOLDEN = (5**0.5 - 1) / 2
# In sds. Beyond the first, float32 loses a tail. A limit further out than the second says nothing about σ.
_LAST_TAIL, _FURTHEST_LIMIT = 8.0, 4.0


@dataclass(frozen=True)
class Censored(Scored):
    """Its mean and its draws are those of the values before they are censored."""

    limits: Any = None  # the lower and the upper ones

    name, title, extra, censored = "gaussian", "censored Gaussian", "var(residual)", True

    @classmethod
    def empirical_link(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return y

    @property
    def mean(self) -> Any:
        return self.predictor

    def _standard(self, y: Any) -> tuple[Any, Any]:
        """The residuals in sds; and −1 or 1 for a value that is censored on the left or on the right."""
        xp, (lower, upper) = self.libraries[0], self.limits
        sides = xp.where(y <= lower + AT_A_LIMIT, -1, xp.where(y >= upper - AT_A_LIMIT, 1, 0))
        return (y - self.predictor) * self.dispersion**-0.5, sides.astype(self.predictor.dtype)

    def _expected(self, z: Any, sides: Any) -> Any:
        """The mean of a row's error, given its record."""
        (xp, special), depth = self.libraries, sides * z
        near = xp.clip(depth, -_LAST_TAIL, _LAST_TAIL)
        hazard = (2 / math.pi) ** 0.5 * xp.exp(-near * near / 2) / special.erfc(near * 0.5**0.5)
        return xp.where(sides == 0, z, sides * (hazard + xp.maximum(depth - _LAST_TAIL, 0)))

    def log_kernel(self, y: Any) -> Any:
        (xp, special), (z, sides) = self.libraries, self._standard(y)
        return xp.where(sides == 0, -(z * z + xp.log(self.dispersion)) / 2, special.log_ndtr(-sides * z))

    def scores(self, y: Any) -> Any:
        return self._expected(*self._standard(y)) * self.dispersion**-0.5

    def clipped_scores(self, y: Any, c: Any) -> Any:
        # A censored row's mean error lies about a third of an sd beyond a limit that is far out.
        z, sides = self._standard(y)
        reach = c + self.libraries[0].abs(sides) / 3
        return self._expected(z, sides).clip(-reach, reach) * self.dispersion**-0.5

    def information(self, y: Any) -> Any:
        xp, (z, sides) = self.libraries[0], self._standard(y)
        expected = self._expected(z, sides)
        return xp.where(sides == 0, 1, xp.clip(expected * (expected - z), 0, 1)) / self.dispersion

    @property
    def precision(self) -> Any:
        total = 1.0
        for side, limit in zip((-1, 1), self.limits, strict=True):
            depth = (side * (limit - self.predictor) * self.dispersion**-0.5).clip(-_LAST_TAIL, _LAST_TAIL)
            hazard = self._expected(depth, 1)
            total -= ndtr(-depth) * (1 - hazard * (hazard - depth))
        return np.maximum(total, 1e-9) / self.dispersion

    def residuals(self, y: Any) -> Any:
        return self._expected(*self._standard(y))

    def dispersion_scores(self, y: Any) -> Any:
        return self.clipped_dispersion_scores(y, np.where(self._standard(y)[1], _FURTHEST_LIMIT, np.inf))

    def clipped_dispersion_scores(self, y: Any, c: Any) -> Any:
        xp, (z, sides) = self.libraries[0], self._standard(y)
        z = xp.where(sides == 0, xp.clip(z, -c, c), sides * xp.minimum(sides * z, c))
        return (z * self._expected(z, sides) - (sides == 0)) / (2 * self.dispersion)

    def distances(self, y: np.ndarray) -> np.ndarray:
        return self.normal_scores(y) * self.dispersion**0.5

    def normal_scores(self, y: np.ndarray, shares: np.ndarray | float = 0.5) -> np.ndarray:
        z, sides = self._standard(y)
        beyond = ndtri_exp(log_ndtr(-sides * z) + np.log(np.where(sides < 0, shares, 1 - shares)))
        return np.where(sides == 0, z, -sides * beyond)

    def tails(self, y: np.ndarray, shares: Any) -> tuple[np.ndarray, np.ndarray]:
        scores = self.normal_scores(y, shares)
        return ndtr(scores), ndtr(-scores)

    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        return self.simulate(scores)

    def simulate(self, noise: Any) -> Any:
        return self.libraries[0].clip(self.predictor + self.dispersion**0.5 * noise, *self.limits)

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        return generator.normal(self.predictor, np.sqrt(self.dispersion))


def limits_of(y: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """``(n, 2)``: where each row would have been censored. Only a censored row tells its own limit.

    The others get quantiles of the limits' law, as Kaplan and Meier estimate it, beyond their values. The
    likelihood does not depend on them: they only make simulated data about as informative as the real ones.
    """
    return np.column_stack([-_upper_limits(-y, sides < 0), _upper_limits(y, sides > 0)])


def _upper_limits(y: np.ndarray, censored: np.ndarray) -> np.ndarray:
    # Among ties the censored rows come first, as a value that was seen lies below its limit.
    order, count = np.lexsort([~censored, y]), len(y)
    hazards = -np.log1p(-censored[order].astype(float) / (np.arange(count, 0, -1) + 1e-9))
    passed, shares = np.cumsum(hazards), (np.arange(count) * _GOLDEN + 0.5) % 1
    limits = np.empty(count)
    limits[order] = np.append(y[order], np.inf)[np.searchsorted(passed, passed - np.log(shares), "right")]
    return np.where(censored, y, limits)
