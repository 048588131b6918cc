"""Normal errors. ``models/linear`` has their equations."""

from typing import Any

import numpy as np

from robabc_jax.models.families.family import Family


class Gaussian(Family):
    """Its dispersion is each row's variance."""

    name, title, extra = "gaussian", "Gaussian", "var(residual)"

    @property
    def mean(self) -> Any:
        return self.predictor

    def draw(self, generator: np.random.Generator) -> np.ndarray:
        return generator.normal(self.predictor, np.sqrt(self.dispersion))
