"""What an S- or MM-regression reports. NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.problem import Problem
from robabc_jax.models.designs.design import Design, Drawn
from robabc_jax.models.designs.reporter import DesignReporter
from robabc_jax.models.designs.scale import heavy_ties
from robabc_jax.models.interface.reporter import Weights


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class HighBreakdownReporter(DesignReporter):
    advice: str = "Too few rows for this many coefficients, or many tied values, can cause that."
    search_weights: Weights  # θ̃ is the fit that the search found, so its weights are known beforehand

    def weights(self, problem: Problem, position: np.ndarray) -> Weights:
        return self.search_weights

    def draw(
        self, design: Design, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> Drawn:
        return design.draw(design.predictor(values), values, generator)


def fit_warnings(design: Design, rivals: np.ndarray) -> Iterator[WarningRecord]:
    """``rivals`` holds the coefficients of other fits with nearly as small a scale, ``(fits, p)``."""
    if len(rivals):
        coefficients = ", ".join(f"{value:.3g}" for value in rivals[0])
        yield WarningRecord(
            Kind.RIVAL_FIT,
            ", ".join(design.fixed_names),
            f"The data support two fits: the coefficients {coefficients} leave nearly as small a scale, and "
            "reject other rows. The posterior covers only the fit shown.",
        )
    if ties := heavy_ties(design.response):
        yield ties.warning(design.response_name)
