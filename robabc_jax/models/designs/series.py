"""The rows that are correlated with each other, and their times."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np


@dataclass(frozen=True)
class Series:
    index: np.ndarray  # (n,) each row's series; −1 marks one that the fit did not see
    times: np.ndarray  # (n,) in ``unit``s, or positions among the ``visits``
    time: str
    group: str  # "" for one series
    visits: tuple[str, ...] = ()  # of an unstructured covariance
    unit: float = 1.0
    regular: bool = False  # whether all gaps are whole units, so that the correlation can be negative

    @property
    def parameters(self) -> dict[str, str]:
        """The kinds of its own: the entries of an unstructured covariance, or the autocorrelation."""
        if not self.visits:
            return {f"cor(residual|{self.time} lag {self.unit:.6g})": "correlation"}
        names = [f"{self.time}={visit}" for visit in self.visits]
        variances = {f"var(residual|{name})": "variance" for name in names}
        return variances | {f"cov({a},{b}|residual)": "covariance" for a, b in combinations(names, 2)}
