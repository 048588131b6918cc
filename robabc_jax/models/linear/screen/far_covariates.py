"""Rows whose covariates lie far from the rest, as the screen treats them. NumPy."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from robabc_jax.core.outlying import score_limit
from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.leverage import covariate_weights
from robabc_jax.models.effects.structure import sum_by
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.linear.screen.starts import Ordered

# Mallows weights: one under the first calls for a second start, without the rows under the second.
_FAR, _OUTLYING = 0.4, 0.8
# A far row has so many times the odds of being an outlier, since a wrong covariate makes it both.
_FAR_ODDS = 4.0
# A row that is predicted so vaguely, yet well, is no outlier. A chain would seldom take it back.
_EXTRAPOLATED, _AGREES = 1.5, 2.5
_RESOLVED = 1e-12  # A smaller leverage is rounding error, and belongs to an absurd covariate.
_SURE, _LEVERAGE_RATIO = 0.9, 2.0


def second_start(
    given: np.ndarray, fixed: np.ndarray, step: float, fit: Callable[[np.ndarray, np.ndarray], RoughFit]
) -> tuple[list[RoughFit], np.ndarray]:
    """A fit that far rows cannot tilt, if there are any; and each row's odds of being an outlier.

    The mixture knows only wrong responses, so it could prefer a flat line through wrong covariates. A far row
    that the others predict badly is therefore an outlier for certain. ``fixed`` is the ``given`` matrix made
    orthonormal, and ``fit`` takes such a matrix and the rows' weights.
    """
    weights = covariate_weights(given)
    far, near = weights < _FAR, weights >= _OUTLYING
    if not far.any() or near.sum() < 2 * fixed.shape[1] + 3:
        return [], np.ones(len(weights))
    weights = np.where(near, 1, 1e-3 * weights**2)
    change = orthonormalise(fixed * np.sqrt(weights)[:, None])[1]
    found = fit(columns := fixed @ change, weights)
    # The variance of a row's prediction, over the residuals': from the coefficients, and with the effects.
    doubt = ~near * (columns**2).sum(1) / len(fixed)
    leverage = 1 - found.row_shares
    whole = np.divide(leverage, weights, out=doubt.copy(), where=~near & (leverage > _RESOLVED))
    scores = found.row_scores / np.sqrt(1 + whole)
    informed = np.abs(scores[near & (scores != 0)])
    scale = max(
        1.4826 * np.median(informed) if len(informed) else np.inf, step / found.residual_variance**0.5
    )
    bad = far & (np.abs(scores) > (score_limit(far.sum()) + 1) * scale)
    good = (1 + doubt > _EXTRAPOLATED**2) & (np.abs(scores) < _AGREES * scale)
    start = replace(found, coefficients=change @ found.coefficients, row_scores=scores)
    return [start], np.select([bad, good, ~near], [np.inf, 0, _FAR_ODDS], 1)


def leverage_points(model: Ordered, often: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Sure outliers far out among the covariates, and the mean covariates of their group's other rows.

    Left where they are, their fresh responses would decide each screening's coefficients.
    """
    fixed, kept, sure = model.fixed, often < 0.5, np.flatnonzero(often > _SURE)
    if not len(sure) or not fixed.shape[1]:
        return None
    basis, triangle = np.linalg.qr(fixed[kept])
    if np.linalg.matrix_rank(triangle) < fixed.shape[1]:
        return None
    leverage = (np.linalg.solve(triangle.T, fixed[sure].T) ** 2).sum(0)
    points = sure[leverage > _LEVERAGE_RATIO * np.quantile((basis**2).sum(1), 0.95)]
    if not len(points):
        return None
    typical = np.tile(fixed[kept].mean(0), (len(points), 1))
    if model.factors:
        index, levels = model.factors[0].index, model.factors[0].count
        counts = np.bincount(index[kept], minlength=levels)[index[points], None]
        sums = sum_by(index[kept], fixed[kept], levels)[index[points]]
        typical = np.where(counts > 0, sums / np.maximum(counts, 1), typical)
    return points, typical
