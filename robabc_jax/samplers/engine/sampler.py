"""A method as the rest of the package sees it: its driver, its diagnostics and its warnings."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.samplers.engine.driver import DRAWS_CAP, Driver, Progress
from robabc_jax.samplers.engine.shapes import Shape, Workload
from robabc_jax.samplers.methods import Request

# Failed steps, as a share of accepted ones, that could move a 2.5 % quantile visibly.
NEGLIGIBLE_FAILURES = 0.005


@dataclass(frozen=True)
class Plan:
    """What a sampler is set up from."""

    name: str
    request: Request
    problem: Problem
    ess: int
    workload: Workload
    markov: bool  # the chains' own states must be draws of the posterior, with no weights

    def shape(self, acceptance: float = 1.0) -> Shape:
        return self.workload.shape(self.ess, self.request.chains, acceptance)


@dataclass(frozen=True)
class Sampler(ABC):
    """A subclass and its rule in ``route.SAMPLERS`` make a sampler."""

    name: str  # of its method
    driver: Driver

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
        """Whether a finished run should be left to the next sampler of its route."""
        return any(self.warnings(run))

    def pooling(self) -> Self:
        """For a posterior that pools many screenings."""
        return self
