"""One driver for every sampler: warm up, then draw until each fit has the ESS asked for."""

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from robabc_jax.core.trees import on_host, seed_key, stack, take
from robabc_jax.samplers.kernel import Kernel, Round, Unweighted, Warmup
from robabc_jax.samplers.loop import MOST_DRAWS, Advance, Advanced, Block
from robabc_jax.samplers.workers import Workers

R_HAT_LIMIT = 1.01
# Sampling stops at this many kept draws for each effective draw asked for.
DRAWS_CAP = 50
_FEWEST_DRAWS = 64
_DRAWS_BETWEEN_CHECKPOINTS = 32
# Split R-hat is about 1 + 1 / (ESS of one chain), so chains shorter than this could never pass.
_ESS_A_CHAIN = 100
# Numbers that one block simulates at once: they and their temporaries should stay in the L2 cache.
_BLOCK_NUMBERS = 2**15
_MOST_LANES = 512
_MOST_BLOCKS = 16
_MOST_AHEAD = 128
# So many chains tell from a few draws how many are needed, which saves checking all of them twice.
_CHAINS_TO_FORECAST = 256

# The index of a fit -> the smallest ESS and the largest R-hat of its draws so far.
Diagnose = Callable[[int], tuple[float, float]]


@dataclass(frozen=True)
class Shape:
    """How the chains of one fit are laid out. It depends on the problem, never on the machine."""

    blocks: int
    lanes: int  # chains in a block
    ahead: int = 1  # proposals made at once for each chain

    @property
    def chains(self) -> int:
        return self.blocks * self.lanes

    @classmethod
    def choose(
        cls,
        numbers: int,
        ess: int,
        *,
        chains: int | None = None,
        acceptance: float = 1.0,
        fewest_blocks: int = 2,
        fewest_lanes: int = 1,
    ) -> "Shape":
        """For samples of ``numbers`` values. ``chains`` is rounded up to fill the blocks."""
        room = _power_of_two(min(_MOST_LANES, _BLOCK_NUMBERS / numbers))
        fewest_chains = 4
        if room < 8:  # A few lanes vectorise worse than one long axis of rows.
            room, fewest_chains = fewest_lanes, max(4, fewest_blocks * fewest_lanes)
        if chains is None:
            chains = min(max(fewest_chains, _power_of_two(ess / _ESS_A_CHAIN)), _MOST_BLOCKS * room)
        blocks = min(chains, _MOST_BLOCKS, max(fewest_blocks, math.ceil(chains / room)))
        lanes = math.ceil(chains / blocks)
        # Looking ahead wastes about ahead × acceptance / 2 of the proposals, and gains little beyond 128.
        return cls(blocks, lanes, _power_of_two(min(room / lanes, 0.4 / acceptance, _MOST_AHEAD)))


def _power_of_two(at_most: float) -> int:
    return 1 << max(0, int(at_most).bit_length() - 1)


