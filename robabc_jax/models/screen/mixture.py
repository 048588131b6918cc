"""The law of a normal score that may be an outlier: N(0, 1), or one of fourteen outlying components.

A *unit* is a row or a group. Its score has k coordinates; an outlying component widens them all, and
moves the first. Arrays are ``(lanes, units)``, with the components on a leading axis.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.special import ndtri

MEANS = np.array([0, 0, 0, 0, 0, 5, -5, 7.5, -7.5, 12, -12, 30, -30, 0, 0], float)
SCALES = np.array([1, 3, 5, 10, 30, 1.3, 1.3, 1.6, 1.6, 3, 3, 10, 10, 100, 2000], float)
# The last component is flat in effect: a unit in it says nothing about the model.
FLAT = len(SCALES) - 1
# Nothing of one kind is set aside unless some unit of it has this probability of being an outlier.
ACTING = 0.35
_DIRICHLET = np.append(15, np.full(FLAT, 1 / FLAT))
_FURTHEST = 4000.0
_LEAST_LOG_DENSITY, _LEAST_SHARE = -80.0, 1e-7
_EM_STEPS, _EM_POINTS = 12, 2000
_NEAR = 1.5  # Such scores count as clean in the shares.
# In standard errors of skewness and kurtosis, and as the chance of so large a score among clean ones.
_SKEWED, _HEAVY, _RARE = 2.4, 2.0, 0.05
# A large cluster of outliers hides from those, but not from the mixture's log likelihood.
_GAIN = 3.0
# For ``Allocation.rebalance``. The bins are in clean sds.
_MANY, _UNITS_A_STEP, _MOST_STEPS = 2000, 500, 200
_BINS, _BIN_WIDTH, _LEAST_RATIO = 64, 0.125, 0.01


@cache
def _polynomials(size: int) -> np.ndarray:
    """Each component's log density, as coefficients of 1, z₁ and |z|²."""
    constants = -size * np.log(SCALES) - (MEANS / SCALES) ** 2 / 2
    return np.column_stack([constants, MEANS / SCALES**2, -0.5 / SCALES**2]).astype(np.float32)


def densities(scores: np.ndarray) -> np.ndarray:
    """``(components, ...)`` for ``(k, ...)``, without the normal's constant."""
    features = np.empty((3, *scores.shape[1:]), np.float32)
    near = np.maximum(np.minimum(scores, _FURTHEST), -_FURTHEST).astype(np.float32)
    features[0], features[1], features[2] = 1, near[0], near[0] ** 2 if len(near) == 1 else (near**2).sum(0)
    logs = _polynomials(len(scores)) @ features.reshape(3, -1)
    # The floor keeps clear of subnormal numbers, which are slow. Only the flat component may win by it.
    np.maximum(logs, _LEAST_LOG_DENSITY, out=logs)
    logs[FLAT] = np.maximum(logs[FLAT], _LEAST_LOG_DENSITY / 2)
    return np.exp(logs, out=logs).reshape(len(SCALES), *scores.shape[1:])


