"""The S-estimate by the fast-S search of Salibián-Barrera and Yohai (2006), and the M-step after it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from robabc_jax.models.high_breakdown.losses import LOSSES, Loss

_FEWEST_SUBSETS, _MOST_SUBSETS, _SUBSETS_AT_ONCE = 500, 5_000, 250
_SEARCHED_ROWS = 1_000
# Every subset gets the first steps, the best of them the second, and the best of those all they need.
_FIRST_STEPS, _SECOND_STEPS, _MOST_STEPS = 2, 12, 2_000
_SEMIFINALISTS, _FINALISTS = 60, 3
# In scales, where the efficient bisquare reaches 0. Three normal residuals in a million lie beyond.
REJECTED = LOSSES["bisquare"].efficient
# A rival has a scale within this factor of the best, and would reject the best fit in this share of rows.
_RIVAL_SCALE, _RIVAL_SHARE = 1.15, 0.15
_SETTLED = 1e-9  # the largest change of a weight


@dataclass(frozen=True)
class Scale:
    """The M-scale: the s at which Σ ρ(r / s) = (n − p) E ρ(Z)."""

    loss: Loss
    c: float
    mean_rho: float
    coefficients: int  # p

    def goal(self, rows: int) -> float:
        return (rows - self.coefficients) * self.mean_rho

    def improve(self, residuals: np.ndarray, scale: np.ndarray) -> np.ndarray:
        total = self.loss.rho(residuals / scale, self.c).sum(-1, keepdims=True)
        return np.maximum(scale * np.sqrt(total / self.goal(residuals.shape[-1])), 1e-150)

    def of(self, residuals: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
        """``(..., 1)`` from residuals ``(..., n)``."""
        scale = np.maximum(1.4826 * np.quantile(np.abs(residuals), 0.6, axis=-1, keepdims=True), 1e-150)
        for _ in range(_MOST_STEPS):
            scale, before = self.improve(residuals, scale), scale
            if (np.abs(scale - before) <= tolerance * scale).all():
                break
        return scale


class SEstimate(NamedTuple):
    coefficients: np.ndarray
    scale: float
    rivals: np.ndarray  # (k, p): quite different fits whose scale is nearly as small


def s_estimate(fixed: np.ndarray, y: np.ndarray, scale: Scale) -> SEstimate:
    """The coefficients with the smallest M-scale. The order of the rows plays no part."""
    order, generator = np.lexsort((*fixed.T, y)), np.random.default_rng(0)
    fixed, y = fixed[order], y[order]
    pool = np.arange(len(y))
    if len(y) > (most := max(_SEARCHED_ROWS, 10 * fixed.shape[1])):
        # A random sample could miss a rare level, so rows that span the columns join it.
        spanning = scipy.linalg.qr(fixed.T, mode="r", pivoting=True)[1][: fixed.shape[1]]
        pool = np.union1d(generator.choice(len(y), most, replace=False), spanning)
    # Enough subsets that, with 40 % of outliers, one is clean 99 times in 100.
    wanted = min(max(4.6 * 0.6 ** -min(fixed.shape[1], 20), _FEWEST_SUBSETS), _MOST_SUBSETS)
    some_fixed, some_y, rounds = fixed[pool], y[pool], []
    for _ in range(math.ceil(wanted / _SUBSETS_AT_ONCE)):
        rows = _subsets(some_fixed, generator)
        exact = (np.linalg.pinv(some_fixed[rows]) @ some_y[rows, None])[..., 0]
        rounds.append(_improve(some_fixed, some_y, exact, scale, _FIRST_STEPS))
    candidates, scales = map(np.concatenate, zip(*rounds, strict=True))
    ranked = candidates[np.argsort(scales)]
    # The best subsets often all lead to one root, so the best that are far from it go on as well.
    far = _far_from(ranked[0], ranked, some_fixed, scales.min())
    chosen = np.concatenate([ranked[~far][:_SEMIFINALISTS], ranked[far][: _SEMIFINALISTS // 4]])
    candidates, scales = _improve(some_fixed, some_y, chosen, scale, _SECOND_STEPS)
    starts = candidates[np.argsort(scales)[:_FINALISTS]]
    finalists = np.array([reweight(fixed, y, start, scale.loss, scale.c, scale) for start in starts])
    final = scale.of(y - finalists @ fixed.T)[:, 0]
    best, smallest = finalists[final.argmin()], float(final.min())
    rivals = (scales < _RIVAL_SCALE * scales.min()) & _far_from(best, candidates, some_fixed, smallest)
    return SEstimate(best, smallest, candidates[rivals])


def _far_from(fit: np.ndarray, others: np.ndarray, fixed: np.ndarray, scale: float) -> np.ndarray:
    return (np.abs((others - fit) @ fixed.T) > REJECTED * scale).mean(1) >= _RIVAL_SHARE


def reweight(
    fixed: np.ndarray, y: np.ndarray, start: np.ndarray, loss: Loss, c: float, scale: Scale | float
) -> np.ndarray:
    """Reweighted least squares, which never raises the loss. The scale is held, or follows the fit."""
    coefficients, weights, residuals = start, np.full(len(y), np.inf), y - fixed @ start
    current = scale.of(residuals, 1e-3) if isinstance(scale, Scale) else np.array(scale)
    for _ in range(_MOST_STEPS):
        weights, before = loss.weights(residuals / current, c), weights
        if np.abs(weights - before).max() < _SETTLED:
            break
        roots = np.sqrt(weights)
        coefficients = coefficients + np.linalg.lstsq(roots[:, None] * fixed, roots * residuals)[0]
        residuals = y - fixed @ coefficients
        current = scale.improve(residuals, current) if isinstance(scale, Scale) else current
    return coefficients


def _improve(
    fixed: np.ndarray, y: np.ndarray, coefficients: np.ndarray, scale: Scale, steps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rough steps of ``reweight`` for many candidates ``(k, p)`` at once, and their scales after them."""
    current = scale.of(y - coefficients @ fixed.T, 0.2)
    for _ in range(steps):
        residuals = y - coefficients @ fixed.T
        current = scale.improve(residuals, current)
        weights = scale.loss.weights(residuals / current, scale.c)
        gram = np.stack([(weights * column) @ fixed for column in fixed.T], 1)
        # A level whose rows are all rejected makes the matrix singular; its coefficient then stays.
        gram += 1e-12 * (gram + 1) * np.eye(fixed.shape[1])
        coefficients += np.linalg.solve(gram, ((weights * residuals) @ fixed)[..., None])[..., 0]
    return coefficients, scale.of(y - coefficients @ fixed.T, 1e-3 if steps > _FIRST_STEPS else 0.02)[:, 0]


def _subsets(fixed: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """p rows each, every one drawn from outside the span of those before, so that factors do no harm."""
    count, size = fixed.shape
    directions = fixed / np.maximum(np.linalg.norm(fixed, axis=1, keepdims=True), 1e-300)
    left = np.tile((directions**2).sum(1), (_SUBSETS_AT_ONCE, 1))
    priority = generator.random((_SUBSETS_AT_ONCE, count))
    rows, basis = np.zeros((_SUBSETS_AT_ONCE, size), int), np.zeros((_SUBSETS_AT_ONCE, size, size))
    for j in range(size):
        rows[:, j] = np.where(left >= 1e-6 * left.max(1, keepdims=True), priority, -1).argmax(1)
        new = directions[rows[:, j], None]
        new = (new - new @ basis.mT @ basis)[:, 0]
        basis[:, j] = new / np.maximum(np.linalg.norm(new, axis=1, keepdims=True), 1e-300)
        left -= (basis[:, j] @ directions.T) ** 2
    return rows
