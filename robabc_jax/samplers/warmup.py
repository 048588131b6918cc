"""Warm-up: ρ for the exact sampler, the bandwidth h for Algorithm 1."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaincinv

from robabc_jax.core.errors import InputError
from robabc_jax.samplers.kernel import Round, Warmup

# Independent proposals are kept if this share is accepted; otherwise ρ is raised to reach the next.
_GOOD_ACCEPTANCE, _AIMED_ACCEPTANCE = 0.2, 0.25
_TRIAL_STEPS = 1024
_RHO_ROUNDS = 14
_SMALLEST_INNOVATION = 0.05
_MOST_THINNING = 32

_BANDWIDTH_ROUNDS = 7
_ACCEPTANCES_A_DRAW = 4
LOWEST_ACCEPTANCE = 1e-6
# The variance of a proposed η beyond h: two simulations' noise, and a t₅ step that lands near.
_PROPOSED_VARIANCE = 3.3


@dataclass(frozen=True)
class RhoWarmup(Warmup):
    """Where the weights are even, every root is kept with its weight; unless a ``markov`` chain is needed."""

    chains: int
    bandwidth: float = 0.0
    markov: bool = False

    def _tuning(self, rho: float, weighted: bool = False) -> np.ndarray:
        return np.array([rho, weighted, self.bandwidth], float)

    def first(self) -> Round:
        # Weighted roots need no burn-in, only enough steps to measure the acceptance rate.
        steps = 16 if self.markov else min(max(_TRIAL_STEPS // self.chains, 4), 16)
        return Round(self._tuning(0), steps, 1)

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round | None:
        # The first round only carries the chains away from their start, where everything is accepted.
        if finished == 1:
            return last
        rho = float(last.tuning[0])
        if finished == 2 and acceptance >= 2 * _GOOD_ACCEPTANCE:
            return Round(self._tuning(0, not self.markov), 0, 1)
        if finished == _RHO_ROUNDS:
            return Round(last.tuning, 0, _thinning(max(acceptance, 0.05) * (1 - rho)) if acceptance else 1)
        if rho > 0 or acceptance < _GOOD_ACCEPTANCE:
            rho = adapted_rho(rho, acceptance, finished)
        return Round(self._tuning(rho), 32, _thinning(2 * (1 - rho)) if acceptance else 1)


@dataclass(frozen=True)
class TrialWarmup(RhoWarmup):
    """Independent roots or nothing, for a model that has a better sampler than the Markov chain in ρ."""

    def first(self) -> Round:
        return super().first()._replace(draws=2)

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round | None:
        if finished == 1:
            return super().first()
        return Round(self._tuning(0, True), 0, 1) if acceptance >= _GOOD_ACCEPTANCE else None


def adapted_rho(rho: float, acceptance: float, finished: int) -> float:
    """A step towards the ρ at which a quarter of the proposals are accepted."""
    gain = 3 / math.sqrt(max(1, finished - 6))
    innovation = math.sqrt(1 - rho**2) * math.exp(gain * (acceptance - _AIMED_ACCEPTANCE))
    return math.sqrt(1 - min(max(innovation, _SMALLEST_INNOVATION), 1) ** 2)


def _thinning(renewal: float) -> int:
    """Steps in which half of the noise is renewed, at this share a step."""
    return min(max(1, int(0.5 / renewal)), _MOST_THINNING)


def expected_acceptance(bandwidth: float, size: int) -> float:
    """Algorithm 1's acceptance rate if η were normal: 2 P(|η*| < |η|), an F probability."""
    return 2 * float(betainc(size / 2, size / 2, bandwidth / (2 * bandwidth + _PROPOSED_VARIANCE)))


def bandwidth_for(acceptance: float, size: int) -> float:
    """The inverse of ``expected_acceptance``."""
    share = float(betaincinv(size / 2, size / 2, min(acceptance, 0.9) / 2))
    return _PROPOSED_VARIANCE * share / (1 - 2 * share)


def widening(bandwidth: float) -> float:
    """The factor on posterior standard deviations: the kernel adds h to the unit variance of η."""
    return math.sqrt(1 + bandwidth)


@dataclass(frozen=True)
class BandwidthWarmup(Warmup):
    """Holds h at ``bandwidth``, or moves it along the normal theory's curve to reach ``acceptance``."""

    size: int
    acceptance: float
    bandwidth: float | None = None

    @classmethod
    def holding(cls, bandwidth: float, size: int) -> "BandwidthWarmup":
        acceptance = expected_acceptance(bandwidth, size)
        if acceptance < LOWEST_ACCEPTANCE:
            raise InputError(
                f"with {size} parameters and bandwidth {bandwidth:g}, Algorithm 1 would accept about "
                f'{acceptance:.0e} of its proposals. Use method "exact", or a bandwidth of at least '
                f"{bandwidth_for(LOWEST_ACCEPTANCE, size):.2g}"
            )
        return cls(size, acceptance, bandwidth)

    def _thin(self, acceptance: float) -> int:
        return math.ceil(_ACCEPTANCES_A_DRAW / max(acceptance, self.acceptance / 10))

    def first(self) -> Round:
        bandwidth = self.bandwidth or bandwidth_for(self.acceptance, self.size)
        return Round(np.array([bandwidth], float), 8, self._thin(self.acceptance))

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round:
        count = 0 if finished == _BANDWIDTH_ROUNDS else 12
        if self.bandwidth is not None:
            return Round(last.tuning, count, self._thin(acceptance))
        # Later corrections are damped, which averages the noise of the measured rates.
        shortfall = np.clip(self.acceptance / max(acceptance, 1e-300), 0.05, 20) ** (1 / max(1, finished - 2))
        bandwidth = bandwidth_for(
            expected_acceptance(float(last.tuning[0]), self.size) * shortfall, self.size
        )
        return Round(np.array([bandwidth]), count, last.thin)
