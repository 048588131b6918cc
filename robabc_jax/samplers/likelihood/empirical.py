"""The pseudo-posterior π(θ) R(θ), with R the empirical likelihood of the estimating equations.

R is zero outside a convex hull, and a bounded ψ gives it plateaus far from θ̃. So the kernel uses no
gradient: it is Metropolis–Hastings, with heavy-tailed proposals scaled by K(θ̃).
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.samplers.engine.driver import Driver, Progress
from robabc_jax.samplers.engine.kernel import (
    Info,
    Kernel,
    Round,
    Step,
    Warmup,
    free_frame,
    log_uniform,
    metropolis,
    tiled,
)
from robabc_jax.samplers.engine.sampler import NEGLIGIBLE_FAILURES, Plan, Sampler
from robabc_jax.samplers.likelihood.classical import LikelihoodTarget
from robabc_jax.samplers.likelihood.empirical_likelihood import contributions, has_contributions, log_ratio

# Cauchy proposals: a gross error can put mass dozens of standard errors away.
_DEGREES_OF_FREEDOM = 1
_ROUNDS = 8
_AIMED_ACCEPTANCE = 0.2
_MOST_THINNING = 200


class Tuning(NamedTuple):
    scale: Any  # of a step, in units of √K(θ̃)


class State(NamedTuple):
    whitened: Array  # θ − θ̃ in free coordinates, in units of √K(θ̃)
    log_density: Array


def _log_t(whitened: Array) -> Array:
    return -(_DEGREES_OF_FREEDOM + len(whitened)) / 2 * jnp.log1p((whitened**2).sum(0) / _DEGREES_OF_FREEDOM)


@dataclass(frozen=True)
class Empirical(Kernel):
    """Half of the proposals are drawn afresh around θ̃; the rest are steps."""

    def init(self, target: LikelihoodTarget, lanes: int) -> State:
        position = target.robust.position
        zeros = tiled(np.zeros(position.shape, position.dtype), lanes)
        # Every chain takes its first proposal that has any density.
        return State(zeros, zeros[0] - np.inf)

    def build(self, target: LikelihoodTarget) -> Step:
        (problem, robust), frame = target, free_frame(target.robust)
        edges = np.cumsum([problem.parameters.size, _DEGREES_OF_FREEDOM, 2, 1 + robust.picks]).tolist()
        units = jnp.maximum(contributions(problem, robust.position).std(0), jnp.finfo(frame[0].dtype).tiny)

        def step(key: Array, state: State, tuning: Tuning) -> tuple[State, Info]:
            normals = jax.random.normal(key, (edges[-1], state.whitened.shape[1]), frame[0].dtype)
            direction, chi, uniform, coin = jnp.split(normals, edges[:-1])
            jump, afresh = direction * jax.lax.rsqrt((chi**2).mean(0)), coin[0] > 0
            whitened = jnp.where(afresh, jump, state.whitened + tuning.scale * jump)
            positions, log_jacobian = target.positions(frame, whitened)
            log_prior = problem.parameters.log_prior(positions) + log_jacobian
            rest = log_prior - state.log_density + afresh * (_log_t(state.whitened) - _log_t(whitened))

            # With the uniform drawn first, the solver can stop as soon as rejection is certain.
            log_u = log_uniform(uniform)
            terms = jax.vmap(contributions, (None, 1), 2)(problem, positions)
            if robust.goals is not None:
                # The rows are those of one screening, and share out another's difference, in their own sds.
                difference = robust.goal(coin[-1]) - robust.goals.values[:, :1]
                terms += difference / len(terms) * terms.std(0) / units[:, None]
            likelihood, failed = log_ratio(terms, log_u - rest)
            proposal = State(whitened, log_prior + likelihood)
            state, info = metropolis(rest + likelihood, log_u, proposal, state, failed)
            return state, info._replace(probability=info.accepted.astype(log_u.dtype))

        return step

    def observe(self, target: LikelihoodTarget, state: State) -> Array:
        return target.positions(free_frame(target.robust), state.whitened)[0]


@dataclass(frozen=True)
class EmpiricalWarmup(Warmup):
    """Shortens the steps while few are accepted, as under a narrow prior, and thins to match."""

    size: int

    def first(self) -> Round:
        return Round(Tuning(2 / math.sqrt(self.size)), 32, self.size)

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round:
        scale = last.tuning.scale * math.exp(5 * (acceptance - _AIMED_ACCEPTANCE))
        thin = min(math.ceil(self.size / (2 * acceptance**2)), _MOST_THINNING) if acceptance else 1
        if finished == _ROUNDS:
            return Round(last.tuning, 0, thin)
        return Round(Tuning(min(scale, self.first().tuning.scale)), 32, min(thin, 4 * self.size))


class EmpiricalSampler(Sampler):
    needs_float64 = True
    failure = "The empirical likelihood of {} of the proposals could not be computed."
    never_moved = (
        "The empirical likelihood is zero wherever the chains looked: no weighting of the rows solves "
        "the equations there. Too few rows, or a level with one row, can cause that."
    )

    @classmethod
    def planned(cls, plan: Plan) -> "EmpiricalSampler":
        warmup = EmpiricalWarmup(plan.problem.parameters.size)
        return cls(plan.name, Driver(Empirical(), warmup, plan.shape(), plan.ess))

    @classmethod
    def refusal(cls, problem: Problem, smooth: bool) -> str | None:
        if has_contributions(problem):
            return None
        return (
            'method "empirical" needs equations that are a sum over independent observations, which '
            "mixed and NumPyro models do not give. In your own Model, let the estimating function "
            "return one row for each observation"
        )

    def target(self, problem: Problem, solved: Target) -> LikelihoodTarget:
        return LikelihoodTarget(problem, solved)

    def diagnostics(self, run: Progress) -> dict[str, float]:
        return {"acceptance": run.acceptance, "failed_solves": run.failures}

    def tolerated_failures(self, run: Progress) -> float:
        return NEGLIGIBLE_FAILURES * run.acceptance
