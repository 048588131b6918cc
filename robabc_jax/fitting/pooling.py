"""The screenings of one fit: their summaries for the sampler, and the Monte Carlo error that they add."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from robabc_jax.core.estimation import Target, interpreting
from robabc_jax.core.parameters import Parameters
from robabc_jax.core.problem import Problem
from robabc_jax.core.screening import Goals
from robabc_jax.fitting.screenings import Screenings, advance
from robabc_jax.jit.compiling import BRIEF, INTERPRETED, UNOPTIMISED, Options, is_repeated, jitted
from robabc_jax.jit.hardware import host_device
from robabc_jax.jit.remembering import contents, remembered
from robabc_jax.jit.workers import Workers, signature
from robabc_jax.models.interface.model import Model
from robabc_jax.results.diagnostics import diagnose
from robabc_jax.storage.identity import ENGINE

# Room for screenings. It is part of a compiled sampler, so a single fit always has the most.
_FEWEST_SLOTS, MOST_SLOTS = 512, 2**15
# Slow chains run on for so many times the slots, and are thinned.
_MOST_THINNING = 8
_FEWEST_SWEEPS, _FEWEST_BRANCHED_SWEEPS, _MOST_SWEEPS = 12, 4, 128
_SETTLED_ESS, _SETTLED_R_HAT = 50, 1.05
# Numbers that all the screenings of one fit should usually touch. However large the data, so many are drawn.
_ALL_WORK, _FEWEST_SCREENINGS = 2**26, 128
# So many times that, until they are settled; and if it reaches an ESS that the user has named.
_UNSETTLED, _INSISTING = 4, 32
_SHORT_STEP = 0.5  # in standard errors
_FEW_ROWS = 1024
# The share of the Monte Carlo variance asked for that they may take: four times the draws then offset it.
OFFSET = 0.75
# An effective draw of the sampler costs about so many screenings.
_DRAW_COST = 4.0
_SURPLUS = 1.2
# Split R-hat is about 1 + 1 / (ESS of one chain), so the screen's many short chains are joined into so few.
_JOINED = 4


class Demand(NamedTuple):
    """What a sampler needs of its screenings."""

    ess: int
    alone: bool = True  # or else in a batch
    named: bool = False  # the ESS is the user's, and no default

    @property
    def slots(self) -> int:
        return MOST_SLOTS if self.alone else min(max(2 << self.ess.bit_length(), _FEWEST_SLOTS), MOST_SLOTS)


class Pool(NamedTuple):
    goals: Goals
    between: np.ndarray  # (d, d) the covariance of the summaries
    noise: np.ndarray  # (k,) what they add to 1 / ESS of each reported parameter
    r_hat: np.ndarray  # (k,) of the pooled draws, as far as the screenings decide it

    @property
    def screenings(self) -> int:
        return max(int(self.goals.count) - 1, 1)

    def centred(self, problem: Problem, target: Target) -> np.ndarray:
        """In large data, θ̃ after a Newton step to the mean summary, if that is long and stays inside.

        The two responses that stand for the screenings have their variance, but not once they are clipped.
        """
        # H is simulated, so a step ties θ̃ a little to the seed and to the order of the rows.
        if problem.y.size <= _FEW_ROWS or target.on_boundary:
            return np.asarray(target.position)
        excess = self.goals.values[:, 1 : int(self.goals.count)].mean(1) - target.observed
        step = target.inverse_sensitivity @ excess
        share = np.clip(np.abs(step / target.errors).max() / _SHORT_STEP - 1, 0, 1)
        if share == 0:
            return np.asarray(target.position)
        moved = target.position + share * step
        nearest = jitted(Parameters.nearest, {**UNOPTIMISED, **INTERPRETED})(problem.parameters, moved)
        return moved if np.allclose(nearest, moved) else np.asarray(target.position)

    def pooled(self, target: Target) -> Target:
        return replace(target, goals=self.goals)


def with_blank_goals(problem: Problem, target: Target) -> Target:
    """The shapes that its pool will give that of a single fit."""
    if problem.spread is None:
        return target
    return replace(target, goals=Goals(np.zeros((len(target.position), MOST_SLOTS)), np.int32(1)))


class Pooling:
    """One fit's screenings under way. Without a ``demand``, the few that the estimate needs."""

    def __init__(
        self, model: Model, target: Target, stream: tuple[int, ...], demand: Demand | None, wide: bool = False
    ) -> None:
        assert model.screen is not None
        self._demand, self._slots = demand, demand.slots if demand else _FEWEST_SLOTS
        alone, wide = demand is None or demand.alone, wide and demand is not None
        self.own = Screenings(model.screen, model.problem, target, stream, alone=alone, wide=wide)
        # To first order, a screening moves the posterior as it moves θ̃.
        jacobian = model.problem.parameters.report_jacobians(target.position)[0]
        self._moves = jacobian @ target.inverse_sensitivity
        self._variances = ((jacobian @ target.sandwich_root) ** 2).sum(1)
        fewest = max(_FEWEST_SWEEPS * model.screen.chains // self.own.width, _FEWEST_BRANCHED_SWEEPS)
        self.wanted = 1 + fewest  # sweeps
        self.pool: Pool | None = None

    @property
    def inputs(self) -> Any:
        own = self.own
        return own.fit, own.screen.inputs, own.seeds, self._moves, self._variances, self._demand

    @property
    def drawn(self) -> tuple[int, int]:
        """The screenings so far, and at the next check."""
        return max(self.own.sweeps - 1, 0) * self.own.width, (self.wanted - 1) * self.own.width

    def stored(self) -> dict[str, Any]:
        """For a checkpoint, which is of use only to the very same inputs."""
        state = self.pool or (self.own.states, self.own.summaries, self.wanted)
        return {"inputs": self._digest, "finished": self.pool is not None, "leaves": jax.tree.leaves(state)}

    def restore(self, stored: dict[str, Any] | None) -> None:
        if stored is None or stored["inputs"] != self._digest:
            return
        if stored["finished"]:
            values, count, *rest = stored["leaves"]
            self.pool = Pool(Goals(values, np.int32(count)), *rest)
        else:
            *states, self.own.summaries, self.wanted = stored["leaves"]
            self.own.states = jax.tree.unflatten(jax.tree.structure(self.own.states), states)

    @cached_property
    def _digest(self) -> str:
        return contents((self.inputs, ENGINE))

    def check(self) -> None:
        """Once it has the sweeps that it wanted: want more, or finish."""
        own = self.own
        if own.sweeps < self.wanted:
            return
        first, drawn, size = own.summaries[0, :1], own.sweeps - 1, own.summaries.shape[-1]
        kept = np.linspace(1, drawn, min(drawn, (self._slots - 1) // own.width)).astype(int)
        found = own.summaries[:, kept].reshape(own.screen.chains, -1, size)
        between, noise, r_hat = self._errors(found)
        wanted = self._wanted(drawn, noise.max(), r_hat.max()) if np.isfinite(between).all() else 0
        if wanted > drawn:
            self.wanted = 1 + wanted
            return
        values = np.concatenate([first, found.reshape(-1, size)])
        goals = Goals(np.resize(values, (self._slots, size)).T.copy(), np.int32(len(values)))
        self.pool = Pool(goals, between, noise, r_hat)

    def _wanted(self, drawn: int, noise: float, r_hat: float) -> int:
        if (demand := self._demand) is None or not noise > 0:
            return drawn
        count, share, affordable = (
            drawn * self.own.width,
            demand.ess * noise,
            _ALL_WORK / self.own.screen.work,
        )
        # The share at which screenings and draws together cost least.
        aim = min(1 / (1 + math.sqrt(_DRAW_COST / (noise * count))), OFFSET / _SURPLUS)
        needed = count * share / aim if share > _SURPLUS * aim else count
        # The need is known only roughly, so it is judged again on the way.
        wanted, most = min(needed, 8 * count), max(affordable, _FEWEST_SCREENINGS)
        if noise * _SETTLED_ESS > 1 or r_hat > _SETTLED_R_HAT:
            wanted = max(wanted, min(2 * drawn, _MOST_SWEEPS) * self.own.width)
            most = max(most, min(2 * count, _UNSETTLED * most))
        if demand.named and share > OFFSET and needed <= _INSISTING * affordable:
            most = max(most, 2 * count)
        return min(
            math.ceil(wanted / self.own.width), int(min(most, _MOST_THINNING * self._slots) / self.own.width)
        )

    def _errors(self, summaries: np.ndarray) -> tuple[np.ndarray, ...]:
        """From ``(chain, screening, d)``."""
        centred = summaries - summaries.mean((0, 1))
        moves, flat = centred @ self._moves.T, centred.reshape(-1, centred.shape[-1])
        between = moves.var((0, 1))
        share = between / (between + self._variances)
        ess = np.maximum(diagnose(moves, ranked=False)[0], 1)
        joined = moves.reshape(min(_JOINED, len(moves)), -1, moves.shape[-1])
        r_hat = np.minimum(diagnose(joined, ranked=False)[1], 10)
        return flat.T @ flat / len(flat), share / ess, np.sqrt(1 + share * np.maximum(r_hat**2 - 1, 0))


def has_screenings(model: Model) -> bool:
    """Of stacked models, each is left with the screen of the first."""
    return model.screen is not None and np.array_equal(model.screen.centre, model.problem.y)


def plain_pool(model: Model, target: Target, demand: Demand | None) -> Pool | None:
    """Where nothing is set aside. None for a model without a screen."""
    if model.problem.spread is None:
        return None
    size, slots = len(target.position), demand.slots if demand else 1
    goals = Goals(np.broadcast_to(np.asarray(target.observed)[:, None], (size, slots)), np.int32(1))
    return Pool(goals, np.zeros((size, size)), np.zeros(size), np.ones(size))


def run_poolings(
    poolings: Sequence[Pooling],
    workers: Workers,
    after_call: Callable[[], None] = lambda: None,
    options: Options = BRIEF,
) -> None:
    """Until each has its pool. Those of one shape advance together."""
    alike = defaultdict(list)
    for each in poolings:
        alike[each.own.function, signature(each.own.fit)].append(each)
    with jax.enable_x64(True):
        for own in alike.values():
            while own := [each for each in own if each.pool is None]:
                advance([(each.own, each.wanted) for each in own], _in_float64(workers), options)
                for each in own:
                    each.check()
                after_call()


def compile_pooling(pooling: Pooling, workers: Workers) -> None:
    """Start to, for a single fit."""
    with jax.enable_x64(True):
        pooling.own.prepare(_in_float64(workers), BRIEF)


def run_alone(
    pooling: Pooling,
    workers: Workers,
    after_call: Callable[[], None] = lambda: None,
    options: Options = BRIEF,
) -> Pool:
    """A fit that differs from a recent one in its priors alone gets that one's screenings."""

    def run() -> Pool | None:
        run_poolings([pooling], workers, after_call, options)
        return pooling.pool

    pooling.pool = remembered(pooling.inputs, run)
    assert pooling.pool is not None
    return pooling.pool


def pool_of_estimate(model: Model, target: Target) -> Pool | None:
    if not has_screenings(model):
        return plain_pool(model, target, None)
    options = {**BRIEF, **({} if is_repeated() else interpreting(model.problem))}
    return run_alone(Pooling(model, target, (0,), None), _on_the_host(), options=options)


def _on_the_host(width: int | None = None) -> Workers:
    return Workers([host_device()], width, "cpu")


def _in_float64(workers: Workers) -> Workers:
    return _on_the_host(workers.width and 1) if workers.plan == "tpu" else workers
