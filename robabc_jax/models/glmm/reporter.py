"""What a model with simulated equations reports. NumPy."""

from dataclasses import dataclass, replace

import numpy as np

from robabc_jax.core.problem import Problem
from robabc_jax.models.counts.modes import Modes, Rows, Weighting, bounded, unweighted
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.designs.design import Design, Drawn
from robabc_jax.models.designs.reporter import DesignReporter
from robabc_jax.models.effects.conditional import Conditional
from robabc_jax.models.families.counts import Counts
from robabc_jax.models.glmm.parameters import MixedParameters
from robabc_jax.models.interface.reporter import GroupWeights, Weights
from robabc_jax.models.interface.weights import huber_limit, huber_rows, huber_weights


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MixedReporter(DesignReporter):
    advice: str = "Data that are nearly separated, or too few levels for their variances, can cause that."
    rows: Rows  # at the anchor, in the engine's units
    start: np.ndarray  # (n,) a linear predictor with the effects
    parameters: MixedParameters
    kept: list[np.ndarray]  # the share of the screenings that keep each row, then each level; or none
    rare: np.ndarray | bool
    constants: tuple[float, float]
    dispersion: float | None  # the anchor's
    shape_units: tuple[np.ndarray, np.ndarray]  # as ``MixedData`` has them
    unit: float  # of the linear predictor

    def modes(self, position: np.ndarray, *, robust: bool, y: np.ndarray | None = None) -> Modes:
        """The effects given θ. Robustly, a gross row does not move its level, and a far level stays far.

        ``y`` is a screening, to be taken in place of the data.
        """
        rows, size = self.rows if y is None else self.rows._replace(y=y), self.rows.fixed.shape[1]
        rows = rows._replace(offset=rows.offset + rows.fixed @ position[:size], fixed=rows.fixed[:, :0])
        covariances = [own.covariance(position[self.parameters.fixed :]) for own in rows.effects]
        shape = self.shape_units[0] + self.shape_units[1] * position[size : self.parameters.fixed]
        dispersion = self.dispersion and max(
            self.dispersion * float(position[-1]), 1e-9 * min(self.dispersion, 1)
        )

        def weighting(fit: Modes) -> Weighting:
            levels = [huber_weights(each, self.constants[1]) for each in fit.level_scores]
            found = [bounded(fit)[0] if np.isfinite(self.constants[0]) else unweighted(fit)[0], *levels]
            if self.kept and y is None:
                found = [a * b for a, b in zip(found, self.kept, strict=True)]
            return found[0], found[1:]

        first = Modes.given(rows, self.start, covariances, dispersion, shape)
        return first.settled(weighting if robust else unweighted, learning=False)

    def weights(self, problem: Problem, position: np.ndarray) -> Weights:
        fit, (c1, c2) = self.modes(position, robust=True), self.constants
        groups = tuple(
            GroupWeights(
                group=own.group,
                levels=own.levels,
                values=huber_weights(scores, c2),
                limit=huber_limit(len(own.levels), c2),
                effect_names=own.names,
                effects=self.unit * effects @ own.change.T,
            )
            for own, scores, effects in zip(
                self.rows.effects, fit.level_scores, fit.effects_of(fit.solution[1]), strict=True
            )
        )
        y, laws = self.rows.y, self.rows.laws
        scores = fit.row_scores * ((y > 0) | (laws.zero is None))
        return replace(
            huber_rows(scores, c1, self.rows.leverage, self.rare & laws.measured(y)), groups=groups
        )

    def draw(
        self, design: Design, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> Drawn:
        """The effects given θ and the counts are taken to be normal."""
        rows, centre = self.rows, values.mean(0) if estimate is None else estimate
        position = self.parameters.positions(centre)
        fit = self.modes(position, robust=estimate is not None)
        # To second order, the skew of the likelihood moves the effects' mean off their mode.
        curvature = fit.counts.plain.curvature if isinstance(fit.counts.plain, Counts) else 0
        working = fit.working[0] - curvature * np.minimum(fit.predictor_variances, 2) / 2
        working += rows.fixed @ position[: rows.fixed.shape[1]]
        # The rows' weights are then the precisions of the working response.
        linear = Conditional(
            list(rows.effects),
            rows.sparsity,
            working,
            padded(rows.fixed, self.parameters.fixed, 1),
            self.parameters,
            self.unit,
            np.inf,
            [],
            lambda _: 1.0,
        )
        levels = [width[:, 0] ** -2 for width in fit.widths]
        (predictors,) = linear.predictors([design], values, fit.working[1], levels, generator)
        return design.draw(predictors, values, generator)
