"""A rough fit in any family but the plain Gaussian, by weighted steps on Henderson's equations. NumPy.

It finds the outliers, anchors the equations of a mixed model, and predicts the random effects.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtri

from robabc_jax.models.effects.henderson import Henderson, Shares, Sparsity, standardise
from robabc_jax.models.effects.structure import Effects
from robabc_jax.models.families.laws import Laws
from robabc_jax.models.families.scored import Scored
from robabc_jax.models.interface.weights import huber_weights

_MOST_STEPS, _SETTLED, _LONGEST_STEP = 40, 0.02, 3.0
# Precisions that keep separated coefficients finite, and a shape near its start where the data say nothing.
_RIDGE, _SHAPE_RIDGE = 1e-4, 0.1
LEAST_DISPERSION = 1e-10
# A level with less weight could run off to where its counts are all 0, and say nothing there.
_LEAST_LEVEL_WEIGHT = 0.02
# A variance is at least this share of the noise in a level's effect. Nothing is anchored at 0.
_LEAST_VARIANCE, _MOST_VARIANCE = 0.15, 100.0
_FIRST_VARIANCE, _FIRST_DISPERSION = 0.25, 0.1
_CLIP, _TRUSTED = 2.0, 2.7
# Where the other rows are all 0 a linear predictor has no finite variance, but they still bound it above.
_MOST_PREDICTOR_VARIANCE = 1.0

Weighting = tuple[np.ndarray, list[np.ndarray]]  # of the rows, and of each factor's levels


class Rows(NamedTuple):
    y: np.ndarray
    laws: Laws
    offset: np.ndarray
    fixed: np.ndarray  # columns of mean square 1
    effects: Sequence[Effects]
    sparsity: Sparsity
    leverage: np.ndarray
    ridge: float = _RIDGE

    @property
    def can_be_outliers(self) -> np.ndarray:
        return self.laws.family.can_be_outliers(self.y, self.laws.trials) & self.laws.measured(self.y)


@dataclass(frozen=True)
class Modes:
    """The coefficients and the effects after one step from ``linearised``, with these weights."""

    rows: Rows
    covariances: list[np.ndarray]
    dispersion: float | None
    shape: np.ndarray  # as ``Laws`` takes it
    linearised: np.ndarray  # (n,) a linear predictor
    row_weights: np.ndarray
    level_weights: list[np.ndarray]

    @classmethod
    def start(cls, rows: Rows, predictor: np.ndarray, dispersion: float | None) -> "Modes":
        """Counts start without a dispersion, which a cluster of gross ones could inflate."""
        covariances = [_FIRST_VARIANCE * np.eye(len(own.names)) for own in rows.effects]
        fit = cls.given(rows, predictor, covariances, dispersion, rows.laws.first_shape(rows.y))
        return fit.settled(fit.cautious)

    @property
    def cautious(self) -> Callable[["Modes"], Weighting]:
        """Under which gross errors cannot take the fit over."""
        return bounded if self.dispersion is None else _wary

    def dispersed(self) -> "Modes":
        """From such a fit, one with a dispersion."""
        if self.dispersion is not None:
            return self
        return replace(self, linearised=self.predictor, dispersion=_FIRST_DISPERSION).settled(_wary)

    @classmethod
    def given(
        cls,
        rows: Rows,
        predictor: np.ndarray,
        covariances: list[np.ndarray],
        dispersion: float | None,
        shape: np.ndarray,
    ) -> "Modes":
        levels = [np.ones(len(own.levels)) for own in rows.effects]
        weights = _clipping(rows.laws.at(predictor, dispersion, shape), rows.y)
        return cls(rows, covariances, dispersion, shape, predictor, weights, levels)

    def law(self, predictor: np.ndarray, rows: Any = slice(None)) -> Scored:
        return self.rows.laws.by_rows(lambda each: each[rows]).at(
            predictor[rows], self.dispersion, self.shape
        )

    @cached_property
    def roots(self) -> list[np.ndarray]:
        """Along the eigenvectors, in which a level's estimated effects are nearly independent."""
        return [
            vectors * np.sqrt(values.clip(0)) for values, vectors in map(np.linalg.eigh, self.covariances)
        ]

    @cached_property
    def working(self) -> tuple[np.ndarray, np.ndarray]:
        """The response on the scale of the link, less the offset, and its precision."""
        rows, law = self.rows, self.law(self.linearised)
        information = law.information(rows.y)
        steepness = np.maximum(law.steepness(rows.y), information / 2 + 1e-300)
        precisions = rows.leverage * (self.row_weights * steepness + 1e-6 * information)
        return self.linearised - rows.offset + (law.scores(rows.y) / steepness).clip(
            -2, 2
        ), precisions + 1e-12

    @cached_property
    def widths(self) -> list[np.ndarray]:
        """A level with less weight has a wider prior."""
        return [np.maximum(each, _LEAST_LEVEL_WEIGHT)[:, None] ** -0.5 for each in self.level_weights]

    @cached_property
    def system(self) -> Henderson:
        rows = self.rows
        each = zip(rows.effects, self.roots, self.widths, strict=True)
        values = [own.columns @ root * width[own.index] for own, root, width in each]
        return Henderson(rows.sparsity, values, rows.fixed, self.working[1], rows.ridge)

    @cached_property
    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """β, and the effects in units of their priors."""
        return self.system.solve(self.working[0])

    @cached_property
    def shares(self) -> Shares:
        return self.system.shares()

    def predictor_of(self, coefficients: np.ndarray, spherical: np.ndarray) -> np.ndarray:
        return self.rows.fixed @ coefficients + self.system.z.expand(spherical)

    def effects_of(self, spherical: np.ndarray) -> list[np.ndarray]:
        """``(levels, k)`` for each factor, on its own columns."""
        each = zip(self.rows.sparsity.slots, self.roots, self.widths, strict=True)
        return [spherical[slots] * width @ root.T for slots, root, width in each]

    @cached_property
    def predictor(self) -> np.ndarray:
        change = self.rows.offset + self.predictor_of(*self.solution) - self.linearised
        return self.linearised + change.clip(-_LONGEST_STEP, _LONGEST_STEP)

    @cached_property
    def counts(self) -> Any:
        """The fitted law."""
        return self.law(self.predictor)

    @property
    def predictor_variances(self) -> np.ndarray:
        return (1 - self.shares.rows) / self.working[1]

    @cached_property
    def row_scores(self) -> np.ndarray:
        """Normal scores of the responses, as the other rows predict them."""
        y, shares = self.rows.y, self.shares.rows
        scores, distances = self.counts.normal_scores(y), self.counts.distances(y)
        # The variance of the linear predictor, in units of the score.
        added = (
            (1 - self.row_weights)
            * np.minimum(self.predictor_variances, _MOST_PREDICTOR_VARIANCE)
            * scores**2
            / np.maximum(distances**2, 1e-12)
        )
        return standardise(scores, shares * (1 + added) * (shares > 1e-3))

    @cached_property
    def _effect_scores(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each factor, standard scores ``(levels, k)`` and shares, as they would be at full weight."""
        found = []
        for slots, width in zip(self.rows.sparsity.slots, self.widths, strict=True):
            shares = self.shares.effects[slots]
            total = shares / width**2 + 1 - shares
            found.append((standardise(self.solution[1][slots], shares * total), shares / width**2 / total))
        return found

    @cached_property
    def level_scores(self) -> list[np.ndarray]:
        """One normal score a level. It allows for the few levels from which the variance is known."""
        found = []
        for (scores, _), kept in zip(self._effect_scores, self.level_weights, strict=True):
            size, squares = scores.shape[1], (scores**2).sum(1)
            others = np.maximum(kept.sum() - kept, 2)
            scale = np.maximum((kept @ squares - kept * squares) / others / size, 0.5)
            squares = (others - 1.5) * np.log1p(squares / scale / (others - 1))
            normal = np.minimum(-ndtri(chdtrc(size, squares) / 2), np.sqrt(squares))
            found.append(np.copysign(normal, scores[:, -1]))
        return found

    def _next_covariances(self) -> list[np.ndarray]:
        """Fellner's update."""
        found, rows = [], self.rows
        each = zip(rows.effects, self.roots, self._effect_scores, self.level_weights, strict=True)
        for own, root, (scores, shares), kept in each:
            effects = scores * np.sqrt(shares * kept[:, None] / np.maximum(kept @ shares, 1e-12))
            covariance = root @ effects.T @ effects @ root.T * (own.units.sum(0) > 0)
            information = self.working[1] @ (own.columns**2).mean(1) / len(own.levels)
            values, vectors = np.linalg.eigh(covariance)
            values = np.minimum(np.maximum(values, _LEAST_VARIANCE / information), _MOST_VARIANCE)
            found.append(vectors * values @ vectors.T)
        return found

    def _next_dispersion(self, kept: np.ndarray) -> float:
        """A root of Cox and Reid's adjusted score, within a factor of 3."""
        assert self.dispersion is not None
        laws, value, step = self.rows.laws, self.dispersion, np.log(3) / 2
        for _ in range(8):
            trial = laws.at(self.predictor, value, self.shape)
            lost = (1 - self.shares.rows) @ trial.dilution / 2
            value *= np.exp(step if kept @ trial.dispersion_scores(self.rows.y) + lost > 0 else -step)
            step /= 2
        least = LEAST_DISPERSION
        if laws.family.limit or not laws.family.extra:  # It could be 0, so it stays a standard error away.
            least = (2 * kept @ laws.at(self.predictor, 0.0, self.shape).dilution ** 2) ** -0.5
        return float(min(max(value, least), _MOST_VARIANCE))

    def shape_step(self, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Newton's, with the outer product of the scores for the curvature; and the shape's covariance.

        The gaps of an ordinal response are taken as logs.
        """
        rows, size, start = self.rows, len(self.shape), self.rows.laws.first_shape(self.rows.y)
        own = self.counts.shape_scores(rows.y, _TRUSTED).T
        if rows.laws.zero is None:
            own, away = own * self.shape, np.log(self.shape / start)
        else:
            own, away = own * rows.laws.zero, self.shape - start
        scores = np.hstack([own, self.counts.clipped_scores(rows.y, _TRUSTED)[:, None] * rows.fixed])
        weights = kept * rows.leverage
        slope, curvature = weights @ scores, scores.T * weights @ scores
        curvature += np.diag(np.append(np.full(size, _SHAPE_RIDGE), np.full(len(slope) - size, rows.ridge)))
        # Where a chance of a zero runs off to 0, the slope is all the curvature that there is.
        damping = np.abs(slope) * (np.arange(len(slope)) < size)
        slope[:size] -= _SHAPE_RIDGE * away
        step = np.linalg.solve(curvature + np.diag(damping), slope)[:size]
        return step / max(np.abs(step).max(), 1), np.linalg.inv(curvature)[:size, :size]

    def settled(self, weighting: Callable[["Modes"], Weighting], *, learning: bool = True) -> "Modes":
        """Iterated to a fixed point. Unless ``learning``, only the coefficients and the effects move."""
        fit = self
        for _ in range(_MOST_STEPS):
            rows, levels = weighting(fit)
            new = replace(fit, linearised=fit.predictor, row_weights=rows, level_weights=levels)
            if learning:
                new = replace(new, covariances=fit._next_covariances())
            if learning and fit.dispersion is not None:
                trust = _redescending(fit.row_scores) if weighting is _wary else rows
                new = replace(new, dispersion=fit._next_dispersion(trust))
            step = np.zeros(0)
            if learning and len(fit.shape):
                step, covariance = fit.shape_step(rows)
                new = replace(
                    new, shape=fit.shape * np.exp(step) if fit.rows.laws.zero is None else fit.shape + step
                )
                step /= np.sqrt(np.diag(covariance))
            moves = np.abs(fit.predictor - fit.linearised) * np.sqrt(fit.working[1])
            change = max(np.abs(new._state() - fit._state()).max(), moves.max(), np.abs(step).max(initial=0))
            fit = new
            if change < _SETTLED:
                break
        return fit

    def _state(self) -> np.ndarray:
        logs = [np.log(np.maximum(np.diag(each), 1e-300)) for each in self.covariances]
        return np.concatenate([self.row_weights, *self.level_weights, *logs, np.log([self.dispersion or 1])])


def _clipping(counts: Scored, y: np.ndarray) -> np.ndarray:
    """Huber's weights, which leave the long side of a skewed count more room."""
    residuals = counts.residuals(y)
    limit = _CLIP * max(1, 1.4826 * float(np.median(np.abs(residuals))))
    skew = np.maximum(counts.skewness * np.sign(residuals), 0)
    return huber_weights(residuals / (limit + skew * (_CLIP**2 - 1) / 6), 1.0)


def _redescending(scores: np.ndarray) -> np.ndarray:
    return huber_weights(scores, _TRUSTED) ** 6


def bounded(fit: Modes) -> Weighting:
    """For the first steps, in which every row may still be far from the fit."""
    return _clipping(fit.counts, fit.rows.y), [_redescending(each) for each in fit.level_scores]


def _wary(fit: Modes) -> Weighting:
    rows, levels = bounded(fit)
    return rows * _redescending(fit.row_scores / 2), levels


def unweighted(fit: Modes) -> Weighting:
    return np.ones_like(fit.row_weights), [np.ones_like(each) for each in fit.level_weights]
