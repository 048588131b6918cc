"""The alternating chain's settings: its proposals for θ, and how often the sample y* is renewed."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.samplers.engine.driver import Driver, Progress
from robabc_jax.samplers.engine.kernel import Round, Warmup
from robabc_jax.samplers.engine.loop import MOST_DRAWS
from robabc_jax.samplers.engine.sampler import NEGLIGIBLE_FAILURES, Plan, Sampler
from robabc_jax.samplers.exact.alternating import Alternating, Tuning
from robabc_jax.samplers.exact.alternating_target import AlternatingTarget
from robabc_jax.samplers.exact.proposal import FAILED_SOLVES, adapted_rho

_FEWEST_ROUNDS, _MOST_ROUNDS = 6, 16
_FIRST_MOVES, _FEWEST_MOVES, _MOST_MOVES = 32.0, 4, 256
_FIRST_STEP = 0.3
# The correlation that the moves may leave between two draws.
_CORRELATION = 0.25
# θ̃ is about 90 % efficient, so y* explains about a tenth of the variance of θ. That share of y* is renewed
# between two draws.
_SAMPLE_SHARE = 0.1
# Below this acceptance rate, short steps of the noise renew y* sooner than fresh noise does.
_LOW_ACCEPTANCE = 0.05
_MOST_THINNING = 32
# A step that renews less of y* than this is not worth its solve.
_LEAST_RENEWAL = 5e-4
_MOST_SOLVES = 200  # for an effective draw


@dataclass(frozen=True)
class AlternatingWarmup(Warmup):
    size: int  # c, the entries of the covariance matrices
    chains: int

    def _draws(self, finished: int) -> int:
        wanted = max(64, 12 * self.size) * (1 if finished < _FEWEST_ROUNDS // 2 else 3)
        return min(max(math.ceil(wanted / self.chains), 6), MOST_DRAWS)

    def first(self) -> Round:
        roots = np.stack([_FIRST_STEP * np.eye(self.size)] * 2)
        tuning = Tuning(0.0, 0.0, _FIRST_MOVES, 0.0, np.zeros((2, self.size)), roots, np.linalg.inv(roots))
        return Round(tuning, self._draws(0), 1)

    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round:
        tuning, polar = last.tuning, draws[..., -1 - 2 * self.size : -1].astype(float)
        moves = float(tuning.moves) * last.thin
        if finished <= 2:
            polar = polar[:, polar.shape[1] // 2 :]  # The chains are still on their way.
        else:
            moves *= np.clip(math.log(_CORRELATION) / math.log(_slowest(polar)), 0.5, 2)
        centres, roots = map(
            np.array, zip(*map(_moments, np.split(polar.reshape(-1, 2 * self.size), 2, 1)), strict=True)
        )

        rho = float(tuning.rho)
        found = draws[:, -1, -1] != 0
        easy = rho == 0 and acceptance >= _LOW_ACCEPTANCE and found.all()
        done = finished == _MOST_ROUNDS or (finished >= _FEWEST_ROUNDS and (easy or not found.any()))
        typical = done and (not found.all() or acceptance * (1 - rho) < _LEAST_RENEWAL)
        renewal = max(acceptance, 1e-3) * (1 - rho)
        if finished > 2 and not (easy or done) and acceptance and (rho > 0 or acceptance < _LOW_ACCEPTANCE):
            rho = adapted_rho(rho, acceptance, finished)
        thin = min(math.ceil(_SAMPLE_SHARE / renewal), _MOST_THINNING) if finished > 1 and not typical else 1
        # More moves than a random walk needs would not help: what correlation remains is due to y*.
        most = min(self.size * (8 + self.size), _MOST_MOVES)
        # An even number, as the two sets of coordinates take turns.
        moves = 2 * math.ceil(np.clip(moves, _FEWEST_MOVES, most) / thin / 2)
        tuning = Tuning(rho, float(typical), float(moves), 0.5, centres, roots, np.linalg.inv(roots))
        return Round(tuning, 0 if done else self._draws(finished), thin)


def _moments(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and a Cholesky factor of the covariance that few or equal points cannot make singular."""
    points = points[np.isfinite(points).all(1)] if np.isfinite(points).all(1).any() else np.zeros_like(points)
    count, size = points.shape
    centred = points - points.mean(0)
    covariance = centred.T @ centred / count
    diagonal = np.diag(np.diag(covariance) * size / count**1.5 + 1e-10)
    return points.mean(0), np.linalg.cholesky(covariance + diagonal)


def _slowest(draws: np.ndarray) -> float:
    """The largest correlation between consecutive draws ``(chain, draw, k)``."""
    with np.errstate(all="ignore"):
        correlations = 1 - (np.diff(draws, axis=1) ** 2).mean((0, 1)) / (2 * draws.var((0, 1)))
    return float(np.clip(np.nan_to_num(correlations, nan=1).max(), 0.01, 0.99))


class AlternatingSampler(Sampler):
    needs_float64, failure = True, FAILED_SOLVES

    @classmethod
    def planned(cls, plan: Plan) -> "AlternatingSampler":
        shape = plan.shape()
        warmup = AlternatingWarmup(plan.problem.parameters.blocks[1], shape.chains)
        return cls(plan.name, Driver(Alternating(), warmup, shape, plan.ess, steps_limit=_MOST_SOLVES))

    def target(self, problem: Problem, solved: Target) -> AlternatingTarget:
        return AlternatingTarget.of(problem, solved)

    def bandwidth(self, run: Progress) -> float:
        return 0.0

    def diagnostics(self, run: Progress) -> dict[str, float]:
        tuning = run.round.tuning
        return {
            "acceptance": 0.0 if tuning.typical else run.acceptance,
            "rho": float(tuning.rho),
            "failed_solves": run.failures,
            "moves": float(tuning.moves),
        }

    def warnings(self, run: Progress) -> Iterator[WarningRecord]:
        yield from super().warnings(run)
        if run.round.tuning.typical:
            yield WarningRecord(
                Kind.FAILED_STEPS,
                self.name,
                "Simulated samples hardly ever reproduce this estimate, so the posterior is approximate: it "
                "is the ordinary one for the data with their residuals clipped. Group means that are far "
                "more alike than chance allows cause that, as when they are all equal.",
            )

    def tolerated_failures(self, run: Progress) -> float:
        # A failure only removes a sample y*, which explains a small part of the variation of θ.
        return NEGLIGIBLE_FAILURES * run.acceptance / _SAMPLE_SHARE
