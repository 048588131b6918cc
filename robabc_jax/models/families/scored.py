"""What the simulated equations and their screen ask of a family, in NumPy or JAX.

The statistic is made of scores. Any function of the data gives a valid posterior, so a score or a precision
may be approximate, at some cost in efficiency. ``log_kernel`` and ``simulate`` must be right.
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy.special

from robabc_jax.models.families.family import Family

# Keeps the mean or the odds of a far-out row, and their squares, within float32.
LARGEST_PREDICTOR = 40.0
# A smaller tail is not resolved, and the deviance stands in for it.
_SMALLEST_TAIL = 1e-200


@dataclass(frozen=True)
class Scored(Family):
    """A response ``y`` is as ``encoded`` gives it, and ``c`` is where to clip, in sds."""

    noise_rows: ClassVar[int] = 1  # standard normals behind each response
    smooth: ClassVar[bool] = False  # whether a simulated response is continuous in the parameters

    @property
    def libraries(self) -> tuple[Any, Any]:
        """NumPy and SciPy's special functions, or JAX's versions of them."""
        return libraries_of(self.predictor)

    @classmethod
    def encoded(cls, y: np.ndarray) -> np.ndarray:
        """In a form whose extremes float32 resolves. A 0 stays 0."""
        return y

    @classmethod
    @abstractmethod
    def empirical_link(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        """The link of the responses themselves, kept finite."""

    @classmethod
    def can_be_outliers(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        return np.ones(len(y), bool)

    @classmethod
    def sides(cls, y: np.ndarray, trials: Any) -> np.ndarray:
        """−1 or 1 where a row is the likelier, the further its predictor goes that way; otherwise 0."""
        return -1.0 * (y == 0)

    @classmethod
    def special_case(cls, trials: Any) -> Any:
        """A form of the family that simulates these rows faster."""
        return cls

    @classmethod
    def prepare(cls, normals: Any) -> Any:
        """The work on ``(noise_rows, n, lanes)`` standard normals that depends on no parameter."""
        return normals[0]

    @abstractmethod
    def simulate(self, noise: Any) -> Any:
        """Responses that rise with their predictors, from what ``prepare`` gives. JAX."""

    @abstractmethod
    def log_kernel(self, y: Any) -> Any:
        """The log likelihood, without the part that depends on no parameter."""

    def log_base(self, y: Any) -> Any:
        """That part, for the density of the response as the user has it."""
        return 0.0

    def log_masses(self, y: Any) -> Any:
        """The log probability, or the log density."""
        return self.log_kernel(y) + self.log_base(y)

    @property
    def log_zero(self) -> Any:
        """The log probability of a 0."""
        return -np.inf

    @abstractmethod
    def scores(self, y: Any) -> Any:
        """∂ log f / ∂predictor."""

    @property
    @abstractmethod
    def precision(self) -> Any:
        """The working weight: the variance of the scores."""

    def information(self, y: Any) -> Any:
        """What a row with this response tells of its predictor."""
        return self.precision

    def steepness(self, y: Any) -> Any:
        """What Newton's step divides the scores by. With it, a step of the predictor is at most 2."""
        xp = self.libraries[0]
        return xp.maximum(self.information(y), xp.abs(self.scores(y)) / 2)

    def residuals(self, y: Any) -> Any:
        """Pearson's: the scores over their sd."""
        return self.scores(y) * self.precision**-0.5

    @property
    def skewness(self) -> Any:
        """Of those."""
        return 0.0

    def held(self, y: Any, c: Any) -> Any:
        """Responses that are pulled in to about the quantiles Φ(±c)."""
        raise NotImplementedError

    def clipped_scores(self, y: Any, c: Any) -> Any:
        return self.scores(self.held(y, c))

    def dispersion_scores(self, y: Any) -> Any:
        """∂ log f / ∂dispersion, in a family that has one."""
        raise NotImplementedError

    def clipped_dispersion_scores(self, y: Any, c: Any) -> Any:
        return self.dispersion_scores(self.held(y, c))

    @property
    def dilution(self) -> Any:
        """−∂ log precision / ∂dispersion."""
        return np.ones_like(self.predictor) / self.dispersion

    def shape_scores(self, y: Any, c: Any) -> Any:
        """Bounded scores of any further parameters, on a new first axis."""
        raise NotImplementedError

    def distances(self, y: np.ndarray) -> np.ndarray:
        """From the fit, on the link's scale."""
        return self.empirical_link(y, self.trials) - self.predictor

    @property
    def plain(self) -> Any:
        """The law without extra zeros."""
        return self

    def presence(self, y: Any) -> Any:
        """The probability that a response came from that law."""
        return 1.0

    @abstractmethod
    def tails(self, y: np.ndarray, shares: Any) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities below and above ``y``. These ``shares`` of its own count as below. NumPy."""

    def deviances(self, y: np.ndarray) -> np.ndarray:
        """Roughly, the squares of normal scores that are too large for ``tails``."""
        return self.residuals(y) ** 2

    def normal_scores(self, y: np.ndarray, shares: np.ndarray | float = 0.5) -> np.ndarray:
        """Φ⁻¹ of the probability below."""
        lower, upper = self.tails(y, shares)
        tail = np.minimum(lower, upper)
        size = -scipy.special.ndtri(np.maximum(tail, _SMALLEST_TAIL))
        if (tail < _SMALLEST_TAIL).any():
            size = np.where(tail < _SMALLEST_TAIL, np.sqrt(np.maximum(self.deviances(y), size**2)), size)
        return np.where(lower < upper, -size, size)

    @abstractmethod
    def at_scores(self, scores: np.ndarray) -> np.ndarray:
        """The responses at probability Φ(scores). NumPy."""


def libraries_of(array: Any) -> tuple[Any, Any]:
    if isinstance(array, np.ndarray):
        return np, scipy.special
    import jax.scipy.special

    return jax.numpy, jax.scipy.special


def digamma_gap(x: Any) -> Any:
    """log x − digamma(x), within 1.5 %."""
    return (1 + 1 / (1 + 6 * x)) / (2 * x)


def room_for_skew(c: Any, skew: Any, xp: Any) -> tuple[Any, Any]:
    """How much further than c sds a normal's ±c lie, on the long side, by Cornish and Fisher's expansion.

    ``skew`` is the third cumulant over the variance.
    """
    shift = skew * xp.maximum(c * c - 1, 0) / 6
    return xp.minimum(shift, 0), xp.maximum(shift, 0)
