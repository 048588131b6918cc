"""Mallows weights: less say for rows whose covariates lie far from the rest."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import chdtr, chdtri

from robabc_jax.base.errors import InputError
from robabc_jax.jit.remembering import remembered

_CONCENTRATED = 0.75
_STEPS = 20
_EXPECTED = "leverage must be True, False, or one weight in (0, 1] for each"


def leverage_weights(fixed: np.ndarray, choice: Any) -> np.ndarray | None:
    """None for ``False``, weights from robust distances for ``True``, or the user's own."""
    if choice is False or choice is None:
        return None
    if choice is True:
        return covariate_weights(fixed)
    weights = given_weights(choice)
    if len(weights) != len(fixed):
        raise InputError(f"{_EXPECTED} of the {len(fixed)} rows used")
    return weights


def given_weights(choice: Any) -> np.ndarray:
    with suppress(TypeError, ValueError):
        weights = np.asarray(choice, float)
        if weights.ndim == 1 and ((weights > 0) & (weights <= 1)).all():
            return weights
    raise InputError(f"{_EXPECTED} row")


def balanced_rows(fixed: np.ndarray) -> np.ndarray:
    """Rows of like length, so that a gross covariate cannot ruin the conditioning of the others."""
    sizes = np.abs(fixed)
    typical = np.array([np.median(column[column > 0]) for column in sizes.T])
    return fixed / (sizes / typical).max(1, keepdims=True, initial=1)


def covariate_weights(fixed: np.ndarray) -> np.ndarray:
    """min(1, χ²₀.₉₅ / d²), with d from concentration steps towards the minimum covariance determinant."""
    return remembered((covariate_weights, fixed), lambda: _covariate_weights(fixed)).copy()


def _covariate_weights(fixed: np.ndarray) -> np.ndarray:
    centred = fixed - np.median(fixed, axis=0)
    spread = np.median(np.abs(centred), axis=0)
    # Indicators, and columns that are mostly one value, have no outliers of their own.
    measured = (spread > 0) & np.array([len(np.unique(column)) > 2 for column in fixed.T], bool)
    if not measured.any():
        return np.ones(len(fixed))
    points = centred[:, measured] / spread[measured]
    size = points.shape[1]
    distances = (points**2).sum(1)
    for _ in range(_STEPS):
        distances = _distances(points, distances <= np.quantile(distances, _CONCENTRATED))
    distances *= chdtri(size, 0.5) / np.median(distances)
    cutoff = chdtri(size, 0.025)
    distances = _distances(points, distances <= cutoff) * chdtr(size + 2, cutoff) / 0.975
    limit = chdtri(size, 0.05)
    return limit / np.maximum(distances, limit)


def _distances(points: np.ndarray, kept: np.ndarray) -> np.ndarray:
    centred = points - points[kept].mean(0)
    precision = np.linalg.pinv(centred[kept].T @ centred[kept] / kept.sum())
    return np.einsum("ni,ni->n", centred @ precision, centred)
