"""The screen's draws of residual variances that differ between rows. NumPy, with lanes first."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from robabc_jax.models.linear.structure import sum_by


@dataclass(frozen=True)
class UnequalScales:
    index: np.ndarray  # (n,) the level of each row
    columns: np.ndarray  # (n, k), orthonormal and centred within the levels
    # The rough fit's σ counts as one row of every level. A small one could otherwise shrink onto two rows.
    sigma: float

    def draw(
        self, squares: np.ndarray, kept: np.ndarray, sigma: np.ndarray, generator: Generator
    ) -> np.ndarray:
        """The new variances over the present ones, ``(lanes, n)``, from the kept rows' squared scores."""
        counts, logs = np.bincount(self.index), np.zeros(kept.shape)
        if size := self.columns.shape[1]:  # A Metropolis step of the slopes, under a flat prior.
            steps = generator.standard_normal((len(kept), size)) * 2.4 * (2 / size / len(self.index)) ** 0.5
            logs = steps @ self.columns.T
            log_ratio = (squares * -np.expm1(-logs) - kept * logs).sum(1) / 2
            logs *= (log_ratio > -generator.standard_exponential(len(kept)))[:, None]
        parts = squares * np.exp(-logs), kept, np.broadcast_to(np.log(sigma / self.sigma), kept.shape)
        sums, freedom, sizes = (sum_by(self.index, each.T, len(counts)).T for each in parts)
        ratios = (sums + np.exp(-2 * sizes / counts)) / generator.chisquare(freedom + 1)
        return ratios[:, self.index] * np.exp(logs)
