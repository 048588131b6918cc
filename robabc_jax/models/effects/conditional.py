"""Robustness weights, and predictions of random effects and responses, where those are linear. NumPy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.models.designs.design import Design, Drawn
from robabc_jax.models.effects.henderson import Henderson, Sparsity, standardise, unweighted
from robabc_jax.models.effects.structure import Effects
from robabc_jax.models.interface.reporter import GroupWeights, Weights
from robabc_jax.models.interface.weights import huber_limit, huber_rows, huber_weights
from robabc_jax.models.priors.standardised import StandardisedParameters

_MOST_ITERATIONS, _FEWEST_ITERATIONS = 300, 50
_LEAST_KEPT = 1e-3


class _Weighted(NamedTuple):
    rows: np.ndarray
    groups: list[np.ndarray]
    spherical: np.ndarray  # the effects, in units of their weighted prior
    row_scores: np.ndarray
    group_scores: list[np.ndarray]


def _size(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The root mean square of each level's spherical scores, in units of the unweighted prior."""
    return np.sqrt((scores**2).mean(1) / weights)


@dataclass(frozen=True)
class Conditional:
    """The random effects given θ and the observed response, with Huber weights on rows and on groups.

    What the screen sets aside loses that weight too. So a gross row does not move its group, and a group
    that lies far out is predicted where it lies.
    """

    effects: list[Effects]
    sparsity: Sparsity
    y: np.ndarray  # (n,), standardised
    fixed: np.ndarray  # (n, p), standardised
    parameters: StandardisedParameters
    scale: float
    constant: float
    kept: list[np.ndarray]  # the share of the screenings that keep each row, then each level; or none
    row_variances: Callable[[np.ndarray], Any]  # at a position
    whitener: Callable[[np.ndarray], Any] | None = None  # likewise, a matrix that makes the rows independent

    def _residuals(self, position: np.ndarray) -> np.ndarray:
        residuals = self.y - self.fixed @ position[: self.fixed.shape[1]]
        return residuals if self.whitener is None else self.whitener(position) @ residuals

    def _roots(self, position: np.ndarray) -> list[np.ndarray]:
        """For each factor, the symmetric square root of G."""
        roots = []
        for own in self.effects:
            values, vectors = np.linalg.eigh(own.covariance(position[self.fixed.shape[1] :]))
            roots.append(vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T)
        return roots

    def _system(self, position: np.ndarray, rows: np.ndarray, groups: list[np.ndarray]) -> Henderson:
        values = [
            own.columns @ root / np.sqrt(weights[own.index, None])
            for own, root, weights in zip(self.effects, self._roots(position), groups, strict=True)
        ]
        if self.whitener is not None and values:
            values = [self.whitener(position) @ np.hstack(values)]
        return Henderson(self.sparsity, values, self.fixed[:, :0], rows / self.row_variances(position))

    def _in_user_units(
        self, position: np.ndarray, spherical: np.ndarray, groups: list[np.ndarray]
    ) -> list[np.ndarray]:
        each = zip(self.effects, self.sparsity.slots, self._roots(position), groups, strict=True)
        return [
            self.scale * (spherical[slots] / np.sqrt(weights[:, None])) @ root @ own.change.T
            for own, slots, root, weights in each
        ]

    def _reweighted(self, position: np.ndarray) -> _Weighted:
        """Huber weights on rows and groups, iterated to their fixed point."""
        y, sigma = self._residuals(position), np.sqrt(self.row_variances(position))
        groups = [np.ones(len(own.levels)) for own in self.effects]
        shares = self._system(position, np.ones(len(y)), groups).shares()
        kept_rows, *kept_groups = [np.maximum(each, _LEAST_KEPT) for each in self.kept] or [1.0] * (
            len(groups) + 1
        )
        rows = kept_rows * huber_weights(
            y / np.maximum(sigma, 1.4826 * float(np.median(np.abs(y)))), self.constant
        )
        for _ in range(self.sparsity.affordable(_MOST_ITERATIONS, _FEWEST_ITERATIONS)):
            system = self._system(position, rows, groups)
            spherical = system.solve(y)[1]
            scores = standardise(spherical, shares.effects)
            before = np.concatenate([rows, *groups])
            residuals = y - system.z.expand(spherical)
            row_scores = standardise(residuals / sigma, shares.rows)
            rows = kept_rows * huber_weights(row_scores, self.constant)
            groups = [
                kept * huber_weights(_size(scores[slots], weights), self.constant)
                for slots, weights, kept in zip(self.sparsity.slots, groups, kept_groups, strict=True)
            ]
            if np.abs(np.log(np.concatenate([rows, *groups]) / before)).max() < 1e-4:
                break
        return _Weighted(
            rows,
            groups,
            self._system(position, rows, groups).solve(y)[1],
            unweighted(row_scores, shares.rows, rows),
            [
                _size(unweighted(scores[slots], shares.effects[slots], weights[:, None]), weights)
                for slots, weights in zip(self.sparsity.slots, groups, strict=True)
            ],
        )

    def weights(self, position: np.ndarray, leverage: np.ndarray | None) -> Weights:
        fit = self._reweighted(position)
        effects = self._in_user_units(position, fit.spherical, fit.groups)
        groups = tuple(
            GroupWeights(
                group=own.group,
                levels=own.levels,
                values=huber_weights(scores, self.constant),
                limit=huber_limit(len(own.levels), self.constant),
                effect_names=own.names,
                effects=predicted,
            )
            for own, scores, predicted in zip(self.effects, fit.group_scores, effects, strict=True)
        )
        return replace(huber_rows(fit.row_scores, self.constant, leverage), groups=groups)

    def predict(
        self, design: Design, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> Drawn:
        """For the rows of ``design``. Without ``estimate`` nothing is weighted down."""
        (means,) = self.predictors([design], values, *self.weights_at(estimate), generator)
        return design.draw(means, values, generator)

    def weights_at(self, estimate: np.ndarray | None) -> tuple[np.ndarray, list[np.ndarray]]:
        """Of the rows and of the levels."""
        if estimate is not None and self.effects:
            return self._reweighted(self.parameters.positions(estimate))[:2]
        return np.ones(len(self.y)), [np.ones(len(own.levels)) for own in self.effects]

    def predictors(
        self,
        designs: Sequence[Design],
        values: np.ndarray,
        rows: np.ndarray,
        groups: list[np.ndarray],
        generator: np.random.Generator,
    ) -> list[np.ndarray]:
        """``(draws, rows)`` for each design, with the same effects drawn under these weights."""
        found = [design.predictor(values) for design in designs]
        for draw, position in enumerate(self.parameters.positions(values)) if self.effects else ():
            system = self._system(position, rows, groups)
            spherical = system.solve(self._residuals(position))[1] + system.deviation(generator)[1]
            drawn = self._in_user_units(position, spherical, groups)
            for own, seen, root in zip(self.effects, drawn, self._roots(position), strict=True):
                for design, means in zip(designs, found, strict=True):
                    index = design.random[own.terms[0]].index
                    unseen = (
                        self.scale * generator.standard_normal((len(index), len(root))) @ root @ own.change.T
                    )
                    columns = np.concatenate([design.random[term].columns for term in own.terms], 1)
                    means[draw] += (columns * np.where(index[:, None] < 0, unseen, seen[index])).sum(1)
        return found
