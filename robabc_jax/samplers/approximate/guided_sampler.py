"""The settings of guided proposals, and the adjustment of their draws."""

from dataclasses import replace

import numpy as np

from robabc_jax.core.problem import Problem
from robabc_jax.samplers.approximate.abc_mcmc import AbcMcmc
from robabc_jax.samplers.approximate.adjustment import AdjustedSampler, adjust
from robabc_jax.samplers.approximate.guided import Guided, GuidedWarmup
from robabc_jax.samplers.engine.bandwidth import widening
from robabc_jax.samplers.engine.driver import Driver, Progress
from robabc_jax.samplers.engine.sampler import Plan, Sampler
from robabc_jax.samplers.engine.shapes import power_of_two

_CHAINS = 4
# Draws for each effective one, beyond which the next sampler takes over.
_TRIAL_DRAWS = 60
_FEWEST_LANES, _MOST_LANES, _BLOCK_NUMBERS = 8, 128, 2**17


class GuidedSampler(Sampler):
    failure = AdjustedSampler.failure

    @classmethod
    def planned(cls, plan: Plan) -> "GuidedSampler":
        parameters, workload, costly = (
            plan.problem.parameters,
            plan.workload,
            plan.problem.functions.extensions.costly,
        )
        shape = workload.shape(plan.ess, plan.request.chains or (None if plan.markov else _CHAINS))
        if not shape.wide:
            most = min(_MOST_LANES, _BLOCK_NUMBERS / workload.numbers)
            shape = replace(
                shape, width=power_of_two(most) if most >= _FEWEST_LANES else workload.least_width
            )
        warmup = GuidedWarmup(parameters.size, parameters.blocks[0], shape.chains, plan.markov, costly)
        return cls(
            plan.name, Driver(Guided(costly), warmup, shape, plan.ess, None if costly else _TRIAL_DRAWS)
        )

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
