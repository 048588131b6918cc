"""What the equations and the screen of a count model ask of its family, in NumPy or JAX."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.special

from robabc_jax.models.families.family import LOG, Family

# Keeps the mean or the odds of a far-out row, and their squares, within float32.
LARGEST_PREDICTOR = 40.0
# A smaller tail is not resolved, and the deviance stands in for it.
_SMALLEST_TAIL = 1e-200


@dataclass(frozen=True)
class Counts(Family):
    """The defaults are those of the log link, and of counts without an upper end."""

    rate: Any = None  # the exponential of the predictor, which a caller may know more precisely

    link = LOG
    noise_rows: ClassVar[int] = 1  # standard normals behind each count

    def __post_init__(self) -> None:
        if self.rate is None:
            xp = _libraries(self.predictor)[0]
            bounded = xp.clip(self.predictor, -LARGEST_PREDICTOR, LARGEST_PREDICTOR)
            object.__setattr__(self, "rate", xp.exp(bounded))

    @property
    def libraries(self) -> tuple[Any, Any]:
        """NumPy and SciPy's special functions, or JAX's versions of them."""
        return _libraries(self.rate)

    @abstractmethod
    def log_kernel(self, y: Any) -> Any:
        """The log probability, without the part that depends on no parameter."""

    def log_base(self, y: Any) -> Any:
        """That part."""
        return -self.libraries[1].gammaln(y + 1)

    @abstractmethod
    def up_to(self, y: Any) -> Any:
        """P(Y ≤ y), for y ≥ 0."""

    @abstractmethod
    def above(self, y: Any) -> Any:
        """P(Y > y), with a precision of its own."""

    @abstractmethod
    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The counts at probability Φ(scores). NumPy."""

    @classmethod
    def prepare(cls, normals: Any) -> Any:
        """The work on ``(noise_rows, n, lanes)`` standard normals that depends on no parameter."""
        return normals[0]

    @abstractmethod
    def simulate(self, noise: Any) -> Any:
        """Counts that rise with their means, from what ``prepare`` gives. JAX."""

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

    def dispersion_scores(self, y: Any) -> Any:
        """∂ log f / ∂dispersion, in a family that has one."""
        raise NotImplementedError

    @classmethod
    def empirical_link(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        """The link of the counts themselves, kept finite."""
        return np.log(y + 0.5)

    @classmethod
    def can_be_outliers(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return np.ones(len(y), bool)

    @classmethod
    def special_case(cls, trials: Any) -> type["Counts"]:
        """A form of the family that simulates these rows faster."""
        return cls

    @classmethod
    def refusal(cls, y: np.ndarray, where: Callable[[np.ndarray], str]) -> str | None:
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
        """The working weight: what a row tells of its predictor."""
        return self.slope / self.inflation

    @property
    def skew(self) -> Any:
        """The third cumulant over the variance."""
        return 2 * (self.inflation - 1) + self.curvature

    def secant(self, residuals: Any) -> Any:
        """The mean's slope halfway to the count. With it, a step of the linear predictor is at most 2."""
        return self.slope + self.curvature * residuals / 2

    def residuals(self, y: Any) -> Any:
        """Pearson's."""
        return (y - self.mean) * self.variance**-0.5

    def log1p_rate(self, unit: Any = 1.0) -> Any:
        """log(1 + exp(predictor) / unit), also beyond what ``rate`` can hold."""
        xp = self.libraries[0]
        return xp.log1p(self.rate / unit) + xp.maximum(self.predictor - LARGEST_PREDICTOR, 0)

    def log_masses(self, y: Any) -> Any:
        return replace(self, predictor=self.libraries[0].log(self.rate)).log_kernel(y) + self.log_base(y)

    def normal_scores(self, y: np.ndarray, shares: np.ndarray | float = 0.5) -> np.ndarray:
        """Φ⁻¹ of the probability below ``y``, with these ``shares`` of that of ``y`` itself. NumPy."""
        before = np.maximum(y - 1, 0)
        lower = (1 - shares) * np.where(y < 1, 0, self.up_to(before)) + shares * self.up_to(y)
        upper = (1 - shares) * np.where(y < 1, 1, self.above(before)) + shares * self.above(y)
        tail = np.minimum(lower, upper)
        size = -scipy.special.ndtri(np.maximum(tail, _SMALLEST_TAIL))
        if (tail < _SMALLEST_TAIL).any():
            size = np.where(
                tail < _SMALLEST_TAIL, np.sqrt(np.maximum(-2 * self.log_masses(y), size**2)), size
            )
        return np.where(lower < upper, -size, size)


def _libraries(array: Any) -> tuple[Any, Any]:
    if isinstance(array, np.ndarray):
        return np, scipy.special
    import jax.scipy.special

    return jax.numpy, jax.scipy.special
