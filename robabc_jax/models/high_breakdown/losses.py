"""The redescending families, with their usual constants."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from robabc_jax.core import psi


@dataclass(frozen=True)
class Loss:
    psi: Callable[[Any, Any], Any]
    rho: Callable[[Any, Any], Any]
    efficient: float  # the constant for 95 % efficiency at the normal
    resistant: float  # the constant for E ρ(Z) = 1/2, a breakdown point of 50 %

    def weights(self, z: np.ndarray, c: float) -> np.ndarray:
        """ψ(z) / z."""
        size = np.maximum(np.abs(z), 1e-100)
        return self.psi(size, c) / size

    def mean_rho(self, c: float) -> float:
        z = np.linspace(0, 9, 18_001)
        return float(np.trapezoid(self.rho(z, c) * np.exp(-z * z / 2), z) * np.sqrt(2 / np.pi))


LOSSES = {
    "bisquare": Loss(psi.bisquare, psi.bisquare_rho, 4.685061, 1.547645),
    "hampel": Loss(psi.hampel, psi.hampel_rho, 1.352413, 0.317874),
}
