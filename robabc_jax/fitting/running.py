"""Solved fits through their samplers: the one path of single fits, batches and NumPyro's pilot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from robabc_jax.core.conflicts import Conflict, describe_conflicts, find_conflicts
from robabc_jax.core.errors import ConvergenceError
from robabc_jax.core.estimation import Target
from robabc_jax.core.model import Model
from robabc_jax.core.problem import Problem
from robabc_jax.core.trees import on_host, stack
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.results.diagnostics import diagnose
from robabc_jax.samplers.driver import Progress
from robabc_jax.samplers.methods import Method
from robabc_jax.samplers.workers import Workers

PRIOR_ADVICE = "Check the prior's units; widen it, or leave it out for a weak one."


@dataclass
class Sampling:
    """One fit, ready for its driver. Where a method gives up, ``method`` becomes its fallback."""

    model: Model
    problem: Problem  # the model's, as the first host rounds it
    solved: Target
    method: Method
    runtime: Runtime
    stream: tuple[int, ...]
    workers: Workers
    progress: Progress = field(init=False)
    conflicts: list[Conflict] = field(init=False)
    _targets: dict[str, Any] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        with self.runtime.using(self.runtime.estimating):
            self.conflicts = find_conflicts(self.model, self.solved)
        if self.method.name != "classical" and not all(each.reachable for each in self.conflicts):
            raise ConvergenceError(
                f"{describe_conflicts(self.conflicts)} The posterior then lies far from the robust estimate, "
                f"where method {self.method.name} cannot sample it. {PRIOR_ADVICE}"
            )
        if self.conflicts:
            self.method = self.method.hurried()

    @property
    def prior_warnings(self) -> tuple[str, ...]:
        if not self.conflicts:
            return ()
        if all(each.reachable for each in self.conflicts):
            effect = "The posterior is a compromise that neither supports."
        else:
            effect = "The posterior may inflate a variance to explain that, or have a mode that was missed."
        return (f"{describe_conflicts(self.conflicts)} {effect} {PRIOR_ADVICE}",)

    @property
    def dtype(self) -> np.dtype:
        return self.runtime.estimating if self.method.needs_float64 else self.runtime.sampling

    @property
    def target(self) -> Any:
        """As the kernel takes it."""
        if self.method.kernel not in self._targets:
            with self.runtime.using(self.runtime.estimating):
                self._targets[self.method.kernel] = on_host(
                    self.method.target(self.problem, self.solved), self.dtype
                )
        return self._targets[self.method.kernel]

    @cached_property
    def frame(self) -> np.ndarray:
        """θ̃ and its standard errors, in the coordinates of the draws."""
        return np.array([self.solved.position, self.solved.errors], float)

    def fresh(self) -> Progress:
        with self.runtime.using(self.dtype):
            return self.method.driver.start(self.target)

    def values(self, draws: np.ndarray) -> np.ndarray:
        """The parameters as they are reported, from the chains' unweighted draws."""
        with self.runtime.using(self.runtime.estimating):
            return self.model.problem.parameters.report(self.method.positions(self.model.problem, draws))

    def worst_diagnostics(self, draws: np.ndarray) -> tuple[float, float]:
        """The smallest ESS and the largest R-hat, over the parameters as they are reported."""
        values, size = np.moveaxis(self.values(draws), -1, 0), self.problem.parameters.size
        if len(values) > size:
            # A constrained array can have fixed entries, such as the diagonal of a correlation matrix.
            varying = np.ptp(values, axis=(1, 2)) > 1e-14 * np.abs(values[:, 0, 0])
            values = values[varying] if varying.sum() >= size else values
        ess, r_hat = diagnose(np.moveaxis(values, 0, -1))
        return float(ess.min()), float(r_hat.max())

    def hand_over(self) -> None:
        """Go on with the fallback, if the finished chains need it."""
        if (fallback := self.method.fallback) is not None and self.method.gave_up(self.progress):
            self.method, tried = fallback, self.progress
            self.progress = self.fresh()
            self.progress.calls, self.progress.iterations = tried.calls, tried.iterations


def run_fits(
    fits: Sequence[Sampling],
    after_call: Callable[[], None] = lambda: None,
    agreed: Callable[[Any], Any] = lambda each: each,
) -> None:
    """Advance fits of one shape and one request, whose ``progress`` is set, until all are finished.

    ``agreed`` makes a judgement of the draws the same on every host.
    """

    def run(alike: list[Sampling]) -> None:
        def judge(index: int, draws: np.ndarray) -> tuple[float, float]:
            ess, r_hat = agreed(alike[index].worst_diagnostics(draws))
            return float(ess), float(r_hat)

        first, streams, runs = alike[0], [fit.stream for fit in alike], [fit.progress for fit in alike]
        with first.runtime.using(first.dtype):
            first.method.driver.run(
                stack([fit.target for fit in alike]), streams, runs, judge, first.workers, after_call
            )

    while True:
        for fit in fits:
            if fit.progress.finished:
                fit.hand_over()
        if not (waiting := [fit for fit in fits if not fit.progress.finished]):
            break
        # Methods that can give up go first, so that their fallback gets all its fits at once.
        method = min((fit.method for fit in waiting), key=lambda each: each.fallback is None)
        run([fit for fit in waiting if fit.method == method])
    after_call()
