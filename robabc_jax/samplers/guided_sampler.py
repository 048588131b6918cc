"""The method "adjusted": guided proposals where they serve, and otherwise another sampler."""

from dataclasses import dataclass, replace

import numpy as np

from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.samplers.abc_mcmc import AbcMcmc
from robabc_jax.samplers.adjustment import AdjustedSampler, adjust
from robabc_jax.samplers.bandwidth import widening
from robabc_jax.samplers.driver import Driver, Progress
from robabc_jax.samplers.guided import Guided, GuidedWarmup
from robabc_jax.samplers.sampler import Plan, Sampler
from robabc_jax.samplers.screened import ScreenedSampler
from robabc_jax.samplers.shapes import power_of_two

_CHAINS = 4
# Draws for each effective one, beyond which the fallback takes over.
_TRIAL_DRAWS = 60
_FEWEST_LANES, _MOST_LANES, _BLOCK_NUMBERS = 8, 128, 2**17


@dataclass(frozen=True)
class GuidedSampler(Sampler):
    outdone: bool = (
        False  # the fallback sees more of the data than the estimate holds, however the trial goes
    )

    failure = AdjustedSampler.failure

    @classmethod
    def planned(cls, plan: Plan) -> Sampler:
        chain, request, parameters = AdjustedSampler.planned(plan), plan.request, plan.problem.parameters
        # The roots of a smooth model are the exact sampler's, and a separated direction has none.
        costly = plan.problem.functions.extensions.costly
        if (plan.smooth and not costly) or request.bandwidth or request.acceptance:
            return chain
        free = (
            request.method == "auto" and not plan.markov and not ScreenedSampler.refusal(plan.problem, False)
        )
        fallback = ScreenedSampler.planned(replace(plan, name="screened")) if free else chain
        if parameters.unsimulated:
            return fallback if plan.problem.functions.extensions.latent else chain
        ess = chain.driver.ess
        shape = plan.room.shape(ess, request.chains or (None if plan.markov else _CHAINS))
        if not shape.wide:
            room = min(_MOST_LANES, _BLOCK_NUMBERS / plan.room.numbers)
            shape = replace(
                shape, width=power_of_two(room) if room >= _FEWEST_LANES else plan.room.least_width
            )
        warmup = GuidedWarmup(parameters.size, parameters.blocks[0], shape.chains, plan.markov, costly)
        if costly:
            return cls(plan.name, Driver(Guided(costly), warmup, shape, ess))
        outdone = free and not plan.problem.functions.extensions.sufficient
        return cls(plan.name, Driver(Guided(), warmup, shape, ess, _TRIAL_DRAWS), fallback, outdone)

    def gave_up(self, run: Progress) -> bool:
        return self.outdone or super().gave_up(run)

    def skipping_trial(self, problem: Problem, solved: Target) -> Sampler:
        return self.fallback if self.outdone and self.fallback else self

    @property
    def unnamed_kernel(self) -> str:
        return AbcMcmc.__name__

    def positions(self, problem: Problem, draws: np.ndarray) -> np.ndarray:
        return adjust(problem.parameters, draws[..., : 2 * problem.parameters.size].astype(float))

    def bandwidth(self, run: Progress) -> float:
        return float(run.round.tuning.bandwidth)

    def diagnostics(self, run: Progress) -> dict[str, float]:
        share = self.driver.unweighted(run).share
        return {
            "acceptance": run.acceptance if share is None else share,
            "widening": widening(self.bandwidth(run)),
        }
