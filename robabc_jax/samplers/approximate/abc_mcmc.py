"""Algorithm 1 of Ruli, Sartori and Ventura: ABC-MCMC with the rescaled estimating function."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.errors import InputError
from robabc_jax.core.estimation import Target
from robabc_jax.jit.noise import standard_normals
from robabc_jax.samplers.engine.bandwidth import bandwidth_for, expected_acceptance, widening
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
from robabc_jax.samplers.engine.sampler import Plan, Sampler
from robabc_jax.samplers.methods import LOWEST_ACCEPTANCE, METHODS

_DEGREES_OF_FREEDOM = 5
_BANDWIDTH_ROUNDS = 7
_ACCEPTANCES_A_DRAW = 4
_WALL = 10.0
# Scales a step in all unsimulated coordinates together, so that about half of such steps are accepted.
_UNSIMULATED_STEP = 0.8


class Tuning(NamedTuple):
    bandwidth: Any  # h, the variance of the Gaussian kernel


class State(NamedTuple):
    offset: Array  # (d, lanes) θ − θ̃ in free coordinates
    eta: Array  # (d, lanes)
    log_prior: Array  # (lanes,)
    started: Array  # (lanes,)


@dataclass(frozen=True)
class AbcMcmc(Kernel):
    """A draw is the position, then η.

    Far from θ̃ a bounded η levels off, and a weak prior's volume can then outweigh the tail of a wide
    kernel. With ``truncated``, for draws that will be adjusted, the kernel has no such tail.
    """

    truncated: bool = False

    def _log_kernel(self, eta: Array, bandwidth: Array) -> Array:
        distance = (eta**2).sum(0) / bandwidth
        if not self.truncated:
            return -distance / 2
        # A steep wall at d + √d, and not a cliff, so that a chain that starts outside is led in.
        return -distance / 2 - _WALL * jnp.maximum(distance - len(eta) - len(eta) ** 0.5, 0)

    def init(self, target: Target, lanes: int) -> State:
        zeros = tiled(np.zeros(target.position.shape, target.position.dtype), lanes)
        return State(zeros, zeros, zeros[0], np.zeros(lanes, bool))  # type: ignore[arg-type]

    def build(self, target: Target) -> Step:
        parameters, summary = target.parameters, target.summary
        centre, spread = free_frame(target)
        first = parameters.unsimulated
        edges = np.cumsum(
            [summary.noise_size, parameters.size, _DEGREES_OF_FREEDOM, 2, target.picks]
        ).tolist()

        def step(key: Array, state: State, tuning: Tuning) -> tuple[State, Info]:
            chex.assert_shape(state.offset, (parameters.size, None))
            normals = standard_normals(key, (edges[-1], state.offset.shape[1]), centre.dtype)
            noise, direction, chi, uniform, _ = jnp.split(normals, edges[:-1])

            # θ* ~ q(· | θ), a t₅ scaled by K(θ̃). It is symmetric, so q cancels from the ratio.
            # A chain's first move stays at θ̃, only to simulate an honest η there.
            move = spread @ direction * (jax.lax.rsqrt((chi**2).mean(0)) * state.started)
            if first:
                # Mostly short, or a wider kernel would make up for the rejections; sometimes very long,
                # since the tail may be the prior's.
                move = move.at[:first].multiply(_UNSIMULATED_STEP / first**0.5 / jnp.abs(chi[0]))
            offset = state.offset + move
            position, log_jacobian = parameters.from_free(centre[:, None] + offset)
            log_prior = parameters.log_prior(position) + log_jacobian

            # y* ~ F(θ*), and its summary.
            eta = target.eta(summary.value(position, summary.prepare(noise)), target.goal(normals[-1]))
            log_kernel = self._log_kernel(eta, tuning.bandwidth)
            finite = jnp.isfinite(log_kernel)

            # Accept with probability K_h(η*) π(θ*) / K_h(η) π(θ).
            log_ratio = (
                log_kernel - self._log_kernel(state.eta, tuning.bandwidth) + log_prior - state.log_prior
            )
            log_ratio = jnp.where(finite & ~state.started, jnp.inf, log_ratio)
            proposal = State(offset, eta, log_prior, jnp.ones_like(finite))
            return metropolis(
                log_ratio, log_uniform(uniform), proposal, state, ~finite & jnp.isfinite(log_prior)
            )

        return step

    def observe(self, target: Target, state: State) -> Array:
        position, _ = target.parameters.from_free(free_frame(target)[0][:, None] + state.offset)
        return jnp.concatenate([position, state.eta])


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
        return Round(Tuning(float(bandwidth)), 8, self._thin(self.acceptance))

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round:
        count = 0 if finished == _BANDWIDTH_ROUNDS else 12
        if self.bandwidth is not None:
            return Round(last.tuning, count, self._thin(acceptance))
        # Later corrections are damped, which averages the noise of the measured rates.
        shortfall = np.clip(self.acceptance / max(acceptance, 1e-300), 0.05, 20) ** (1 / max(1, finished - 2))
        bandwidth = bandwidth_for(
            expected_acceptance(float(last.tuning.bandwidth), self.size) * shortfall, self.size
        )
        return Round(Tuning(bandwidth), count, last.thin)


class McmcSampler(Sampler):
    failure = "{} of the simulations gave a summary that was not finite, and were rejected."
    truncated: ClassVar[bool] = False

    @classmethod
    def planned(cls, plan: Plan) -> "McmcSampler":
        request, size = plan.request, plan.problem.parameters.size
        if request.bandwidth:
            warmup = BandwidthWarmup.holding(request.bandwidth, size)
        else:
            acceptance: Any = request.acceptance or METHODS[plan.name].acceptance
            warmup = BandwidthWarmup(size, acceptance)
        return cls(plan.name, Driver(AbcMcmc(cls.truncated), warmup, plan.shape(warmup.acceptance), plan.ess))

    def bandwidth(self, run: Progress) -> float:
        return float(run.round.tuning.bandwidth)

    def diagnostics(self, run: Progress) -> dict[str, float]:
        return {"acceptance": run.acceptance, "widening": widening(self.bandwidth(run))}
