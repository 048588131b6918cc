"""What the reporters of all formula models share: predictions for the fitted rows or for new ones."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from robabc_jax.core.problem import Problem
from robabc_jax.models.designs.design import Design, Drawn
from robabc_jax.models.families.censored import limits_of
from robabc_jax.models.interface.reporter import Reporter, Simulated, check_prediction_size


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DesignReporter(Reporter):
    design: Design

    @abstractmethod
    def draw(
        self, design: Design, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> Drawn:
        """For the rows of ``design``."""

    def draw_to_check(
        self, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> Drawn:
        """For the fitted rows, with what their residuals are taken from as the means."""
        return self.draw(self.design, values, estimate, generator)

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
        means, responses, chances, _ = self.draw(design, values, estimate, generator)
        if data is not None:
            return Simulated(design.rows, means, responses, None, design.warnings, chances=chances)
        limits = None if design.censoring is None else limits_of(design.response, design.censoring)
        observed = design.recorded(design.response)
        return Simulated(design.rows, means, responses, observed, chances=chances, limits=limits)
