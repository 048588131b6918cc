"""The exact sampler's settings: independent roots where they serve, and otherwise a chain."""

from dataclasses import dataclass, replace

import numpy as np

from robabc_jax.core.problem import Problem
from robabc_jax.samplers.engine.bandwidth import widening
from robabc_jax.samplers.engine.driver import Driver, Progress
from robabc_jax.samplers.engine.kernel import Round, Warmup
from robabc_jax.samplers.engine.resampling import chain_acceptance, tail_index
from robabc_jax.samplers.engine.sampler import NEGLIGIBLE_FAILURES, Plan, Sampler
from robabc_jax.samplers.exact.kernel import Exact, Tuning
from robabc_jax.samplers.exact.proposal import FAILED_SOLVES, adapted_rho

# Independent proposals are kept if this share is accepted; otherwise ρ is raised.
_GOOD_ACCEPTANCE = 0.2
_TRIAL_STEPS, _FIRST_STEPS = 1024, 16
_RHO_ROUNDS = 14
_MOST_THINNING = 32
# Roots for each effective draw, beyond which they hand over to the alternating chain.
_TRIAL_DRAWS = 8
# That chain holds θ while it changes the screening, so it is slow where screenings differ much.
_POOLED_TRIAL_DRAWS = 30
# Where solves are costly, so is every other way. Roots then get a longer trial, and more for each draw.
_PATIENT_TRIAL, _PATIENT_DRAWS = 256, 20
# Tails of the weights: with no variance, and with too slow a convergence (Vehtari and others, 2024).
_HEAVY_TAIL, _USELESS_TAIL = 0.5, 0.7
# ESS × rows × parameters that take well under a second, against several for XLA to optimise the sampler.
_BRIEF_WORK = 5e7


@dataclass(frozen=True)
class RhoWarmup(Warmup):
    """Where the weights are even, every root is kept with its weight; unless a ``markov`` chain is needed."""

    chains: int
    bandwidth: float = 0.0
    markov: bool = False
    patient: bool = False

    keeps_trial = True

    def _tuning(self, rho: float, weighted: bool = False) -> Tuning:
        return Tuning(float(rho), float(weighted), float(self.bandwidth))

    def first(self) -> Round:
        if self.markov:
            return Round(self._tuning(0), _FIRST_STEPS, 1)
        steps = min(max(_TRIAL_STEPS // self.chains, 4), _FIRST_STEPS)
        return Round(self._tuning(0, True), max(steps, self.patient * _PATIENT_TRIAL // self.chains), 1)

    def _even(self, acceptance: float, draws: np.ndarray, least: float) -> bool:
        least = 1 / _PATIENT_DRAWS if self.patient else least
        return bool(acceptance) and chain_acceptance(draws[..., -1]) >= least

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round | None:
        if last.tuning.weighted:
            if self._even(acceptance, draws, 2 * _GOOD_ACCEPTANCE):
                return last._replace(draws=0)
            return Round(self._tuning(0), _FIRST_STEPS, 1)
        # The first round only carries the chains away from their start, where everything is accepted.
        if finished == 1:
            return last
        rho = float(last.tuning.rho)
        if finished == 2 and self.markov and acceptance >= 2 * _GOOD_ACCEPTANCE:
            return last._replace(draws=0)
        if finished == _RHO_ROUNDS:
            return Round(last.tuning, 0, _thinning(max(acceptance, 0.05) * (1 - rho)) if acceptance else 1)
        if rho > 0 or acceptance < _GOOD_ACCEPTANCE:
            rho = adapted_rho(rho, acceptance, finished)
        return Round(self._tuning(rho), 32, _thinning(2 * (1 - rho)) if acceptance else 1)


@dataclass(frozen=True)
class TrialWarmup(RhoWarmup):
    """Independent roots or nothing, for a model that has a better sampler than the Markov chain in ρ."""

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round | None:
        if not last.tuning.weighted:  # Stored chains that were still warming up.
            return self.first()
        return last._replace(draws=0) if self._even(acceptance, draws, _GOOD_ACCEPTANCE) else None


def _thinning(renewal: float) -> int:
    """Steps in which half of the noise is renewed, at this share a step."""
    return min(max(1, int(0.5 / renewal)), _MOST_THINNING)


class ExactSampler(Sampler):
    failure = FAILED_SOLVES

    @classmethod
    def planned(cls, plan: Plan) -> "ExactSampler":
        shape, bandwidth = plan.shape(), plan.request.bandwidth or 0.0
        warmup = RhoWarmup(shape.chains, bandwidth, plan.markov, plan.problem.functions.extensions.costly)
        return cls(plan.name, Driver(Exact(bool(bandwidth)), warmup, shape, plan.ess))

    @classmethod
    def refusal(cls, problem: Problem, smooth: bool) -> str | None:
        if smooth:
            return None
        return (
            "the exact sampler needs a simulator of normal noise and an estimating function that are "
            'both continuous in the parameters; these are not. Use method "adjusted" or "mcmc"'
        )

    def bandwidth(self, run: Progress) -> float:
        return float(run.round.tuning.bandwidth)

    def diagnostics(self, run: Progress) -> dict[str, float]:
        share, bandwidth = self.driver.unweighted(run).share, self.bandwidth(run)
        found = {"acceptance": run.acceptance if share is None else share}
        found |= {"rho": float(run.round.tuning.rho), "failed_solves": run.failures}
        return found | ({"widening": widening(bandwidth)} if bandwidth else {})

    def tolerated_failures(self, run: Progress) -> float:
        return NEGLIGIBLE_FAILURES * self.diagnostics(run)["acceptance"]

    def gave_up(self, run: Progress) -> bool:
        limit = _USELESS_TAIL if self.driver.warmup.patient else _HEAVY_TAIL  # type: ignore[attr-defined]
        weighted = bool(run.round.tuning.weighted)
        return super().gave_up(run) or (weighted and tail_index(run.all_draws()[..., -1]) > limit)


class RootsSampler(ExactSampler):
    """Independent roots on trial, in a model that has a better way than the Markov chain in ρ."""

    @classmethod
    def planned(cls, plan: Plan) -> "RootsSampler":
        shape, workload, patient = plan.shape(), plan.workload, plan.problem.functions.extensions.costly
        work = plan.ess * workload.numbers * plan.problem.parameters.size
        once = (workload.alone or workload.few) and not (workload.wide or plan.request.long)
        kernel = Exact(brief=once and work <= _BRIEF_WORK)
        warmup, limit = (
            TrialWarmup(shape.chains, patient=patient),
            _PATIENT_DRAWS if patient else _TRIAL_DRAWS,
        )
        return cls(plan.name, Driver(kernel, warmup, shape, plan.ess, limit))

    def pooling(self) -> "RootsSampler":
        return replace(self, driver=replace(self.driver, draws_limit=_POOLED_TRIAL_DRAWS))
