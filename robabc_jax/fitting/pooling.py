"""The screenings of one fit: their summaries for the sampler, and the Monte Carlo error that they add."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from robabc_jax.base.trees import on_host
from robabc_jax.core.estimation import Target, interpreting
from robabc_jax.core.parameters import Parameters
from robabc_jax.core.problem import Problem
from robabc_jax.core.screening import Goals, Screen
from robabc_jax.core.summary import Summary
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.jit.compiling import BRIEF, INTERPRETED, UNOPTIMISED, jitted
from robabc_jax.models.interface.model import Model
from robabc_jax.results.diagnostics import diagnose

# Workload for screenings. It is part of a compiled sampler, so a single fit always has the most.
_FEWEST_SLOTS, MOST_SLOTS = 512, 2**15
_FEWEST_SWEEPS, _MOST_SWEEPS = 12, 128
_SETTLED_ESS, _SETTLED_R_HAT = 50, 1.05
# Until they are settled, so many times the affordable screenings are drawn.
_UNSETTLED = 4
# However large the data, so many are affordable.
_FEWEST_SCREENINGS = 128
# Where the user has named an ESS, so many times the affordable ones are drawn, if that reaches it.
_INSISTING = 32
_SHORT_STEP = 0.5  # in standard errors
_FEW_ROWS = 1024
# Responses that are summarised in one call, and their numbers.
_MOST_LANES, _NUMBERS = 128, 2**15
# Screenings are drawn until they alone would allow this many times the ESS that is asked for.
_MARGIN = 4.0
# The share of the Monte Carlo variance asked for that they may take: four times the draws then offset it.
OFFSET = 0.75
# A single fit runs on for so many times its slots, if that brings it within that share.
_MOST_THINNING, _SURPLUS = 3, 1.3
# Split R-hat is about 1 + 1 / (ESS of one chain), so the screen's many short chains are joined into so few.
_JOINED = 4


class Demand(NamedTuple):
    """What a sampler needs of its screenings."""

    ess: int
    slots: int = MOST_SLOTS  # about the most of them
    named: bool = False  # the ESS is the user's, and no default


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
    """The shapes that ``draw_pool`` will give that of a single fit."""
    if problem.spread is None:
        return target
    return replace(target, goals=Goals(np.zeros((len(target.position), MOST_SLOTS)), np.int32(1)))


def _summarise(problem: Problem, summary: Summary, position: Array, responses: Array) -> Array:
    return summary.of_responses(problem, position, responses)


def draw_pool(
    model: Model, target: Target, runtime: Runtime, stream: tuple[int, ...], demand: Demand | None
) -> Pool | None:
    """Without a ``demand``, the few that the estimate needs. None for a model without a screen."""
    problem, screen = on_host(model.problem, runtime.estimating), model.screen
    if problem.spread is None:
        return None
    slots = 1 if demand is None else demand.slots
    slots, size = min(max(1 << (slots - 1).bit_length(), _FEWEST_SLOTS), MOST_SLOTS), len(target.position)
    lanes = int(np.clip(_NUMBERS // problem.y.size, 1, _MOST_LANES))
    program = jitted(_summarise, {**BRIEF, **({} if demand else interpreting(problem))})
    with runtime.hosting():
        shared, blank = (
            (problem, target.summary, target.position),
            np.zeros((problem.y.size, lanes), runtime.estimating),
        )
        # Of stacked models, each is left with the screen of the first.
        if screen is None or not np.array_equal(screen.centre, model.problem.y):
            if demand and model.specification.options.get("guard"):
                program.ahead(*shared, blank)  # So that outliers in the next data set compile nothing.
            goals = Goals(np.broadcast_to(np.asarray(target.observed)[:, None], (size, slots)), np.int32(1))
            return Pool(goals, np.zeros((size, size)), np.zeros(size), np.ones(size))
        shared = jax.device_put(shared) if demand else shared

        def summaries(responses: np.ndarray) -> np.ndarray:
            """``(count, d)`` from ``(count, n)``."""
            block, found = blank.copy(), []
            for low in range(0, len(responses), lanes):
                piece = responses[low : low + lanes]
                block[: piece.shape[1], : len(piece)] = piece.T
                found.append(np.array(program(*shared, block))[:, : len(piece)].T)
            return np.concatenate(found)

        first = summaries(np.asarray(problem.screening)[None])
        found = _screenings(
            screen, stream, summaries, lanes, partial(_errors, problem, target), demand, slots
        )
    between, noise, r_hat = _errors(problem, target, found)
    values = np.concatenate([first, found.reshape(-1, size)])
    return Pool(
        Goals(np.resize(values, (slots, size)).T.copy(), np.int32(len(values))), between, noise, r_hat
    )


def _screenings(
    screen: Screen,
    stream: tuple[int, ...],
    summaries: Callable[[np.ndarray], np.ndarray],
    lanes: int,
    errors: Callable[[np.ndarray], tuple[np.ndarray, ...]],
    demand: Demand | None,
    slots: int,
) -> np.ndarray:
    """Summaries ``(chain, screening, d)``. Slow chains run on beyond the slots, and are thinned."""
    responses = screen.responses(np.random.default_rng([*stream, 0]))
    chains, branches, _ = next(responses).shape
    width, ess = chains * branches, demand.ess if demand else 1
    drawn: list[np.ndarray] = []
    room, wanted = (slots - 1) // width, max(_FEWEST_SWEEPS // branches, 4)
    while True:
        while (left := wanted - len(drawn)) > 0:
            sweeps = [next(responses).reshape(width, -1) for _ in range(min(left, -(-lanes // width)))]
            drawn += np.split(summaries(np.concatenate(sweeps)), len(sweeps))
        found = np.stack(drawn, 1)[:, np.linspace(0, len(drawn) - 1, min(len(drawn), room)).astype(int)]
        found = found.reshape(chains, -1, found.shape[-1])
        _, noise, r_hat = errors(found)
        wanted = min(math.ceil(len(drawn) * min(1.2 * _MARGIN * ess * noise.max(), 8)), room)
        share, most = ess * noise.max(), max(int(screen.affordable), _FEWEST_SCREENINGS)
        if demand and (noise.max() * _SETTLED_ESS > 1 or r_hat.max() > _SETTLED_R_HAT):
            wanted = max(wanted, min(2 * len(drawn), _MOST_SWEEPS))
            most = max(most, min(2 * len(drawn) * width, _UNSETTLED * most))
        elif _MARGIN * share <= 1:
            return found
        elif slots == MOST_SLOTS and share > OFFSET:
            needed = math.ceil(_SURPLUS * len(drawn) * share / OFFSET)
            if len(drawn) >= room and needed <= _MOST_THINNING * room:
                wanted = needed
            if demand and demand.named and needed * width <= _INSISTING * screen.affordable:
                # The need is known only roughly, so it is judged again on the way.
                most = max(most, min(needed, 2 * len(drawn)) * width)
        if (wanted := min(wanted, most // width)) <= len(drawn):
            return found


def _errors(problem: Problem, target: Any, summaries: np.ndarray) -> tuple[np.ndarray, ...]:
    """From ``(chain, screening, d)``. To first order, a screening moves the posterior as it moves θ̃."""
    jacobian = problem.parameters.report_jacobians(target.position)[0]
    centred = summaries - summaries.mean((0, 1))
    moves, flat = centred @ (jacobian @ target.inverse_sensitivity).T, centred.reshape(-1, centred.shape[-1])
    between = moves.var((0, 1))
    share = between / (between + ((jacobian @ target.sandwich_root) ** 2).sum(1))
    ess = np.maximum(diagnose(moves)[0], 1)
    r_hat = np.minimum(diagnose(moves.reshape(min(_JOINED, len(moves)), -1, moves.shape[-1]))[1], 10)
    return flat.T @ flat / len(flat), share / ess, np.sqrt(1 + share * np.maximum(r_hat**2 - 1, 0))
