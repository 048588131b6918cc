"""One driver for every sampler: warm up, then draw until each fit has the ESS asked for."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.trees import on_host, stack
from robabc_jax.jit.workers import Workers
from robabc_jax.samplers.engine.calls import Calls, Made, Order
from robabc_jax.samplers.engine.kernel import Kept, Kernel, Round, Warmup
from robabc_jax.samplers.engine.loop import MOST_DRAWS
from robabc_jax.samplers.engine.resampling import resampled
from robabc_jax.samplers.engine.shapes import ESS_A_CHAIN, Shape

R_HAT_LIMIT = 1.01
# Sampling stops at this many kept draws for each effective draw asked for.
DRAWS_CAP = 50
_FEWEST_DRAWS = 64
_DRAWS_BETWEEN_CHECKPOINTS = 32
# So many chains tell from a few draws how many are needed, which saves checking all of them twice.
_CHAINS_TO_FORECAST = 256

# An accelerator's spare draws cost less than one more call.
_WIDE_EXCESS = 2.0

# The indices of some fits -> for each, the smallest ESS and the largest R-hat of its draws so far.
Diagnose = Callable[[list[int]], Sequence[tuple[float, float]]]


class Tally(NamedTuple):
    steps: float = 0.0
    accepted: float = 0.0
    failed: float = 0.0


@dataclass
class Progress:
    """All there is to know of one fit's chains: from a copy, sampling goes on exactly as it would have."""

    states: Any  # blocks first
    round: Round  # the warm-up round under way; with no draws, the settings for sampling
    calls: int = 0
    rounds: int = 0
    goal: int = 0  # draws a chain at which to check ESS and R-hat next
    draws: list[np.ndarray] = field(default_factory=list)  # each (chain, draw, k)
    iterations: int = 0  # over all chains, warm-up included
    counts: Tally = field(default_factory=Tally)  # since warm-up
    ess: float = 0.0
    r_hat: float = math.inf
    finished: bool = False
    # Of the draws so far. It follows from them, so it is not stored.
    unweighted: Kept | None = field(init=False, default=None)

    @property
    def kept(self) -> int:
        return sum(piece.shape[1] for piece in self.draws)

    @property
    def acceptance(self) -> float:
        return self.counts.accepted / max(self.counts.steps, 1)

    @property
    def failures(self) -> float:
        return self.counts.failed / max(self.counts.steps, 1)

    def all_draws(self) -> np.ndarray:
        """Each quantity's draws lie side by side in memory, as whatever follows takes them in turn."""
        if len(self.draws) == 1 and self.draws[0].transpose(2, 0, 1).flags.c_contiguous:
            return self.draws[0]
        chains, _, size = self.draws[0].shape
        joined = np.empty((size, chains, self.kept), self.draws[0].dtype).transpose(1, 2, 0)
        self.draws = [np.concatenate(self.draws, 1, out=joined)]
        return self.draws[0]


