"""A method as the rest of the package sees it: its driver, its diagnostics and its warnings."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.core.trees import fewest_lanes
from robabc_jax.core.warning_records import Kind, WarningRecord
from robabc_jax.samplers.driver import DRAWS_CAP, Driver, Progress
from robabc_jax.samplers.methods import METHODS, Request
from robabc_jax.samplers.shapes import Room, Shape

DEFAULT_ESS = 1000
# Failed steps, as a share of accepted ones, that could move a 2.5 % quantile visibly.
NEGLIGIBLE_FAILURES = 0.005
# Kept draws for each effective one, beyond which a run under a far prior ends.
_FAR_PRIOR_DRAWS = 16
# Likewise for a trial, and its steps.
_TRIAL_DRAWS, _TRIAL_STEPS = 20, 100


@dataclass(frozen=True)
class Plan:
    """What a sampler is set up from."""

    name: str
    request: Request
    problem: Problem
    rows: int  # without padding
    room: Room
    markov: bool  # the chains' own states must be draws of the posterior, with no weights
    smooth: bool  # the summary is continuous in θ

    def shape(self, ess: int, acceptance: float = 1.0) -> Shape:
        return self.room.shape(ess, self.request.chains, acceptance)


@dataclass(frozen=True)
class Sampler(ABC):
    """A subclass and its line in ``methods.METHODS`` make a method."""

    name: str
    driver: Driver
    fallback: "Sampler | None" = None  # takes over where this one ``gave_up``

    # A log likelihood is not bounded: a gross error or a hull's edge can take it beyond float32.
    needs_float64: ClassVar[bool] = False
    never_moved: ClassVar[str] = "The chains never moved: no proposal had positive weight."
    # The warning on failed steps, with a place for their share.
    failure: ClassVar[str]

    @classmethod
    @abstractmethod
    def planned(cls, plan: Plan) -> "Sampler": ...

    @classmethod
    def refusal(cls, problem: Problem, smooth: bool) -> str | None:
        """Why this model cannot be sampled so."""
        return None

    @property
    def kernel(self) -> str:
        return type(self.driver.kernel).__name__

    @property
    def unnamed_kernel(self) -> str:
        """That of chains which were stored before kernels had names."""
        return self.kernel

    def target(self, problem: Problem, solved: Target) -> Any:
        """As the kernel takes it."""
        return solved

    def positions(self, problem: Problem, draws: np.ndarray) -> np.ndarray:
        """The posterior's draws ``(chain, draw, d)`` from the chains' ``(chain, draw, k)``."""
        return draws[..., : problem.parameters.size].astype(float)

    def bandwidth(self, run: Progress) -> float | None:
        return None

    def diagnostics(self, run: Progress) -> dict[str, float]:
        return {"acceptance": run.acceptance}

    def tolerated_failures(self, run: Progress) -> float:
        """As a share of all steps."""
        return NEGLIGIBLE_FAILURES

    def warnings(self, run: Progress) -> Iterator[WarningRecord]:
        if not self.driver.converged(run):
            yield WarningRecord(
                Kind.NOT_CONVERGED,
                self.name,
                f"The chains have not converged: within the cap of {DRAWS_CAP} draws for each effective draw "
                f"asked for, the smallest ESS is {run.ess:.0f} of {self.driver.ess} and the largest R-hat is "
                f"{run.r_hat:.3f}. Do not rely on this posterior.",
            )
        if run.failures > self.tolerated_failures(run):
            yield WarningRecord(Kind.FAILED_STEPS, self.name, self.failure.format(f"{run.failures:.2%}"))

    def gave_up(self, run: Progress) -> bool:
        """Whether a finished run should be left to the fallback."""
        return any(self.warnings(run))

    def skipping_trial(self, problem: Problem, solved: Target) -> "Sampler":
        """The fallback, where it is plain from the estimate that it will be needed."""
        return self

    def pooling(self) -> Self:
        """For a posterior that pools many screenings."""
        return self

    def on_trial(self) -> Self:
        """For a model that has a better way than this sampler's fallback, should it prove slow."""
        driver = replace(self.driver, hurry=self.driver.hurry or _TRIAL_DRAWS, most_steps=_TRIAL_STEPS)
        return replace(self, driver=driver, fallback=None)

    def hurried(self) -> Self:
        """For a prior that is far from the data, where a long run would not help."""
        driver = replace(self.driver, hurry=self.driver.hurry or _FAR_PRIOR_DRAWS)
        return replace(self, driver=driver, fallback=self.fallback and self.fallback.hurried())


def choose_sampler(
    request: Request,
    problem: Problem,
    smooth: bool,
    *,
    wide: bool = False,
    alone: bool = True,
    markov: bool = False,
    rows: int | None = None,
) -> Sampler:
    """``wide`` is for an accelerator, and a fit that is not ``alone`` is one of a batch.

    ``rows`` counts the real ones of a padded problem.
    """
    name = request.name(smooth, problem.remainder is None)
    kind: type[Sampler] = METHODS[name].sampler
    if reason := kind.refusal(problem, smooth):
        raise InputError(reason)
    numbers = max(problem.y.size, math.prod(problem.noise_shape))
    room = Room(numbers, wide, alone, fewest_lanes(problem.data, numbers), problem.functions.extensions.lanes)
    return kind.planned(Plan(name, request, problem, rows or problem.y.size, room, markov, smooth))
