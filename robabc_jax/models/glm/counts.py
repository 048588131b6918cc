"""The distribution of each row's count, and the moments of Huber's ψ under it.

The same code serves NumPy arrays, for the first fit, and JAX arrays.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax import Array

from robabc_jax.models.count_quantiles import binomial, poisson

# Keeps the mean or the odds of a far-out row, and their squares, within float32.
LARGEST_PREDICTOR = 40.0
# A variance beyond which the incomplete gamma and beta functions grow slow, and are no longer needed.
_NEARLY_NORMAL = 1e5


class PsiMoments(NamedTuple):
    """Expectations for the Pearson residual r."""

    mean: Any  # E ψ(r)
    square: Any  # E ψ(r)²
    slope: Any  # E ψ(r) r


class Counts(NamedTuple):
    """Independent counts: binomial with ``trials``, negative binomial with a ``dispersion``, or Poisson."""

    rate: Any  # the exponential of the linear predictor: a Poisson mean, or binomial odds
    trials: Any
    dispersion: Any = None  # α in the variance μ + αμ². ``psi_moments`` and ``simulate`` do not take it.

    @property
    def _libraries(self) -> tuple[Any, Any]:
        return (np, scipy.special) if isinstance(self.rate, np.ndarray) else (jnp, jax.scipy.special)

    @property
    def success(self) -> Any:
        return 0.0 if self.trials is None else self.rate / (1 + self.rate)

    @property
    def failure(self) -> Any:
        return 1.0 if self.trials is None else 1 / (1 + self.rate)

    @property
    def mean(self) -> Any:
        return self.rate if self.trials is None else self.trials * self.success

    @property
    def inflation(self) -> Any:
        """The variance over that without a dispersion."""
        return 1.0 if self.dispersion is None else 1 + self.dispersion * self.rate

    @property
    def variance(self) -> Any:
        return self.mean * self.failure * self.inflation

    @property
    def skew(self) -> Any:
        """The third cumulant over the variance."""
        return 2 * self.inflation - 1 - 2 * self.success

    def secant(self, residuals: Any) -> Any:
        """The mean's slope halfway to the count. With it, a step of the linear predictor is at most 2."""
        return self.mean * self.failure + (self.failure - self.success) * residuals / 2

    def dispersion_scores(self, y: Any) -> Any:
        """∂ log f / ∂α, in a form that keeps its precision as α nears 0."""
        xp, size = self._libraries[0], 1 / self.dispersion
        excess = (y - self.rate) / (size + self.rate)
        return size**2 * (excess - xp.log1p(excess) + _digamma_gap(y + size) - _digamma_gap(size))

    def residuals(self, y: Any) -> Any:
        return (y - self.mean) * self.variance**-0.5

    def log_kernel(self, y: Any) -> Any:
        """The log probability, without the part that depends on ``y`` alone."""
        xp, _ = self._libraries
        return y * xp.log(self.rate) - (
            self.rate if self.trials is None else self.trials * xp.log1p(self.rate)
        )

    def simulate(self, z: Array) -> Array:
        """The counts at probability Φ(z)."""
        if self.trials is None:
            return poisson(self.rate, z)
        return binomial(self.trials, self.success, self.failure, z)

    def _mass_and_cdf(self, count: Any) -> tuple[Any, Any]:
        xp, special = self._libraries
        k = xp.clip(count, 0, self.trials)
        log_mass = self.log_kernel(k) - special.gammaln(k + 1)
        if self.trials is None:
            cdf = special.gammaincc(k + 1, self.rate)
        else:
            rest = self.trials - k
            log_mass += special.gammaln(self.trials + 1) - special.gammaln(rest + 1)
            # The incomplete beta function has no derivative at 0 or 1.
            success = xp.minimum(self.success, 1 - xp.finfo(self.rate.dtype).eps)
            cdf = xp.where(rest > 0, 1 - special.betainc(k + 1, xp.maximum(rest, 1), success), 1)
        return xp.where(count == k, xp.exp(log_mass), 0), xp.where(count < 0, 0, cdf)

    def psi_moments(self, c: Any) -> PsiMoments:
        xp, _ = self._libraries
        unclipped, large = xp.isinf(c), self.variance > _NEARLY_NORMAL
        c = xp.where(unclipped, 1.0, c)
        trials = None if self.trials is None else xp.where(large, 1, self.trials)
        exact = Counts(xp.where(large, 1, self.rate), trials)._exact_moments(c)
        each = zip((0, 1, 1), self._edgeworth_moments(c), exact, strict=True)
        return PsiMoments(*(xp.where(unclipped, plain, xp.where(large, a, b)) for plain, a, b in each))

    def _edgeworth_moments(self, c: Any) -> PsiMoments:
        """With an error of order 1 / variance."""
        xp, special = self._libraries
        edge, inside = c * xp.exp(-c * c / 2) / (2 * np.pi) ** 0.5, special.erf(c / 2**0.5)
        skewness = self.skew * self.variance**-0.5
        return PsiMoments(-edge * skewness / 3, inside - 2 * edge + c * c * (1 - inside), inside)

    def _exact_moments(self, c: Any) -> PsiMoments:
        """Summation by parts leaves only the two counts at which ψ starts to clip."""
        xp, sd = self._libraries[0], self.variance**0.5
        edges = xp.floor(xp.stack([self.mean - c * sd, self.mean + c * sd]))
        mass, cdf = self._mass_and_cdf(edges)
        above = (self.mean - self.success * edges) * mass / sd  # E r 1(Y > edge)
        below = cdf - mass * (1 - edges * self.success / self.mean) - self.residuals(edges) * above
        inside = below[1] - below[0]  # E r² 1(ψ does not clip)
        return PsiMoments(
            c * (1 - cdf[1] - cdf[0]) + above[0] - above[1],
            c * c * (1 - cdf[1] + cdf[0]) + inside,
            c * (above[0] + above[1]) + inside,
        )


def _digamma_gap(x: Any) -> Any:
    """log x − digamma(x), within 1.5 %."""
    return (1 + 1 / (1 + 6 * x)) / (2 * x)


def counts_at(predictor: Any, trials: Any, dispersion: Any = None) -> Counts:
    xp: Any = np if isinstance(predictor, np.ndarray) else jnp
    return Counts(xp.exp(xp.clip(predictor, -LARGEST_PREDICTOR, LARGEST_PREDICTOR)), trials, dispersion)