@dataclass(frozen=True)
class Driver:
    kernel: Kernel
    warmup: Warmup
    shape: Shape
    ess: int
    # Give up as soon as an effective draw is seen to take more kept ones than this.
    draws_limit: int | None = None
    steps_limit: float = math.inf  # the same for steps, kept or not

    def converged(self, fit: Progress) -> bool:
        return fit.ess >= self.ess and fit.r_hat <= R_HAT_LIMIT

    @property
    def most_draws(self) -> int:
        """The cap, for each chain."""
        return max(
            DRAWS_CAP * max(self.ess, ESS_A_CHAIN * self.shape.chains) // self.shape.chains, _FEWEST_DRAWS
        )

    def start(self, target: Any) -> Progress:
        shape, first = self.shape, self.warmup.first()
        # Large samples have narrow blocks, and for them a draw too many costs more than a check of the ESS.
        excess = _WIDE_EXCESS if shape.wide else 1.5 if shape.lanes > 8 else 1.25
        goal = max(_FEWEST_DRAWS, math.ceil(excess * self.ess / shape.chains))
        if shape.wide and self.kernel.is_independent(first.tuning) and self.warmup.keeps_trial:
            first = first._replace(draws=max(first.draws, min(goal, shape.wide // shape.chains)))
        elif shape.chains >= _CHAINS_TO_FORECAST:
            goal = _FEWEST_DRAWS
        state = on_host(self.kernel.init(target, shape.lanes))
        return Progress(stack([state] * shape.blocks), first, goal=goal)

    def prepare(self, target: Any, workers: Workers) -> None:
        """Start to compile the first round. Only the shapes of ``target`` matter."""
        first = self.start(target)
        Calls(self.kernel, self.shape, stack([target]), workers).prepare(
            Order(0, (), first.states, first.round._replace(draws=self._wanted(first)))
        )

    def kept(self, fit: Progress) -> Kept:
        return self.kernel.finish(fit.all_draws(), fit.round.tuning)

    def unweighted(self, fit: Progress) -> Kept:
        if fit.unweighted is None:
            fit.unweighted = resampled(self.kept(fit))
        return fit.unweighted

    def run(
        self,
        targets: Any,
        streams: Sequence[tuple[int, ...]],
        fits: Sequence[Progress],
        diagnose: Diagnose,
        workers: Workers,
        after_call: Callable[[], None] = lambda: None,
        judges: Sequence["Driver"] = (),
    ) -> None:
        """Advance ``fits`` in place until all are finished.

        Args:
            targets: one for each fit, stacked.
            streams: for each fit, the integers that alone decide its random numbers.
            judges: for each fit, the driver that says when it stops, if not this one.
        """
        calls = Calls(self.kernel, self.shape, targets, workers)
        while active := [index for index, fit in enumerate(fits) if not fit.finished]:
            orders = [
                Order(
                    index,
                    (*streams[index], fit.calls),
                    fit.states,
                    fit.round._replace(draws=self._wanted(fit)),
                )
                for index, fit in enumerate(fits)
                if not fit.finished
            ]
            for index, made in calls.make(orders).items():
                self._record(fits[index], made)
            due = [index for index in active if fits[index].kept >= fits[index].goal]
            for index, found in zip(due, diagnose(due), strict=True):
                (judges[index] if judges else self)._decide(fits[index], *found)
            after_call()

    def _wanted(self, fit: Progress) -> int:
        """Draws in one call. The cores wait for each other after each, so cheap draws come many at once."""
        shape = self.shape
        cheap = fit.round.thin == 1 and shape.chains >= _CHAINS_TO_FORECAST
        stride = MOST_DRAWS if cheap else _DRAWS_BETWEEN_CHECKPOINTS
        if self.kernel.is_independent(fit.round.tuning):
            stride = max(stride, (shape.wide or shape.blocks * shape.steps * shape.width) // shape.chains)
        return fit.round.draws or min(stride, fit.goal - fit.kept)

    def _record(self, fit: Progress, made: Made) -> None:
        counts, last = Tally(made.steps, made.accepted, made.failed), fit.round
        fit.states, fit.calls, fit.iterations = made.states, fit.calls + 1, fit.iterations + made.steps
        if last.draws:
            fit.rounds += 1
            following = self.warmup.following(fit.rounds, last, made.accepted / made.steps, made.draws)
            fit.round, fit.finished = following or last, following is None
            if fit.round.draws or not (self.warmup.keeps_trial and self.kernel.is_independent(last.tuning)):
                return
        fit.counts, fit.unweighted = Tally(*map(operator.add, fit.counts, counts)), None
        fit.draws.append(made.draws)
        fit.goal = max(fit.goal, fit.kept)

    def _decide(self, fit: Progress, ess: float, r_hat: float) -> None:
        ess = min(ess, self.unweighted(fit).most_ess)
        fit.ess, fit.r_hat = ess, r_hat
        fit.finished = self.converged(fit) or fit.kept >= self.most_draws
        # Chains that have never moved will not start to.
        fit.finished |= fit.counts.accepted == 0
        # Nor is it worth going on when, an eighth of the way to the cap, even the cap is far too little.
        fit.finished |= 8 * fit.kept >= self.most_draws and 10 * ess * self.most_draws < self.ess * fit.kept
        fit.finished |= fit.counts.steps > self.steps_limit * max(ess, 1)
        if self.draws_limit is not None:
            fit.finished |= fit.kept * self.shape.chains > self.draws_limit * ess
        if not fit.finished:
            # The margin is for the error of this ESS, and for its excess in short chains.
            margin = 1 + min(0.1, 4 / max(ess, 1) ** 0.5 + 4 / fit.kept)
            growth = min(max(margin * self.ess / max(ess, 1), 2 * margin - 1), 6)
            fit.goal = min(math.ceil(fit.kept * growth), self.most_draws)
