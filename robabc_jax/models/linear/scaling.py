"""Factors that bring all rows to about one residual variance: known weights, and a first fit of ``sigma``.

The screen and the engine see the scaled rows. The equations do not depend on that first fit. NumPy.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robabc_jax.core.psi import huber_second_moment
from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.design import Design, Sigma
from robabc_jax.models.linear.degenerate import check_level_freedom, check_level_scales
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.residuals.equal import Equal
from robabc_jax.models.residuals.interface import Residuals
from robabc_jax.models.residuals.unequal import Unequal

_MOST_FITS, _SCORING_STEPS, _SETTLED = 10, 12, 0.15
_CLIP = 1.5  # Low, so that a third of a level's rows can be wrong.
_LONGEST_STEP = 12.0  # in log variance


class Scaling(NamedTuple):
    rows: np.ndarray  # (n,)
    units: np.ndarray  # (m,) each level's residual variance, if that of the scaled rows is 1
    slopes: np.ndarray  # (k,) of the log variance, on ``residuals.columns``
    change: np.ndarray  # (k, k) those are the user's columns times this
    residuals: Residuals
    start: np.ndarray | None = None  # the positions of its parameters, unless they are all 1

    @classmethod
    def none(cls, count: int) -> "Scaling":
        return cls(np.ones(count), np.ones(1), np.zeros(0), np.zeros((0, 0)), Equal.of(count))

    @property
    def unequal(self) -> Unequal:
        """The residuals in their general form, even if they have one variance."""
        own, count = self.residuals, len(self.rows)
        return (
            own
            if isinstance(own, Unequal)
            else Unequal(own.counts, np.zeros(count, np.int32), np.zeros((count, 0)))
        )

    def apply(self, design: Design) -> Design:
        """The design with its columns scaled."""
        random = tuple(replace(term, columns=term.columns * self.rows[:, None]) for term in design.random)
        return replace(design, fixed=design.fixed * self.rows[:, None], random=random)


def choose_scaling(design: Design, sigma: Sigma, fit: Callable[[Scaling], RoughFit]) -> Scaling:
    (columns, change), levels = orthonormalise(sigma.columns), len(sigma.levels)
    unequal = Unequal(np.bincount(sigma.index).astype(float), sigma.index.astype(np.int32), columns)

    def scaling(logs: np.ndarray) -> Scaling:
        slopes, of_levels = logs[:-levels], logs[-levels:]
        rows = np.log(sigma.weights) - columns @ slopes - of_levels[sigma.index]
        own = unequal if len(logs) > 1 else Equal.of(len(rows))
        return Scaling(np.exp((rows - rows.mean()) / 2), np.exp(of_levels + rows.mean()), slopes, change, own)

    logs = np.zeros(unequal.size)
    if unequal.size > 1:
        check_level_scales(design, sigma)
    for _ in range(_MOST_FITS if unequal.size > 1 else 0):
        found = fit(scaling(logs))
        check_level_freedom(sigma, found.row_shares)
        logs += (step := _log_variances(found, unequal))
        if np.ptp(columns @ step[:-levels] + step[-levels:][sigma.index]) < _SETTLED:
            break
    return scaling(logs)


def _log_variances(fit: RoughFit, unequal: Unequal) -> np.ndarray:
    """The slopes and the levels of the scores' log variance, by Huber's scale equation."""
    informative = fit.row_shares > 1e-9
    squares, index, columns = (
        fit.row_scores[informative] ** 2,
        unequal.index[informative],
        unequal.columns[informative],
    )
    counts, slopes = np.bincount(index), np.zeros(columns.shape[1])
    medians = [np.median(own) for own in np.split(squares[np.argsort(index)], np.cumsum(counts)[:-1])]
    levels = np.log(np.maximum(np.array(medians) / 0.455, np.exp(-_LONGEST_STEP)))
    for _ in range(_SCORING_STEPS):
        ratios = squares * np.exp(-columns @ slopes - levels[index])
        excess = np.minimum(ratios, _CLIP**2) / huber_second_moment(_CLIP) - 1
        slopes, levels = slopes + excess @ columns / len(index), levels + np.bincount(index, excess) / counts
    return np.append(slopes, levels.clip(-_LONGEST_STEP, None))
