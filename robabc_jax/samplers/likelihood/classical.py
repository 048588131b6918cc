"""The classical posterior: NumPyro's NUTS on the model's likelihood, under the same prior."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import HMCState, hmc

from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.core.remainder import Screening, with_keys, without_keys
from robabc_jax.jit.compiling import jitted
from robabc_jax.samplers.engine.driver import Driver, Progress
from robabc_jax.samplers.engine.kernel import Info, Kernel, Round, Step, Warmup, free_frame
from robabc_jax.samplers.engine.sampler import Plan, Sampler
from robabc_jax.samplers.engine.shapes import Shape
from robabc_jax.samplers.likelihood.screening_nuts import ScreeningNuts

_ROUNDS, _ROUND_LENGTH, _ACCEPTANCE = 12, 32, 0.9


class Tuning(NamedTuple):
    unused: Any  # NUTS keeps its own in its state. Stored chains have this one number.


class LikelihoodTarget(NamedTuple):
    """The robust fit only says where to start, and in what units."""

    problem: Problem
    robust: Target

    def positions(self, frame: tuple[Array, Array], whitened: Array) -> tuple[Array, Array]:
        return self.problem.parameters.from_free(frame[0][:, None] + frame[1] @ whitened[: len(frame[0])])


def _nuts(target: LikelihoodTarget) -> tuple[HMCState, Callable[[HMCState], HMCState]]:
    problem, frame = target.problem, free_frame(target.robust)
    log_likelihood: Any = problem.functions.log_likelihood
    latent, size = problem.functions.extensions.latent, problem.parameters.size

    def potential(whitened: Array) -> Array:
        position, log_jacobian = target.positions(frame, whitened[:, None])
        theta = problem.parameters.theta(position[:, 0])
        if latent is None:
            likelihood = log_likelihood(theta, problem.y, problem.data)
        else:
            likelihood = latent.log_density(theta, whitened[size:], problem.data)
        return -(likelihood + problem.parameters.log_prior(position)[0] + log_jacobian[0])

    start, transition = hmc(potential, algo="NUTS")
    zeros = jnp.zeros(size + (latent.size(problem.data) if latent else 0), frame[0].dtype)
    dense = len(zeros) == size and not problem.functions.extensions.crowded
    first = start(zeros, _ROUNDS * _ROUND_LENGTH, dense_mass=dense, target_accept_prob=_ACCEPTANCE)
    return first, transition


@partial(jitted, static=(1,))
def _init(target: LikelihoodTarget, lanes: int) -> HMCState:
    return jax.tree.map(lambda leaf: jnp.stack([leaf] * lanes, -1), without_keys(_nuts(target)[0]))


@dataclass(frozen=True)
class Classical(Kernel):
    def init(self, target: LikelihoodTarget, lanes: int) -> HMCState:
        return _init(target, lanes)

    def build(self, target: LikelihoodTarget) -> Step:
        _, transition = _nuts(target)

        def one(key: Array, state: HMCState) -> HMCState:
            return without_keys(transition(with_keys(state, key)))

        def step(key: Array, state: HMCState, tuning: Tuning) -> tuple[HMCState, Info]:
            state = jax.vmap(one, (0, -1), -1)(jax.random.split(key, state.i.size), state)
            return state, Info(state.accept_prob, jnp.ones_like(state.diverging), state.diverging)

        return step

    def observe(self, target: LikelihoodTarget, state: HMCState) -> Array:
        return target.positions(free_frame(target.robust), state.z)[0]


@dataclass(frozen=True)
class ClassicalWarmup(Warmup):
    """NUTS adapts its own step size and mass matrix, during exactly these rounds."""

    def first(self) -> Round:
        return Round(Tuning(0.0), _ROUND_LENGTH, 1)

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round:
        return last._replace(draws=0) if finished == _ROUNDS else last


class ClassicalSampler(Sampler):
    needs_float64 = True
    failure = "NUTS diverged in {} of its steps, so the classical posterior may be biased."

    @classmethod
    def planned(cls, plan: Plan) -> "ClassicalSampler":
        # The chains of a block wait for its longest trajectory, so each has its own.
        shape, ess = Shape(plan.request.chains or 4, 1), plan.ess
        kernel: Kernel = Classical()
        if plan.problem.remainder is not None:
            kernel = ScreeningNuts(
                Screening(_ROUNDS * _ROUND_LENGTH, _ACCEPTANCE), plan.problem.parameters.size
            )
        return cls(plan.name, Driver(kernel, ClassicalWarmup(), shape, ess))

    @classmethod
    def refusal(cls, problem: Problem, smooth: bool) -> str | None:
        if problem.functions.log_likelihood or problem.functions.extensions.latent or problem.remainder:
            return None
        return "the classical posterior needs a likelihood: give the Model a log_likelihood"

    def target(self, problem: Problem, solved: Target) -> Any:
        return problem.remainder.unscreened() if problem.remainder else LikelihoodTarget(problem, solved)

    def diagnostics(self, run: Progress) -> dict[str, float]:
        return {"acceptance": run.acceptance, "divergences": run.counts.failed}
