"""The position at which a simulated statistic has the observed mean: indirect inference."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np


class Limits(NamedTuple):
    """Lengths are in standard errors. Growth and shrinking are shares of a variance plus its offset."""

    rounds: int
    near: float  # after a shorter step comes the last round, which has the most samples
    shrinking: float
    growth: float = math.inf
    longest: float = math.inf


class Matching(NamedTuple):
    """One round."""

    position: np.ndarray
    mean: np.ndarray  # of the statistic there
    slope: np.ndarray  # of that mean
    variability: np.ndarray  # the statistic's covariance
    gain: np.ndarray  # the slope's inverse
    covariance: np.ndarray  # of the position that matches a sample
    target: np.ndarray  # where the step leads
    distance: float  # to there


# From a position, whether the round is the last, and the round before: the nearest position in the support,
# the statistic of samples there ``(samples, d)``, and the slope of its mean.
Simulate = Callable[[np.ndarray, bool, Matching | None], tuple[np.ndarray, np.ndarray, np.ndarray]]


def matchings(
    simulate: Simulate,
    inside: Callable[[np.ndarray], np.ndarray],
    observed: np.ndarray,
    position: np.ndarray,
    offsets: np.ndarray,
    limits: Limits,
) -> Iterator[Matching]:
    """``inside`` projects onto the support. An infinite offset marks what may change by any factor."""
    found = None
    for count in range(limits.rounds):
        last = count == limits.rounds - 1 or (found is not None and found.distance < limits.near)
        position, values, slope = simulate(position, last, found)
        mean, variability, gain = values.mean(0), np.atleast_2d(np.cov(values.T)), np.linalg.pinv(slope)
        step, covariance = gain @ (observed - mean), gain @ variability @ gain.T
        errors = np.maximum(np.diag(covariance), np.finfo(float).tiny) ** 0.5
        step /= max(1, np.abs(step / errors).max() / limits.longest)
        change = step / (position + offsets)
        # On the boundary, the step is as long as what is left of it inside.
        target = inside(
            position + step / max(1, change.max() / limits.growth, -change.min() / limits.shrinking)
        )
        distance = float(np.abs((target - position) / errors).max())
        yield (found := Matching(position, mean, slope, variability, gain, covariance, target, distance))
        if last:
            return
        position = target
