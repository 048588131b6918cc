"""A model's Gibbs sampler for the mixture, run from several starts until it can be read."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.random import Generator

from robabc_jax.core.screening import Screen
from robabc_jax.models.screen.mixture import Allocation

_SETTLING, _COMPARING, _READING, _MOST_READING = 8, 6, 12, 60  # sweeps
# Of the mean number of outliers among n units, over √n. It moves a variance by about twice as many errors.
_COUNT_ERROR = 0.06
# In log density. A lane this far below the best start, or so many of its own sds, is in a false mode.
_FALSE_MODE, _FALSE_MODE_SDS = 8.0, 4.0
# Numbers that a sweep touches: in all its lanes at once, and in all the screenings of one fit.
_SWEEP_WORK, _ALL_WORK = 2**13, 2**25
_FEWEST_LANES, _MOST_LANES = 2, 32
# Once burnt in, each chain branches, since a wider sweep costs less for each screening.
_WIDENING = 4


class Sweeps(ABC):
    """Chains on the parameters and on the allocation of each kind of unit: rows, then each grouping.

    A sweep binds new arrays and changes none in place, so that a shallow copy goes on by itself.
    """

    allocations: list[Allocation]
    origins: np.ndarray  # (lanes,) the start that each lane came from

    @abstractmethod
    def sweep(self, generator: Generator) -> None: ...

    @abstractmethod
    def log_density(self) -> np.ndarray:
        """``(lanes,)`` of the data, with the coefficients and effects roughly integrated out."""

    @abstractmethod
    def keep(self, lanes: np.ndarray) -> None:
        """Go on with these lanes' states."""

    @abstractmethod
    def observe(self) -> Sequence[np.ndarray]:
        """What the model wants the posterior mean of, each with lanes first."""

    @abstractmethod
    def completed(self, generator: Generator) -> np.ndarray:
        """``(lanes, n)``: the response, with a clean draw in place of whatever is now an outlier."""

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), allocations=[copy(each) for each in self.allocations])
        return other


def lanes_for(work: float, most: int = _MOST_LANES) -> int:
    """For a sweep that touches so many numbers in each lane."""
    return int(np.clip(2 ** np.floor(np.log2(_SWEEP_WORK / work)), _FEWEST_LANES, most))


class Reading(NamedTuple):
    probabilities: list[np.ndarray]  # of being an outlier, for each allocation
    means: list[np.ndarray]  # of what the model observes


def read(sweeps: Sweeps, generator: Generator) -> Reading:
    """Burn in, abandon false modes, and average."""
    for _ in range(_SETTLING):
        sweeps.sweep(generator)
    heights = []
    for _ in range(_COMPARING):
        sweeps.sweep(generator)
        heights.append(sweeps.log_density())
    sweeps.keep(_sound_lanes(np.array(heights), sweeps.origins))
    totals: list[np.ndarray] = []
    shares: list[np.ndarray] = []
    while len(shares) < _READING or (len(shares) < _MOST_READING and not _settled(np.array(shares))):
        sweeps.sweep(generator)
        chances = [each.probabilities for each in sweeps.allocations]
        now = [each.mean(0, float) for each in (*chances, *sweeps.observe())]
        totals = [a + b for a, b in zip(totals, now, strict=True)] if totals else now
        shares.append(np.array([each.sum(1) / each.shape[1] ** 0.5 for each in chances]))
    means, count = [each / len(shares) for each in totals], len(sweeps.allocations)
    return Reading(means[:count], means[count:])


def _settled(counts: np.ndarray) -> bool:
    """From the expected numbers of outliers over the roots of all units, ``(sweeps, allocations, lanes)``."""
    return bool((counts.mean(0).std(1, ddof=1) / counts.shape[2] ** 0.5 < _COUNT_ERROR).all())


def _sound_lanes(heights: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """Each lane itself, or a sound one in its place, from log densities ``(sweeps, lanes)``."""
    heights = np.nan_to_num(heights, nan=-1e300, neginf=-1e300)
    means = heights.mean(0)
    best = max(np.median(means[origins == origin]) for origin in set(origins.tolist()))
    margin = max(_FALSE_MODE, _FALSE_MODE_SDS * heights[:, means >= best].std(0).mean())
    sound = means >= best - margin
    lanes = np.arange(len(means))
    lanes[~sound] = np.resize(lanes[sound], (~sound).sum())
    return lanes


@dataclass(frozen=True, eq=False)
class SweptScreen(Screen):
    """Chains that have been read, and the way from their responses to those of the engine."""

    sweeps: Sweeps
    work: float
    order: np.ndarray  # (n,) the place of each of the model's rows among the chains'
    origin: np.ndarray  # (n,)
    scale: float

    @property
    def affordable(self) -> float:
        return _ALL_WORK / self.work

    def responses(self, generator: Generator) -> Iterator[np.ndarray]:
        sweeps = copy(self.sweeps)
        chains = len(sweeps.origins)
        copies = max(lanes_for(self.work / _WIDENING, _WIDENING * _MOST_LANES // 2) // chains, 1)
        sweeps.keep(np.arange(chains).repeat(copies))
        while True:
            sweeps.sweep(generator)
            responses = (sweeps.completed(generator)[:, self.order] - self.origin) / self.scale
            yield responses.reshape(chains, copies, -1)
