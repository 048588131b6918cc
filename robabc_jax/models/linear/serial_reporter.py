"""What a model with correlated residuals reports. NumPy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robabc_jax.core.problem import Problem
from robabc_jax.models.designs.design import Design, Drawn
from robabc_jax.models.effects.conditional import Conditional
from robabc_jax.models.families.gaussian import Gaussian
from robabc_jax.models.interface.reporter import Weights
from robabc_jax.models.interface.weights import huber_rows
from robabc_jax.models.linear.reporter import LinearReporter
from robabc_jax.models.residuals.correlated import Correlation


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SerialReporter(LinearReporter):
    correlation: Correlation
    rows: np.ndarray  # (n,) the engine's residuals are the user's times these
    scores: np.ndarray  # (n,) of each row, given the others
    repairs: np.ndarray  # (n,) what the screen adds to the response in the mean, in the user's units

    def _state(self, values: np.ndarray) -> Any:
        own = [list(self.design.parameters).index(name) for name in self.correlation.series.parameters]
        return self.correlation.state_of(values[own])

    def _whitened(self, robust: bool) -> Conditional:
        """Robustly, an outlier is what the other rows predict for it, and so needs no less weight."""
        own = self.conditional

        def whitener(position: np.ndarray) -> Any:
            values = own.parameters.report(position)
            sds = np.sqrt(self.design.residual_variances(values[None])[0]) * self.rows
            return self.correlation.matrix(self._state(values)) / sds

        kept = [np.ones(len(own.y)), *own.kept[1:]] if own.kept else []
        y = own.y + robust * self.repairs * self.rows
        return replace(own, y=y, kept=kept, row_variances=lambda _: 1.0, whitener=whitener)

    def weights(self, problem: Problem, position: np.ndarray) -> Weights:
        groups = self._whitened(True).weights(position, None).groups
        return replace(huber_rows(self.scores, self.conditional.constant, self.leverage), groups=groups)

    def draw(
        self, design: Design, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> Drawn:
        """Each row is predicted from its series' rows at other times."""
        assert design.series is not None
        own, fitted = self._whitened(estimate is not None), self.design
        means, known = own.predictors([design, fitted], values, *own.weights_at(estimate), generator)
        y = fitted.response + (estimate is not None) * self.repairs
        residuals = (y - known) / np.sqrt(fitted.residual_variances(values))
        sds = np.sqrt(design.residual_variances(values)) * np.ones_like(means)
        for draw, standard, mean, sd in zip(values, residuals, means, sds, strict=True):
            shift, left = self.correlation.given_others(self._state(draw), standard, design.series)
            mean += sd * shift
            sd *= np.sqrt(left)
        law = Gaussian(means, None, sds**2)
        return Drawn(means, law.draw(generator), {}, law)
