"""How far the outliers move each coefficient, so that the screen never decides an answer in silence."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# In sds of the coefficient.
NOTABLE = 1.0


class Moves(NamedTuple):
    """Point estimates of the coefficients."""

    without: np.ndarray  # the outliers
    kept: np.ndarray  # with them, as the fit treats what is not set aside
    in_full: np.ndarray  # with them, by the likelihood
    errors: np.ndarray  # (p, k), a square root of their covariance
    disputed: bool  # the outliers follow a pattern, so that their full weight is an answer too

    def mapped(self, change: np.ndarray, origin: np.ndarray | float = 0.0) -> "Moves":
        without, kept, in_full = (origin + change @ each for each in self[:3])
        return Moves(without, kept, in_full, change @ self.errors, self.disputed)

    def notable(self, names: Sequence[str]) -> dict[str, dict[str, float]]:
        """By name, the largest first."""
        shifts = np.abs(np.array([self.kept, self.in_full if self.disputed else self.kept]) - self.without)
        sizes = np.nan_to_num(shifts.max(0) / np.linalg.norm(self.errors, axis=1).clip(1e-300))
        return {
            names[i]: {
                "with": float(self.kept[i]),
                "without": float(self.without[i]),
                "in_full": float(self.in_full[i]),
            }
            for i in np.argsort(-sizes, kind="stable")
            if sizes[i] > NOTABLE
        }
