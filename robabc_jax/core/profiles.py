"""Each parameter's own prior on a grid about its estimate, for quadrature on the host. NumPy."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# Steps of 0.025 about 0, which grow in proportion to the distance, out to a million.
GRID = np.sinh(np.linspace(-14.5, 14.5, 1161))


def log_sum(logs: np.ndarray) -> float:
    """log Σ exp. SciPy's checks of its argument take ten times as long, and a batch calls it often."""
    return top + float(np.log(np.exp(logs - top).sum())) if np.isfinite(top := float(logs.max())) else top


def quantiles(values: np.ndarray, log_masses: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    masses = np.exp(log_masses)
    return np.interp(levels, np.cumsum(masses) - masses / 2, values)


class Profile(NamedTuple):
    component: int  # among the values that are reported
    error: float  # the standard error of the coordinate
    gradient: np.ndarray  # (d,) of ``scores``, with respect to the position
    scores: np.ndarray  # (points,) increasing distances from the estimate, in its standard errors
    log_prior: np.ndarray  # (points,) the density of ``scores``, up to a constant

    def log_masses(self, log_likelihood: np.ndarray | float = 0.0) -> np.ndarray:
        """The log posterior probability of each point."""
        with np.errstate(divide="ignore"):
            logs = self.log_prior + log_likelihood + np.log(np.gradient(self.scores))
        return logs - log_sum(logs)

    def prior_quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """As scores. Far from the estimate a prior can slip between the points, so it is interpolated."""
        from scipy.interpolate import CubicSpline

        finite = np.isfinite(self.log_prior)
        scores, first = np.unique(self.scores[finite], return_index=True)
        fine = self
        for _ in range(3 if len(scores) > 1 else 0):
            held = np.flatnonzero(fine.log_masses() > -25)
            if len(held) > 500:
                break
            ends = fine.scores[[max(held[0] - 1, 0), min(held[-1] + 1, len(fine.scores) - 1)]]
            points = np.linspace(max(ends[0], scores[0]), min(ends[1], scores[-1]), 2000)
            fine = self._replace(
                scores=points, log_prior=CubicSpline(scores, self.log_prior[finite][first])(points)
            )
        return quantiles(fine.scores, fine.log_masses(), levels)

    def normal_approximation(self) -> tuple[float, float, bool]:
        """a and b such that exp(bt − at²/2) acts as the prior does on a standard normal likelihood.

        Last, whether that is the prior itself.
        """
        masses = np.exp(self.log_masses(-(self.scores**2) / 2))
        mean = masses @ self.scores
        variance = masses @ (self.scores - mean) ** 2
        if np.isfinite(self.log_prior).all():
            # A parabola through points near the mean, tried on points far from it.
            near = np.searchsorted(self.scores, mean + variance**0.5 * np.array([-2, 0, 2]))
            near = np.clip(near, [0, 1, 2], len(masses) - np.array([3, 2, 1]))
            far = np.unique([0, *near, len(masses) - 1])
            if len(far) == 5:
                parabola = np.polynomial.Polynomial.fit(self.scores[far], self.log_prior[far], 2).convert()
                if np.allclose(parabola(self.scores), self.log_prior, 1e-6, 1e-3) and len(parabola.coef) == 3:
                    return max(-2 * parabola.coef[2], 0.0), parabola.coef[1], True
        # With no precision at all, a slope would pull ever further as the variances grow.
        precision = max(1 / variance - 1, min(mean**2, 1) / 10)
        return precision, mean * (1 + precision), False
