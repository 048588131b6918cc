"""Importance sampling for a summary that moves in steps: each noise guides its own proposal.

For fixed noise u, a few steps along the *mean* slope H lead near the θ at which η vanishes. Whatever point
they reach, a proposal q(θ | u) about it, with the weight π(θ) K_h(η) / q(θ | u), gives the ABC posterior. The
steps of η make that weight noisy, so several are made. One is kept by its weight, and carries their mean.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import take
from robabc_jax.core.estimation import Target
from robabc_jax.core.parameters import Parameters
from robabc_jax.jit.noise import standard_normals
from robabc_jax.samplers.engine.kernel import (
    Info,
    Kept,
    Kernel,
    Round,
    Step,
    Warmup,
    log_uniform,
    metropolis,
    tiled,
)
from robabc_jax.samplers.engine.resampling import truncated, weighted_ess

# Of the proposal's t: one for the first block of parameters, and one for each variance, as its slope varies.
_FREEDOM, _VARIANCE_FREEDOM = 8, 3
_NO_WEIGHT = -1e30
# Later steps are shorter. They average η's roughness, and settle where the true slope is steeper.
_SLOWING = 0.3
# What is tried in turn: so many steps towards the root, so many proposals about it, and the bandwidth.
_STAGES = ((2, 4, 0.3), (4, 12, 0.3))
# A costly model ends with a wider kernel, and never gives up: Algorithm 1 would be slower still.
_COSTLY_STAGES = ((2, 4, 0.3), (4, 12, 1.0))
# Its proposals are each sifted from so many, by the prior and by a kernel of so many times the bandwidth.
_CANDIDATES, _GUESSED_WIDTH = 32, 2.0
# Kish's ESS as a share of the draws: enough to stay at a stage, and to go on at all.
_GOOD_SHARE, _LEAST_SHARE = 0.15, 0.1
_TRIAL_DRAWS = 512
_ROUNDS_A_STAGE, _WIDENING = 2, 1.25
_BURN_IN = 32


class Tuning(NamedTuple):
    bandwidth: Any
    steps: Any
    proposals: Any
    scales: Any  # (d,) of the proposal, in units of η
    weighted: Any  # if 0, the proposals feed an independence chain


class State(NamedTuple):
    position: Array  # (d, lanes)
    eta: Array  # (d, lanes)
    move: Array  # (d, lanes) from the proposal's centre; warm-up learns the scales from it
    log_weight: Array  # (lanes,)


@dataclass(frozen=True)
class Guided(Kernel):
    """A draw is the position, then η."""

    costly: bool = False  # a simulation takes far longer than the prior

    def init(self, target: Target, lanes: int) -> State:
        zeros = tiled(np.zeros(target.position.shape, target.position.dtype), lanes)
        return State(tiled(target.position, lanes), zeros, zeros, zeros[0] + _NO_WEIGHT)  # type: ignore[arg-type]

    def build(self, target: Target) -> Step:
        parameters, summary, size = target.parameters, target.summary, target.parameters.size
        centre, units = tiled(target.position, size), target.inverse_sensitivity @ target.kernel_root
        origins, spread = jax.jvp(parameters.unfold, (centre,), (units,))
        origin = origins[:, :1]

        def step(key: Array, state: State, tuning: Tuning) -> tuple[State, Info]:
            lanes, (key, moving) = state.position.shape[1], jax.random.split(key)
            normals = standard_normals(key, (summary.noise_size + 2 + target.picks, lanes), origin.dtype)
            noise, uniform, _ = jnp.split(normals, [summary.noise_size, summary.noise_size + 2])
            noise, goal = summary.prepare(noise), target.goal(normals[-1])

            # Steps and proposals share one loop, so the simulator is compiled once.
            def iterate(i: Array, carry: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
                (root, kept, failed), proposing = carry, i >= tuning.steps
                position, move, log_factor, log_u = (_sifted if self.costly else _proposed)(
                    jax.random.fold_in(moving, i), parameters, root, spread, tuning, proposing
                )
                inside = parameters.inside(position)
                eta = target.eta(summary.value(inside, noise), goal)

                log_weight = log_factor - (eta**2).sum(0) / (2 * tuning.bandwidth)
                usable = proposing & jnp.isfinite(log_weight)
                failed |= proposing & ~usable & jnp.isfinite(log_factor)
                total = jnp.where(usable, jnp.logaddexp(kept.log_weight, log_weight), kept.log_weight)
                chosen = usable & (log_u < log_weight - total)
                kept = jax.tree.map(partial(jnp.where, chosen), State(position, eta, move, total), kept)

                # From a point outside the support, this extends η linearly.
                excess = parameters.unfold(centre[:, :1] + units @ eta) - origin
                change = (parameters.unfold(inside) - excess - root) / (1 + _SLOWING * i)
                root += jnp.where(jnp.isfinite(change).all(0), change, 0)
                return root, kept._replace(log_weight=total), failed

            empty = state._replace(log_weight=jnp.full_like(state.log_weight, _NO_WEIGHT))
            start = jnp.broadcast_to(origin, state.move.shape), empty, jnp.zeros(lanes, bool)
            _, proposal, failed = lax.fori_loop(
                0, (tuning.steps + tuning.proposals).astype(int), iterate, start
            )
            log_ratio = jnp.where(tuning.weighted > 0, jnp.inf, proposal.log_weight - state.log_weight)
            state, info = metropolis(log_ratio, log_uniform(uniform), proposal, state, failed)
            return state, info._replace(probability=info.probability * (proposal.log_weight > _NO_WEIGHT))

        return step

    def observe(self, target: Target, state: State) -> Array:
        return jnp.concatenate([state.position, state.eta, state.move, state.log_weight[None]])

    def is_independent(self, tuning: Tuning) -> bool:
        return bool(tuning.weighted)

    def finish(self, observed: np.ndarray, tuning: Tuning) -> Kept:
        kept = observed[..., : 2 * len(tuning.scales)]
        if not tuning.weighted:
            return Kept(kept)
        log_weights, lost = truncated(observed[..., -1])
        # The weight that was cut off counts as a bias of so many sds.
        return Kept(kept, 1 / (1 / weighted_ess(log_weights) + lost**2), log_weights)


class _Proposal(NamedTuple):
    position: Array
    move: Array
    log_factor: Array  # its weight, apart from the kernel
    log_u: Array


def _proposed(
    key: Array, parameters: Parameters, root: Array, spread: Array, tuning: Tuning, proposing: Array
) -> _Proposal:
    """About the ``root``, brought into the support. Unless ``proposing``, that point itself."""
    direction, log_proposal, log_u = _student(key, parameters, root.shape[1], root.dtype)
    move = tuning.scales[:, None] * direction * proposing
    nearest = parameters.unfold(parameters.inside(parameters.fold(root)[0]))
    position, log_jacobian = parameters.fold(nearest + spread @ move)
    return _Proposal(position, move, parameters.log_prior(position) + log_jacobian - log_proposal, log_u)


def _sifted(
    key: Array, parameters: Parameters, root: Array, spread: Array, tuning: Tuning, proposing: Array
) -> _Proposal:
    """One of many candidates, by a guess of their weights. Few land in the thin cone of a singular matrix."""
    lanes, nearest = root.shape[1], jax.vmap(parameters.nearest, 1, 1)(parameters.fold(root)[0])
    centre = parameters.unfold(parameters.inside(nearest))
    drawn = _proposed(key, parameters, jnp.tile(centre, _CANDIDATES + 1), spread, tuning, proposing)
    many = take(drawn, (..., slice(lanes, None)))
    eta = jnp.tile(jnp.linalg.inv(spread) @ (centre - root), _CANDIDATES) + many.move
    log_kernel = -(eta**2).sum(0) / (2 * _GUESSED_WIDTH * tuning.bandwidth)
    guesses = (many.log_factor + log_kernel).reshape(_CANDIDATES, lanes)
    chosen = (guesses - jnp.log(-many.log_u).reshape(guesses.shape)).argmax(0) * lanes + jnp.arange(lanes)
    log_factor = jax.nn.logsumexp(guesses, 0) - log_kernel[chosen]
    return _Proposal(many.position[:, chosen], many.move[:, chosen], log_factor, drawn.log_u[:lanes])


def _student(key: Array, parameters: Parameters, lanes: int, dtype: Any) -> tuple[Array, Array, Array]:
    """A draw ``(d, lanes)`` of the standard proposal, its log density, and the log of a uniform."""
    first, others = parameters.blocks[0], parameters.size - parameters.blocks[0]
    edges = np.cumsum([first, _FREEDOM, others, _VARIANCE_FREEDOM * others, 2]).tolist()
    joint, chi, single, chis, uniform = jnp.split(
        standard_normals(key, (edges[-1], lanes), dtype), edges[:-1]
    )
    joint *= lax.rsqrt((chi**2).mean(0))
    single *= lax.rsqrt((chis**2).reshape(_VARIANCE_FREEDOM, others, lanes).mean(0))
    log_density = (_FREEDOM + first) * jnp.log1p((joint**2).sum(0) / _FREEDOM)
    log_density += (_VARIANCE_FREEDOM + 1) * jnp.log1p(single**2 / _VARIANCE_FREEDOM).sum(0)
    return jnp.concatenate([joint, single]), -log_density / 2, log_uniform(uniform)


@dataclass(frozen=True)
class GuidedWarmup(Warmup):
    """Learns the proposal's scales, and works harder for each draw until the weights are even enough."""

    size: int
    first_block: int  # the parameters after it are variances
    chains: int
    markov: bool = False
    costly: bool = False

    def _stage(self, stage: int, scales: np.ndarray) -> Round:
        """``scales`` are in units of the kernel's sd."""
        steps, proposals, bandwidth = (_COSTLY_STAGES if self.costly else _STAGES)[stage]
        tuning = Tuning(bandwidth, float(steps), float(proposals), scales * bandwidth**0.5, 1.0)
        return Round(tuning, -(-_TRIAL_DRAWS // self.chains), 1)

    def first(self) -> Round:
        return self._stage(0, np.full(self.size, 1.15))

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round | None:
        if not last.tuning.weighted:
            return last._replace(draws=0)
        moves, log_weights = (
            draws[..., 2 * self.size : -1].reshape(-1, self.size),
            truncated(draws[..., -1].ravel())[0],
        )
        effective = weighted_ess(log_weights) if acceptance else 0.0
        weights = np.exp(log_weights - log_weights.max(), dtype=float)
        trust, share = effective / (effective + 20), effective / len(weights)
        scales = np.sqrt(trust * weights @ moves**2 / weights.sum() + (1 - trust) * last.tuning.scales**2)
        # A variance's weight can lie far from its root, where a short trial seldom sees it.
        variances = np.arange(self.size) >= self.first_block
        scales = np.maximum(scales, variances * last.tuning.scales)
        stage, more = divmod(finished, _ROUNDS_A_STAGE)
        least = 0 if self.costly else _LEAST_SHARE
        if share >= (2 if more else 1) * _GOOD_SHARE or (stage == len(_STAGES) and share >= least):
            tuning = last.tuning._replace(scales=scales, weighted=float(not self.markov))
            return Round(tuning, _BURN_IN * self.markov, 1)
        if stage == len(_STAGES):
            return None
        scales *= np.where(variances & (share < _GOOD_SHARE), _WIDENING, 1)
        return self._stage(stage, scales / last.tuning.bandwidth**0.5)