class Allocation:
    """In each lane, the component of every unit and the shares of the components."""

    def __init__(self, shares: np.ndarray, eligible: np.ndarray, most: int) -> None:
        """``eligible`` multiplies each unit's odds of being an outlier. At most ``most`` are at once.

        A unit with infinite odds is in the flat component.
        """
        self.shares = shares.astype(np.float32)  # (lanes, components)
        self.labels = np.zeros((len(shares), len(eligible)), np.intp)
        self.probabilities = np.zeros(self.labels.shape, np.float32)  # of not being clean, at the last draw
        self.open = bool(eligible.any())  # whether any unit can be an outlier
        self._certain, self._most = np.flatnonzero(np.isinf(eligible)), most
        self._eligible = np.where(np.isinf(eligible), 1, eligible).astype(np.float32)

    def close(self) -> None:
        self.labels, self._eligible, self.open = 0 * self.labels, 0 * self._eligible, False

    def outlying(self, found: np.ndarray) -> np.ndarray:
        """The outlying components' part of the mixture's density, from ``densities``."""
        return (self.shares[:, None, 1:] @ found[1:].swapaxes(0, 1))[:, 0] * self._eligible

    def density(self, found: np.ndarray) -> np.ndarray:
        return self.shares[:, :1] * found[0] + self.outlying(found)

    def draw(self, found: np.ndarray, generator: Generator) -> None:
        """The labels given the scores' ``densities``, and then the shares given the labels."""
        outlying = self.outlying(found)
        total = self.shares[:, :1] * found[0] + outlying
        self.probabilities, mark = outlying / total, generator.random(total.shape, np.float32) * total
        lane, unit = np.nonzero(mark < outlying)
        reach = np.cumsum(found[1:FLAT, lane, unit] * self.shares.T[1:FLAT, lane], 0)
        labels = np.zeros_like(self.labels)
        labels[lane, unit] = 1 + (reach * self._eligible[unit] <= mark[lane, unit]).sum(0)
        crowded = np.bincount(lane, minlength=len(labels)) > self._most
        if crowded.any():
            # Such a lane keeps the outliers that are least like clean values.
            surest = np.argsort(np.argsort(found[0, crowded], 1), 1) < self._most
            labels[crowded] *= surest
        cells = labels + len(SCALES) * np.arange(len(labels))[:, None]
        counts = np.bincount(cells.ravel(), minlength=self.shares.size).reshape(self.shares.shape)
        self.labels = labels
        self.labels[:, self._certain], self.probabilities[:, self._certain] = FLAT, 1
        gammas = generator.standard_gamma(counts + _DIRICHLET)
        self.shares = np.maximum(gammas / gammas.sum(1, keepdims=True), _LEAST_SHARE).astype(np.float32)

    @property
    def many(self) -> bool:
        return self.open and self.labels.shape[1] >= _MANY

    def rebalance(self, squares: np.ndarray, size: int, generator: Generator) -> np.ndarray:
        """Draw the mildest component's share again, and the factor ``(lanes, 1)`` on the clean variance.

        Those two make up for each other, so among many units each sweep would move them very little. Here
        they take many Gibbs steps on a histogram of the scores' ``squares``. The labels must be drawn next.
        """
        (lanes, units), mild = self.labels.shape, self.labels <= 1
        cells = np.minimum(np.sqrt(squares) / _BIN_WIDTH, _BINS - 1).astype(np.intp)
        cells += _BINS * np.arange(lanes)[:, None]
        counts, sums, eligible = (
            np.bincount(cells.ravel(), (mild * each).ravel(), lanes * _BINS).reshape(lanes, _BINS)
            for each in (1.0, squares, self._eligible)
        )
        means, odds = sums / np.maximum(counts, 1), eligible / np.maximum(counts, 1) * SCALES[1] ** -size
        counts, shares, ratio = counts.astype(np.int64), self.shares.astype(float), np.ones((lanes, 1))
        relative = shares[:, 1:2] / shares[:, :1]
        for _ in range(min(units // _UNITS_A_STEP, _MOST_STEPS)):
            wide = relative * odds * np.exp(np.minimum(means / ratio * (1 - SCALES[1] ** -2) / 2, 80))
            clean = counts - generator.binomial(counts, wide / (1 + wide))
            kept = clean.sum(1, keepdims=True)
            freedom = generator.chisquare(size * np.maximum(kept, 1))
            ratio = np.maximum((clean * means).sum(1, keepdims=True) / freedom, _LEAST_RATIO)
            gammas = generator.standard_gamma(
                np.hstack([kept, counts.sum(1)[:, None] - kept]) + _DIRICHLET[:2]
            )
            relative = np.minimum(gammas[:, 1:] / gammas[:, :1], 1)  # The clean units are the majority.
        shares[:, :2] = (
            shares[:, :2].sum(1, keepdims=True) * np.hstack([1 + 0 * relative, relative]) / (1 + relative)
        )
        self.shares = np.maximum(shares, _LEAST_SHARE).astype(np.float32)
        return ratio

    def keep(self, lanes: np.ndarray) -> None:
        self.shares, self.labels = self.shares[lanes], self.labels[lanes]


def representative(scores: np.ndarray) -> np.ndarray:
    """The scores, or evenly spaced quantiles of very many."""
    if len(scores) <= _EM_POINTS:
        return scores
    return np.sort(scores)[((np.arange(_EM_POINTS) + 0.5) * len(scores) / _EM_POINTS).astype(int)]


class Fit(NamedTuple):
    """The mixture for independent scores, whose clean part is N(centre, scale²)."""

    centre: float
    scale: float
    shares: np.ndarray

    @classmethod
    def of(cls, scores: np.ndarray, *, free: bool = True, steps: int = _EM_STEPS) -> "Fit":
        """By EM from the shortest half. Unless ``free``, the clean part is N(0, 1)."""
        points, fit = representative(scores), cls(0.0, 1.0, _DIRICHLET / _DIRICHLET.sum())
        if free:
            ordered, half = np.sort(points), len(points) // 2
            low = np.argmin(ordered[half:] - ordered[: len(points) - half])
            centre, scale = ordered[[low, low + half]] @ [[0.5, -0.75], [0.5, 0.75]]
            fit = fit._replace(centre=centre, scale=min(max(scale, 0.05), 1))
        for _ in range(steps):
            parts = fit._parts(points)
            parts /= parts.sum(0)
            counts = parts.sum(1) * len(scores) / len(points) + _DIRICHLET
            fit = fit._replace(shares=counts / counts.sum())
            if free and (clean := parts[0].sum()) > 1:
                near = np.clip(points, -_FURTHEST, _FURTHEST)
                centre = parts[0] @ near / clean
                scale = max(np.sqrt(parts[0] @ (near - centre) ** 2 / clean), 0.05)
                fit = fit._replace(centre=centre, scale=scale)
        return fit

    def _parts(self, scores: np.ndarray) -> np.ndarray:
        return densities((scores[None] - self.centre) / self.scale) * self.shares[:, None]

    def probabilities(self, scores: np.ndarray) -> np.ndarray:
        """Of being an outlier."""
        parts = self._parts(scores)
        return parts[1:].sum(0) / parts.sum(0)

    def log_density(self, scores: np.ndarray) -> np.ndarray:
        return np.log(self._parts(scores).sum(0) / self.scale)


def probabilities(scores: np.ndarray) -> np.ndarray:
    """Of being an outlier, for standard scores. Each is judged by the shares that the others give."""
    far = np.abs(scores) > _NEAR
    found = densities(scores[None, far]).astype(float)
    prior = _DIRICHLET + (len(scores) - far.sum()) * (np.arange(len(SCALES)) == 0)
    parts = np.zeros_like(found)
    for _ in range(_EM_STEPS):
        parts = found * ((prior + parts.sum(1))[:, None] - parts)
        parts /= parts.sum(0)
    counts = prior + parts.sum(1)
    chances = Fit(0.0, 1.0, counts / counts.sum()).probabilities(scores).astype(float)
    chances[far] = parts[1:].sum(0)
    return chances


def _gain(standardised: np.ndarray) -> float:
    return float(Fit.of(standardised).log_density(standardised).sum() + len(standardised) / 2)


def suspicious(scores: np.ndarray) -> bool:
    """Whether scores may hold outliers, also masked ones. Clean scores do about one time in ten."""
    if len(scores) < 3:
        return False
    centred = np.clip(scores, -_FURTHEST, _FURTHEST)
    centred = centred - centred.mean()
    squares, count = centred * centred, len(scores)
    if not (variance := squares.mean()) > 0:
        return False
    skewness, kurtosis = squares @ centred / count / variance**1.5, squares @ squares / count / variance**2
    # Their exact moments in normal samples, and Grubbs's statistic as a normal score.
    skewness_variance = 6 * (count - 2) / ((count + 1) * (count + 3))
    kurtosis_variance = (
        24 * count * (count - 2) * (count - 3) / ((count + 1) ** 2 * (count + 3) * (count + 5))
    )
    largest = -(count - 2.5) * np.log(max(1 - squares.max() / variance / (count - 1), 1e-300))
    return bool(
        skewness**2 > _SKEWED**2 * skewness_variance
        or kurtosis - 3 * (count - 1) / (count + 1) > _HEAVY * kurtosis_variance**0.5
        or largest > ndtri(_RARE / 2 / count) ** 2
        or _gain(centred / variance**0.5) > _GAIN
    )
