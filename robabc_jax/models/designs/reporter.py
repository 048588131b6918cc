"""What the reporters of all formula models share: predictions for the fitted rows or for new ones."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from robabc_jax.core.problem import Problem
from robabc_jax.models.designs.design import Design
from robabc_jax.models.interface.reporter import Reporter, Simulated, check_prediction_size


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DesignReporter(Reporter):
    design: Design

    @abstractmethod
    def draw(
        self, design: Design, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and responses for the rows of ``design``, each ``(draws, rows)``."""

    def predict(
        self,
        problem: Problem,
        values: np.ndarray,
        estimate: np.ndarray | None,
        data: Any,
        generator: np.random.Generator,
    ) -> Simulated:
        design = self.design if data is None else self.design.encoder(data)
        check_prediction_size(len(values), len(design.rows))
        means, responses = self.draw(design, values, estimate, generator)
        if data is None:
            return Simulated(design.rows, means, responses, design.response)
        return Simulated(design.rows, means, responses, None, design.warnings)
