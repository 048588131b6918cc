"""Counts, whose score is their distance from the mean over an inflation of the variance."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robabc_jax.models.families.family import LOG, Where
from robabc_jax.models.families.scored import LARGEST_PREDICTOR, Scored, libraries_of, room_for_skew


@dataclass(frozen=True)
class Counts(Scored):
    """The defaults are those of the log link, and of counts without an upper end."""

    rate: Any = None  # the exponential of the predictor, which a caller may know more precisely

    link, takes_zero, discrete = LOG, True, True

    def __post_init__(self) -> None:
        if self.rate is None:
            xp = libraries_of(self.predictor)[0]
            bounded = xp.clip(self.predictor, -LARGEST_PREDICTOR, LARGEST_PREDICTOR)
            object.__setattr__(self, "rate", xp.exp(bounded))

    @property
    def libraries(self) -> tuple[Any, Any]:
        return libraries_of(self.rate)

    def log_base(self, y: Any) -> Any:
        return -self.libraries[1].gammaln(y + 1)

    @property
    def log_zero(self) -> Any:
        return self.log_kernel(0.0)

    @abstractmethod
    def up_to(self, y: Any) -> Any:
        """P(Y ≤ y), for y ≥ 0."""

    @abstractmethod
    def above(self, y: Any) -> Any:
        """P(Y > y), with a precision of its own."""

    @property
    def mean(self) -> Any:
        return self.rate

    @property
    def slope(self) -> Any:
        """Of the mean, in the predictor."""
        return self.mean

    @property
    def curvature(self) -> Any:
        """The slope of the log of that."""
        return 1.0

    @property
    def inflation(self) -> Any:
        """The variance over that without a dispersion."""
        return 1.0

    @classmethod
    def empirical_link(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return np.log(y + 0.5)

    @classmethod
    def refusal(cls, y: np.ndarray, where: Where, zeros: bool) -> str | None:
        for bad, fault in ((y < 0, "negative"), (y != np.round(y), "fractional")):
            if bad.any():
                remedy = "For a rate, model the count and add offset(log(exposure))."
                return f"must hold counts, but it is {fault} in {where(bad)}. {remedy}"
        return None if y.any() else "is constant: every count is 0."

    @property
    def variance(self) -> Any:
        return self.slope * self.inflation

    @property
    def precision(self) -> Any:
        return self.slope / self.inflation

    @property
    def skew(self) -> Any:
        """The third cumulant over the variance."""
        return 2 * (self.inflation - 1) + self.curvature

    @property
    def skewness(self) -> Any:
        return self.skew * self.variance**-0.5

    def scores(self, y: Any) -> Any:
        return (y - self.mean) / self.inflation

    def steepness(self, y: Any) -> Any:
        """From the mean's slope halfway to the count."""
        return (self.slope + self.curvature * (y - self.mean) / 2) / self.inflation

    def residuals(self, y: Any) -> Any:
        return (y - self.mean) * self.variance**-0.5

    def held(self, y: Any, c: Any) -> Any:
        xp = self.libraries[0]
        limit, (below, above) = c * xp.sqrt(self.variance), room_for_skew(c, self.skew, xp)
        return xp.clip(y, self.mean + below - limit, self.mean + above + limit)

    def distances(self, y: np.ndarray) -> np.ndarray:
        return self.empirical_link(y, self.trials) - self.empirical_link(self.mean, self.trials)

    def log1p_rate(self, unit: Any = 1.0) -> Any:
        """log(1 + exp(predictor) / unit), also beyond what ``rate`` can hold."""
        xp = self.libraries[0]
        return xp.log1p(self.rate / unit) + xp.maximum(self.predictor - LARGEST_PREDICTOR, 0)

    def log_masses(self, y: Any) -> Any:
        return replace(self, predictor=self.libraries[0].log(self.rate)).log_kernel(y) + self.log_base(y)

    def deviances(self, y: np.ndarray) -> np.ndarray:
        return -2 * self.log_masses(y)

    def tails(self, y: np.ndarray, shares: Any) -> tuple[np.ndarray, np.ndarray]:
        before = np.maximum(y - 1, 0)
        lower = (1 - shares) * np.where(y < 1, 0, self.up_to(before)) + shares * self.up_to(y)
        return lower, (1 - shares) * np.where(y < 1, 1, self.above(before)) + shares * self.above(y)