class Counts(NamedTuple):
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
    counts: Counts = field(default_factory=Counts)  # since warm-up
    ess: float = 0.0
    r_hat: float = math.inf
    finished: bool = False
    # Of the draws so far. It follows from them, so it is not stored.
    unweighted: Unweighted | None = field(init=False, default=None)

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
    hurry: int | None = None
    most_steps: float = math.inf  # the same for steps, kept or not

    def converged(self, fit: Progress) -> bool:
        return fit.ess >= self.ess and fit.r_hat <= R_HAT_LIMIT

    @property
    def most_draws(self) -> int:
        """The cap, for each chain."""
        return max(
            DRAWS_CAP * max(self.ess, _ESS_A_CHAIN * self.shape.chains) // self.shape.chains, _FEWEST_DRAWS
        )

    def start(self, target: Any) -> Progress:
        state = on_host(self.kernel.init(target, self.shape.lanes))
        # Large samples have narrow blocks, and for them a draw too many costs more than a check of the ESS.
        excess = 1.5 if self.shape.lanes > 8 else 1.25
        goal = max(_FEWEST_DRAWS, math.ceil(excess * self.ess / self.shape.chains))
        if self.shape.chains >= _CHAINS_TO_FORECAST:
            goal = _FEWEST_DRAWS
        return Progress(stack([state] * self.shape.blocks), self.warmup.first(), goal=goal)

    def unweighted(self, fit: Progress) -> Unweighted:
        if fit.unweighted is None:
            fit.unweighted = self.kernel.finish(fit.all_draws(), fit.round.tuning)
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
        advance, blocks = Advance(self.kernel, self.shape.ahead), self.shape.blocks
        dtype = next(leaf.dtype for leaf in jax.tree.leaves(targets) if leaf.dtype.kind == "f")
        # Shared targets would make their number part of the compiled program, which a width rules out.
        shared = workers.share(targets) if workers.width is None else None
        while active := [index for index, fit in enumerate(fits) if not fit.finished]:
            running = [fits[index] for index in active]
            wanted = [fit.round.draws or min(self._stride(fit), fit.goal - fit.kept) for fit in running]
            items = Block(
                fit=np.array(active, np.int32).repeat(blocks),
                state=jax.tree.map(lambda *leaves: np.concatenate(leaves), *(fit.states for fit in running)),
                key_data=np.array(
                    [seed_key(*streams[i], fits[i].calls, block) for i in active for block in range(blocks)]
                ),
                tuning=on_host(stack([fit.round.tuning for fit in running for _ in range(blocks)]), dtype),
                draws=np.array(wanted, np.int32).repeat(blocks),
                thin=np.array([fit.round.thin for fit in running], np.int32).repeat(blocks),
            )
            if shared is None:
                carried = take(targets, items.fit[:, None]), items._replace(fit=0 * items.fit)
                done = workers.map(
                    Carrying(advance), None, carried, lambda own: (own[0], _idle(own[1])), self.kernel.options
                )
            else:
                # Finished fits stay in as idle items, so that the shapes stay the same.
                spare = _idle(take(items, np.zeros((len(fits) - len(active)) * blocks, int)))
                filled = jax.tree.map(lambda *leaves: np.concatenate(leaves), items, spare)
                done = workers.map(advance, shared, filled, _idle, self.kernel.options)
            for place, (index, fit, count) in enumerate(zip(active, running, wanted, strict=True)):
                self._record(fit, count, take(done, slice(place * blocks, (place + 1) * blocks)))
                if fit.kept == fit.goal:
                    (judges[index] if judges else self)._decide(fit, *diagnose(index))
            after_call()

    def _stride(self, fit: Progress) -> int:
        """Draws in one call. The cores wait for each other after each, so cheap draws come many at once."""
        cheap = fit.round.thin == 1 and self.shape.chains >= _CHAINS_TO_FORECAST
        return MOST_DRAWS if cheap else _DRAWS_BETWEEN_CHECKPOINTS

    def _record(self, fit: Progress, count: int, done: Any) -> None:
        steps = count * fit.round.thin * self.shape.chains
        counts = Counts(steps, float(done.accepted.sum(dtype=float)), float(done.failed.sum(dtype=float)))
        fit.states, fit.calls, fit.iterations = done.state, fit.calls + 1, fit.iterations + steps
        piece = done.draws[:, :count].transpose(2, 0, 3, 1).reshape(-1, self.shape.chains, count)
        if fit.round.draws:
            fit.rounds += 1
            following = self.warmup.following(
                fit.rounds, fit.round, counts.accepted / steps, piece.transpose(1, 2, 0)
            )
            fit.round, fit.finished = following or fit.round, following is None
        else:
            fit.counts, fit.unweighted = Counts(*map(operator.add, fit.counts, counts)), None
            fit.draws.append(piece.transpose(1, 2, 0))

    def _decide(self, fit: Progress, ess: float, r_hat: float) -> None:
        ess = min(ess, self.unweighted(fit).most_ess)
        fit.ess, fit.r_hat = ess, r_hat
        fit.finished = self.converged(fit) or fit.kept >= self.most_draws
        # Chains that have never moved will not start to.
        fit.finished |= fit.counts.accepted == 0
        # Nor is it worth going on when, an eighth of the way to the cap, even the cap is far too little.
        fit.finished |= 8 * fit.kept >= self.most_draws and 10 * ess * self.most_draws < self.ess * fit.kept
        fit.finished |= fit.counts.steps > self.most_steps * max(ess, 1)
        if self.hurry is not None:
            fit.finished |= fit.kept * self.shape.chains > self.hurry * ess
        if not fit.finished:
            # The margin is for the error of this ESS, and for its excess in short chains.
            margin = 1 + min(0.1, 4 / max(ess, 1) ** 0.5 + 4 / fit.kept)
            growth = min(max(margin * self.ess / max(ess, 1), 2 * margin - 1), 6)
            fit.goal = min(math.ceil(fit.kept * growth), self.most_draws)


@dataclass(frozen=True)
class Carrying:
    """``Advance`` for an item that carries its own target."""

    advance: Advance

    def __call__(self, _: None, item: tuple[Any, Block]) -> Advanced:
        return self.advance(*item)


def _idle(items: Block) -> Block:
    return items._replace(draws=0 * items.draws)
