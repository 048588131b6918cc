"""What a regression or a mixed model reports. NumPy."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.core.problem import Problem
from robabc_jax.models.designs.design import Design, Drawn
from robabc_jax.models.designs.reporter import DesignReporter
from robabc_jax.models.designs.scale import ScaleCheck
from robabc_jax.models.effects.conditional import Conditional
from robabc_jax.models.interface.reporter import Weights
from robabc_jax.models.linear.small_cells import SmallCellCheck


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LinearReporter(DesignReporter):
    conditional: Conditional
    leverage: np.ndarray | None
    scale_check: ScaleCheck | None
    small_cell_check: SmallCellCheck | None

    def check_estimate(self, position: np.ndarray) -> Iterator[WarningRecord]:
        variance = float(np.mean(self.conditional.row_variances(position)))
        if self.scale_check is not None:
            yield from self.scale_check.warnings(np.sqrt(variance))
        if self.small_cell_check is not None:
            yield from self.small_cell_check.warnings(position, variance)

    def weights(self, problem: Problem, position: np.ndarray) -> Weights:
        return self.conditional.weights(position, self.leverage)

    def draw(
        self, design: Design, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> Drawn:
        return self.conditional.predict(design, values, estimate, generator)
