"""Counts with a canonical link and no dispersion. Huber's ψ then has its moments in closed form."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.models.families.counts import Counts

# A variance beyond which the incomplete gamma and beta functions grow slow, and are no longer needed.
_NEARLY_NORMAL = 1e5


class PsiMoments(NamedTuple):
    """Expectations for the Pearson residual r."""

    mean: Any  # E ψ(r)
    square: Any  # E ψ(r)²
    slope: Any  # E ψ(r) r


class Canonical(Counts):
    @property
    def success(self) -> Any:
        """The chance of one trial. Poisson counts are the limit at 0."""
        return 0.0

    @abstractmethod
    def cumulant_change(self, shift: Any, growth: Any) -> tuple[Any, Any]:
        """For a ``shift`` of the predictor, whose expm1 is ``growth``: one form near 0, and one far off."""

    def log_ratios(self, y: Any, shift: Any) -> Any:
        """The change of each row's log likelihood, so that large counts do not swamp a sum."""
        xp = self.libraries[0]
        near, far = self.cumulant_change(shift, xp.expm1(xp.clip(shift, -1, 1)))
        return y * shift - xp.where(xp.abs(shift) < 1, near, far)

    def _mass_and_cdf(self, count: Any) -> tuple[Any, Any]:
        xp = self.libraries[0]
        k = xp.clip(count, 0, self.trials)
        return xp.where(count == k, xp.exp(self.log_masses(k)), 0), xp.where(count < 0, 0, 1 - self.above(k))

    def psi_moments(self, c: Any) -> PsiMoments:
        xp, _ = self.libraries
        unclipped, large = xp.isinf(c), self.variance > _NEARLY_NORMAL
        c = xp.where(unclipped, 1.0, c)
        trials = None if self.trials is None else xp.where(large, 1, self.trials)
        exact = replace(self, rate=xp.where(large, 1, self.rate), trials=trials)._exact_moments(c)
        each = zip((0, 1, 1), self._edgeworth_moments(c), exact, strict=True)
        return PsiMoments(*(xp.where(unclipped, plain, xp.where(large, a, b)) for plain, a, b in each))

    def _edgeworth_moments(self, c: Any) -> PsiMoments:
        """With an error of order 1 / variance."""
        xp, special = self.libraries
        edge, inside = c * xp.exp(-c * c / 2) / (2 * np.pi) ** 0.5, special.erf(c / 2**0.5)
        return PsiMoments(-edge * self.skewness / 3, inside - 2 * edge + c * c * (1 - inside), inside)

    def _exact_moments(self, c: Any) -> PsiMoments:
        """Summation by parts leaves only the two counts at which ψ starts to clip."""
        xp, sd = self.libraries[0], self.variance**0.5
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
