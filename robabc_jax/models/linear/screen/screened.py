"""The screen's chains on one linear model, read into the response that the equations see. NumPy."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.models.designs.arrays import orthonormalise, padded
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.effects.normal_equations import PlainColumns
from robabc_jax.models.effects.structure import Effects
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.linear.screen.completing import Completing, SweptScreen
from robabc_jax.models.linear.screen.far_covariates import leverage_points
from robabc_jax.models.linear.screen.reading import read
from robabc_jax.models.linear.screen.starts import Ordered, expand, judged
from robabc_jax.models.linear.screen.sweeps import Means, Plan, State
from robabc_jax.models.residuals.interface import Residuals
from robabc_jax.models.screen import mixture
from robabc_jax.models.screen.moves import Moves

# In steps of a rounded response: a neighbouring value is no outlier.
_LEAST_SIGMA = 0.6
_PRIME = 999_983
_DOUBTFUL = 6.0  # in sds: a value beyond is kept too seldom to count for its size


@dataclass(frozen=True)
class Screened:
    """In the units of the response."""

    fit: RoughFit  # where the search for θ̃ starts
    y: np.ndarray  # the mean screening
    spread: np.ndarray  # y ± spread has the first two moments of the screenings
    probabilities: list[np.ndarray] = field(default_factory=list)  # of the rows, then each factor's levels
    set_aside: list[np.ndarray] = field(default_factory=list)  # how often each is, likewise
    fixed: np.ndarray | None = None  # with typical covariates in the outliers of high leverage, if any
    warnings: tuple[WarningRecord, ...] = ()
    chains: SweptScreen | None = None  # if anything is set aside
    moves: Moves | None = None  # of the coefficients of the orthonormal columns
    group_repairs: Any = 0.0  # for correlated rows, the part of y + spread that replaces outlying groups

    def screen(self, centre: np.ndarray, origin: np.ndarray, scale: float) -> SweptScreen | None:
        """For an engine that sees (y − origin) / scale."""
        return self.chains and self.chains.for_engine(centre, origin, scale)


class Run(NamedTuple):
    """The chains see rows, factors and levels in an order of their own, whatever order the user gave."""

    model: Ordered
    rough: RoughFit
    starts: list[RoughFit]  # as the chains see them
    rows: np.ndarray  # the model's row at each place
    levels: dict[int, np.ndarray]  # likewise, for each factor in the chains' order
    change: np.ndarray  # the chains' columns are the model's times this

    @classmethod
    def of(
        cls,
        y: np.ndarray,
        given: np.ndarray,
        fixed: np.ndarray,
        effects: Sequence[Effects],
        starts: Sequence[RoughFit],
        odds: np.ndarray,
        step: float,
        residuals: Residuals,
    ) -> "Run":
        """``fixed`` is the ``given`` matrix made orthonormal. ``odds`` are those of ``second_start``."""
        factors = sorted(range(len(effects)), key=lambda i: -len(effects[i].levels) * len(effects[i].names))
        # Whole numbers that depend on the response's ranks alone, so that their sums have no rounding error.
        marks = (np.unique(y, return_inverse=True)[1] + 1000) ** 2 % _PRIME
        levels = {i: np.argsort(np.bincount(effects[i].index, marks), kind="stable") for i in factors}
        indices = {i: np.argsort(order)[effects[i].index] for i, order in levels.items()}
        mixed = (given * np.sqrt(np.arange(given.shape[1]) + 2)).sum(1)
        rows = np.lexsort([mixed, y, *reversed(indices.values())])
        columns = [PlainColumns(indices[i][rows], effects[i].columns[rows], len(levels[i])) for i in factors]
        change = np.eye(fixed.shape[1])
        if np.isinf(odds).any():  # Without those rows, the columns can be all but collinear.
            change = orthonormalise(fixed * np.where(np.isinf(odds), 1e-12, 1)[:, None])[1]
        seen = [
            replace(each.reordered(rows, levels), coefficients=np.linalg.solve(change, each.coefficients))
            for each in starts
        ]
        sigma = min(each.residual_variance for each in starts) ** 0.5
        least, residuals = max(_LEAST_SIGMA * step, 1e-3 * sigma), residuals.by_rows(lambda each: each[rows])
        model = Ordered(y[rows], fixed[rows] @ change, columns, residuals, sigma, least)
        return cls(model, starts[0], seen, rows, levels, change)

    def read(self, eligible: Sequence[np.ndarray], pad: Padding) -> "Read":
        odds = self.to_chains(eligible)
        start = self.model.start(self.starts, odds, pad)
        state, means = read(start, self.model.work)
        rows, *levels = (slice(len(each)) for each in odds)

        def unpadded(arrays: Sequence[np.ndarray], parts: Sequence[slice]) -> list[np.ndarray]:
            return [each[part] for each, part in zip(arrays, parts, strict=True)]

        sigma, fitted, kept = unpadded(means[1:4], [rows] * 3)
        effects, outlying = unpadded(means.effects, levels), unpadded(means.outlying, levels)
        chances = unpadded(means.chances, [rows, *levels])
        means = Means(means.coefficients, sigma, fitted, kept, effects, means.covariances, outlying, chances)
        return Read(self, start.plan, state, means)

    def to_chains(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Arrays for the rows and then each factor's levels, in the chains' order."""
        return [arrays[0][self.rows], *(arrays[i + 1][order] for i, order in self.levels.items())]

    def to_model(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        levels = (arrays[place + 1][np.argsort(self.levels[i])] for i, place in enumerate(self.places))
        return [arrays[0][np.argsort(self.rows)], *levels]

    @property
    def places(self) -> list[int]:
        """Of the model's factors, among the chains'."""
        return np.argsort(list(self.levels)).tolist()


class Read(NamedTuple):
    """Chains that have been read."""

    run: Run
    plan: Plan
    state: State
    means: Means  # without padding

    @property
    def probabilities(self) -> list[np.ndarray]:
        return self.run.to_model(self.means.chances)

    def screened(self, permitted: Sequence[np.ndarray] | None = None) -> Screened:
        """What is not ``permitted`` may still be an outlier to the chains, but it keeps its value."""
        run, model, means, chances = self.run, self.run.model, self.means, self.means.chances
        masks = (
            [np.ones(len(each), bool) for each in chances] if permitted is None else run.to_chains(permitted)
        )
        masks = [
            mask & ((each * mask).max() > mixture.ACTING) for each, mask in zip(chances, masks, strict=True)
        ]
        often, back = [each * mask for each, mask in zip(chances, masks, strict=True)], np.argsort(run.rows)
        found = self.probabilities, run.to_model(often)
        if not any(map(np.any, masks)):
            return Screened(run.rough, model.y[back], np.zeros(len(back)), *found)

        fixed, start, moved = None, run.starts[0], None
        if (points := leverage_points(model, often[0])) is not None:
            moved, fixed = (points[0], points[1] - model.fixed[points[0]]), model.fixed.copy()
            fixed[points[0]] = points[1]
            fixed = fixed[back] @ np.linalg.inv(run.change)
        shares = np.maximum(start.row_shares, 0.5)
        centre, spread = _moments(model, means, often, shares, moved)
        scores = (model.y - means.fitted) / means.sigma / np.sqrt(often[0] + (1 - often[0]) * shares)
        fit = replace(
            run.rough,
            coefficients=run.change @ means.coefficients,
            residual_variance=float(np.mean(means.sigma**2)),
            covariances=[(means if judged(model.factors[i]) else start).covariances[i] for i in run.places],
            fitted=means.fitted[back],
            row_scores=(scores * (start.row_shares > 1e-9))[back],
        )
        return Screened(fit, centre[back], spread[back], *found, fixed, (), self._chains(masks, moved, back))

    def _chains(
        self, masks: Sequence[np.ndarray], moved: tuple[np.ndarray, np.ndarray] | None, order: np.ndarray
    ) -> SweptScreen:
        """From here on, a kind of unit among which none is in doubt has no outliers."""
        each = zip(self.plan.units, self.means.chances, strict=True)
        units = tuple(own if chances.max() > mixture.ACTING else own.closed() for own, chances in each)
        replaced = tuple(padded(mask, len(own.odds))[:, None] for mask, own in zip(masks, units, strict=True))
        marks, changes = np.zeros_like(replaced[0]), np.zeros_like(self.plan.fixed)
        if moved is not None:
            marks[moved[0]], changes[moved[0]] = True, moved[1]
        plan = replace(self.plan, units=units)
        drawing = Completing(plan, replaced, marks, changes, order.astype(np.int32), None, None)
        return SweptScreen(self.run.model.y, self.run.model.work, drawing, self.state)


def signed_sd(chance: np.ndarray, scores: np.ndarray, fresh: Any, normals: np.ndarray) -> np.ndarray:
    """Of a score that is kept or, with this chance, drawn with the variance ``fresh``."""
    kept = np.maximum(1 - chance, 0) * np.minimum(np.abs(scores), _DOUBTFUL) ** 2
    return np.sign(normals) * np.sqrt(chance * (kept + fresh))


def _moments(
    model: Ordered,
    means: Means,
    often: Sequence[np.ndarray],
    shares: np.ndarray,
    moved: tuple[np.ndarray, np.ndarray] | None,
) -> tuple[np.ndarray, np.ndarray]:
    """The mean screening and its signed sd. The signs stay the same, however the chains went."""
    generator = np.random.default_rng(1)

    def deviation(chance: np.ndarray, scores: np.ndarray, fresh: Any) -> np.ndarray:
        return signed_sd(chance, scores, fresh, generator.standard_normal(scores.shape))

    centre = np.where(often[0] > 0, means.kept, model.y)
    spread = means.sigma * deviation(often[0], (model.y - means.fitted) / means.sigma, 1 / shares)
    if moved is not None:
        points, change = moved
        centre[points] = means.fitted[points] + change @ means.coefficients
        spread[points] = (means.sigma * np.sign(spread))[points]
    for i, factor in enumerate(model.factors):
        if often[i + 1].any():
            root = np.linalg.cholesky(means.covariances[i])
            own = deviation(often[i + 1][:, None], np.linalg.solve(root, means.effects[i].T).T, 1) @ root.T
            centre -= expand(factor, means.outlying[i] * (often[i + 1] > 0)[:, None])
            spread += expand(factor, own)
    return centre, spread
