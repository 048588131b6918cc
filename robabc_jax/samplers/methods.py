"""From a user's choice of method and settings to a driver."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from robabc_jax.core.errors import InputError, check_choice, check_whole
from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.core.trees import fewest_lanes
from robabc_jax.samplers.abc_mcmc import AbcMcmc
from robabc_jax.samplers.adjustment import ADJUSTED_ACCEPTANCE, adjust
from robabc_jax.samplers.alternating import Alternating
from robabc_jax.samplers.alternating_target import AlternatingTarget, independent_roots_are_hopeless
from robabc_jax.samplers.alternating_warmup import SAMPLE_SHARE, AlternatingWarmup
from robabc_jax.samplers.classical import Classical, ClassicalWarmup, LikelihoodTarget
from robabc_jax.samplers.driver import Driver, Progress, Shape
from robabc_jax.samplers.empirical import Empirical, EmpiricalWarmup
from robabc_jax.samplers.empirical_likelihood import has_contributions
from robabc_jax.samplers.exact import Exact
from robabc_jax.samplers.resampling import heavy_tailed, share_kept
from robabc_jax.samplers.warmup import LOWEST_ACCEPTANCE, BandwidthWarmup, RhoWarmup, TrialWarmup, widening

METHODS = ("auto", "exact", "mcmc", "adjusted", "classical", "empirical")
_LIKELIHOODS = ("classical", "empirical")
_ACCEPTANCE = {"mcmc": 0.001, "adjusted": ADJUSTED_ACCEPTANCE}
_FEW_ROWS = 5_000
# Kept draws for each effective one, beyond which independent roots hand over, and a far prior ends the run.
_TRIAL_DRAWS, _FAR_PRIOR_DRAWS = 8, 16
# Failed steps, as a share of accepted ones, that could move a 2.5 % quantile visibly.
_NEGLIGIBLE_FAILURES = 0.005


@dataclass(frozen=True, kw_only=True)
class Request:
    """The sampling options as the user gave them."""

    method: str = "auto"
    ess: int | None = None
    bandwidth: float | None = None
    acceptance: float | None = None
    chains: int | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_whole(1, ess=self.ess, chains=self.chains)
        if self.bandwidth is not None and self.acceptance is not None:
            raise InputError("give bandwidth or acceptance, not both: acceptance is what tunes the bandwidth")
        if self.bandwidth is not None:
            if self.method not in ("auto", "exact", *_ACCEPTANCE):
                raise InputError(f"method {self.method} has no bandwidth")
            if not 0 <= self.bandwidth < math.inf or (self.bandwidth == 0 and self.method in _ACCEPTANCE):
                raise InputError(
                    f"bandwidth is the variance of the kernel and must be positive, not {self.bandwidth}"
                )
        if self.acceptance is not None:
            if self.method not in ("auto", *_ACCEPTANCE):
                raise InputError(f"acceptance tunes the bandwidth of mcmc and adjusted, not of {self.method}")
            if not LOWEST_ACCEPTANCE <= self.acceptance <= 0.5:
                raise InputError(
                    f"acceptance is a share between {LOWEST_ACCEPTANCE:g} and 0.5 (0.001 is 0.1 %), "
                    f"not {self.acceptance}"
                )

    def resolve(
        self, problem: Problem, smooth: bool, *, fewest_blocks: int = 2, markov: bool = False
    ) -> "Method":
        """With ``markov``, the chains' own states are draws of the posterior, with no weights."""
        name = self._name(problem, smooth)
        ess = self.ess or (4000 if name == "exact" and problem.y.size <= _FEW_ROWS else 1000)
        numbers, size = max(problem.y.size, math.prod(problem.noise_shape)), problem.parameters.size

        def shape(acceptance: float = 1.0) -> Shape:
            return Shape.choose(
                numbers,
                ess,
                chains=self.chains,
                acceptance=acceptance,
                fewest_blocks=fewest_blocks,
                fewest_lanes=fewest_lanes(problem.data, numbers),
            )

        if name == "exact":
            bandwidth, chains = self.bandwidth or 0.0, shape().chains
            if markov or bandwidth or problem.functions.extensions.marginal is None:
                return Method(
                    name, Driver(Exact(bool(bandwidth)), RhoWarmup(chains, bandwidth, markov), shape(), ess)
                )
            tuner = AlternatingWarmup(problem.parameters.blocks[1], chains)
            fallback = Method(name, Driver(Alternating(), tuner, shape(), ess))
            trial = Driver(Exact(), TrialWarmup(chains), shape(), ess, _TRIAL_DRAWS)
            return Method(name, trial, fallback)
        if name == "classical":
            return Method(name, Driver(Classical(), ClassicalWarmup(), Shape(self.chains or 4, 1), ess))
        if name == "empirical":
            return Method(name, Driver(Empirical(), EmpiricalWarmup(size), shape(), ess))
        if self.bandwidth:
            warmup = BandwidthWarmup.holding(self.bandwidth, size)
        else:
            warmup = BandwidthWarmup(size, self.acceptance or _ACCEPTANCE[name])
        return Method(name, Driver(AbcMcmc(name == "adjusted"), warmup, shape(warmup.acceptance), ess))

    def _name(self, problem: Problem, smooth: bool) -> str:
        name = self.method
        if name == "auto":
            asks_for_kernel = self.bandwidth or self.acceptance
            name = (
                "exact"
                if self.bandwidth == 0
                else "adjusted"
                if not smooth
                else "mcmc"
                if asks_for_kernel
                else "exact"
            )
        if name == "exact" and not smooth:
            raise InputError(
                "the exact sampler needs a simulator of normal noise and an estimating function that are "
                'both continuous in the parameters; these are not. Use method "adjusted" or "mcmc"'
            )
        if name == "classical" and problem.functions.log_likelihood is None:
            raise InputError("the classical posterior needs a likelihood: give the Model a log_likelihood")
        if name == "empirical" and not has_contributions(problem):
            raise InputError(
                'method "empirical" needs equations that are a sum over independent observations, which '
                "mixed and NumPyro models do not give. In your own Model, let the estimating function "
                "return one row for each observation"
            )
        return name


