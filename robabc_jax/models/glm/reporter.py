"""What a count model reports. NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.outlying import score_limit
from robabc_jax.core.problem import Problem
from robabc_jax.models.designs.design import Design, Drawn
from robabc_jax.models.designs.reporter import DesignReporter
from robabc_jax.models.families.counts import Counts
from robabc_jax.models.interface.reporter import Weights
from robabc_jax.models.interface.weights import huber_rows

_ADVICE = "Data that are nearly separated, or far more variable than the family allows, can cause that."
# Beyond this total variance, float32's rounding of a mean is a visible share of a standard error.
_MOST_FOR_FLOAT32 = 1e11


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class CountReporter(DesignReporter):
    advice: str = _ADVICE
    predictor: np.ndarray  # (n,) at position 0, with the offset
    fixed: np.ndarray  # (n, p), standardised
    leverage: np.ndarray  # (n,)
    c1: float
    rare: np.ndarray | bool  # marks the rows that overdispersion does not explain

    def weights(self, problem: Problem, position: np.ndarray) -> Weights:
        y, counts = self.design.response, self.design.law(self.predictor + self.fixed @ position)
        rare = (np.abs(counts.normal_scores(y)) > score_limit(len(y))) & self.rare
        return huber_rows(counts.residuals(y), self.c1, self.leverage, rare)

    def draw(
        self, design: Design, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> Drawn:
        return design.draw(design.predictor(values), values, generator)


def precision_warnings(design: Design, counts: Counts) -> Iterator[WarningRecord]:
    if counts.variance.sum() > _MOST_FOR_FLOAT32:
        yield WarningRecord(
            Kind.PRECISION,
            design.response_name,
            'These counts are too large for float32: sample them with precision "float64".',
        )