@dataclass(frozen=True)
class Method:
    name: str
    driver: Driver
    fallback: "Method | None" = None  # takes over where this one is slow or unreliable

    @property
    def kernel(self) -> str:
        return type(self.driver.kernel).__name__

    def hurried(self) -> "Method":
        """For a prior that is far from the data, where a long run would not help."""
        driver = replace(self.driver, hurry=self.driver.hurry or _FAR_PRIOR_DRAWS)
        return Method(self.name, driver, self.fallback and self.fallback.hurried())

    def skipping_trial(self, problem: Problem, target: Target) -> "Method":
        """The fallback, where it is plain from the estimate that it will be needed."""
        return self.fallback if self.fallback and independent_roots_are_hopeless(problem, target) else self

    def gave_up(self, progress: Progress) -> bool:
        return (
            not self.driver.converged(progress)
            or self.failed_often(progress)
            or (bool(progress.round.tuning[1]) and heavy_tailed(progress.all_draws()[..., -1]))
        )

    def failed_often(self, progress: Progress) -> bool:
        limit = _NEGLIGIBLE_FAILURES
        if self.name in ("exact", "empirical"):
            limit *= self.diagnostics(progress)["acceptance"]
        # There a failure only removes a sample y*, which explains a small part of the variation of θ.
        return progress.failures > (limit / SAMPLE_SHARE if self.kernel == "Alternating" else limit)

    @property
    def needs_float64(self) -> bool:
        """A log likelihood is not bounded: a gross error or a hull's edge can take it beyond float32."""
        return self.name in _LIKELIHOODS or self.kernel == "Alternating"

    def target(self, problem: Problem, target: Target) -> Any:
        if self.kernel == "Alternating":
            return AlternatingTarget.of(problem, target)
        return LikelihoodTarget(problem, target) if self.name in _LIKELIHOODS else target

    def positions(self, problem: Problem, draws: np.ndarray) -> np.ndarray:
        """The posterior's draws from the chains'."""
        if self.name == "adjusted":
            return adjust(problem.parameters, draws.astype(float))
        return draws[..., : problem.parameters.size].astype(float)

    def bandwidth(self, progress: Progress) -> float | None:
        if self.kernel == "Alternating":
            return 0.0
        return float(progress.round.tuning[-1]) if self.name in ("exact", *_ACCEPTANCE) else None

    def diagnostics(self, progress: Progress) -> dict[str, float]:
        found = {"acceptance": progress.acceptance}
        if self.kernel == "Alternating":
            found |= {"rho": float(progress.round.tuning.rho), "failed_solves": progress.failures}
            found["moves"] = float(progress.round.tuning.moves)
        elif self.name == "exact":
            rho, weighted, _ = progress.round.tuning.tolist()
            found |= {"rho": rho, "failed_solves": progress.failures}
            if weighted:
                found["acceptance"] = share_kept(progress.all_draws()[..., -1])
        if self.name == "empirical":
            found["failed_solves"] = progress.failures
        if self.name == "classical":
            found["divergences"] = float(progress.totals[2])
        if bandwidth := self.bandwidth(progress):
            found["widening"] = widening(bandwidth)
        return found
