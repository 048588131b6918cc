"""Solved fits through their samplers: the one path of single fits, batches and NumPyro's pilot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import ConvergenceError
from robabc_jax.base.trees import on_host, stack
from robabc_jax.base.warning_records import Kind, WarningRecord, with_causes
from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.fitting.conflicts import Conflict, describe_conflicts
from robabc_jax.fitting.device_checks import choose_draws, diagnose_draws
from robabc_jax.fitting.pooling import OFFSET, Pool, Pooling
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.jit.workers import Workers
from robabc_jax.models.interface.model import Model
from robabc_jax.results.diagnostics import diagnose
from robabc_jax.samplers.engine.driver import Progress
from robabc_jax.samplers.engine.kernel import Kept
from robabc_jax.samplers.engine.resampling import resampled
from robabc_jax.samplers.engine.sampler import Sampler
from robabc_jax.samplers.legs import Leg
from robabc_jax.samplers.methods import LONG_RUN
from robabc_jax.storage.checkpoint import Chains, stored
from robabc_jax.storage.identity import Identity


class Checked(NamedTuple):
    values: np.ndarray  # (chain, draw, k), the parameters as they are reported
    ess: np.ndarray  # (k,)
    r_hat: np.ndarray  # (k,)


@dataclass
class Sampling:
    """One fit on its route. ``sampler`` is that of the present leg."""

    model: Model
    problem: Problem  # the model's, as the first host rounds it
    solved: Target
    legs: list[Leg]
    runtime: Runtime
    stream: tuple[int, ...]
    workers: Workers
    conflicts: list[Conflict]
    pool: Pool | None = field(init=False, default=None)  # of a screened model
    pooling: Pooling | None = field(init=False, default=None)  # if anything is set aside
    leg: int = field(init=False)
    sampler: Sampler = field(init=False)
    progress: Progress = field(init=False)
    _checked: tuple[Kept | None, Any] = field(init=False, default=(None, None))
    _targets: dict[str, Any] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        self.turn_to(None)

    def turn_to(self, leg: int | None) -> None:
        """By default, to where a new run begins."""
        self.leg = [each.passed_over for each in self.legs].index(False) if leg is None else leg
        self.sampler = self.legs[self.leg].sampler
        if self.pool is not None and self.pool.screenings > 1 and not self.conflicts:
            self.sampler = self.sampler.pooling()

    def take_pool(self, pool: Pool) -> None:
        if not np.isfinite(pool.between).all():
            raise self.failure(
                "The screen's equations are singular. Look for a wrong unit, or try guard=False."
            )
        self.pool, self.solved = pool, pool.pooled(self.solved)
        self.turn_to(None)

    def begin(self) -> None:
        self.turn_to(None)
        self.progress = self.fresh()

    def failure(self, reason: str) -> ConvergenceError:
        text = describe_conflicts(self.conflicts, reason)
        return ConvergenceError(with_causes(text, self.model.reporter.data_warnings))

    @property
    def prior_warnings(self) -> tuple[WarningRecord, ...]:
        if not self.conflicts:
            return ()
        if all(each.reachable for each in self.conflicts):
            effect = "The posterior is a compromise that neither supports."
        else:
            effect = "The posterior may inflate a variance to explain that, or have a mode that was missed."
        names = ", ".join(each.name for each in self.conflicts)
        return (WarningRecord(Kind.PRIOR, names, describe_conflicts(self.conflicts, effect)),)

    @property
    def dtype(self) -> np.dtype:
        return self.runtime.for_sampler(self.sampler)

    @property
    def target(self) -> Any:
        """As the kernel takes it."""
        if self.sampler.kernel not in self._targets:
            with self.runtime.using(self.runtime.estimating):
                self._targets[self.sampler.kernel] = on_host(
                    self.sampler.target(self.problem, self.solved), self.dtype
                )
        return self._targets[self.sampler.kernel]

    @cached_property
    def frame(self) -> np.ndarray:
        """θ̃ and its standard errors, in the coordinates of the draws."""
        return np.array([self.solved.position, self.solved.errors], float)

    def fresh(self) -> Progress:
        with self.runtime.using(self.dtype):
            return self.sampler.driver.start(self.target)

    def checked(self) -> Checked:
        """The draws so far. The posterior takes them from the last check, so each is made once."""
        check([self])
        return self._checked[1]

    @property
    def is_checked(self) -> bool:
        return self.progress.unweighted is not None and self._checked[0] is self.progress.unweighted

    @property
    def has_many_draws(self) -> bool:
        """So many that an accelerator's checks of them are worth compiling."""
        in_a_batch = self.workers.width is not None
        return (in_a_batch and not self.workers.brief) or self.sampler.driver.ess >= LONG_RUN

    def values(self) -> np.ndarray:
        """The draws so far, as they are reported."""
        problem, draws = self.model.problem, self.sampler.driver.unweighted(self.progress).draws
        with self.runtime.hosting():
            return problem.parameters.report(self.sampler.positions(problem, draws))

    def worst_diagnostics(self) -> tuple[float, float]:
        """The smallest ESS and the largest R-hat. The screenings' error counts if draws can offset it."""
        (values, ess, r_hat), size = self.checked(), self.problem.parameters.size
        if self.pool is not None and self.pool.noise.max() * self.sampler.driver.ess <= OFFSET:
            ess = ess / (1 + ess * self.pool.noise)
        if len(ess) > size:
            # A constrained array can have fixed entries, such as the diagonal of a correlation matrix.
            varying = np.ptp(values, axis=(0, 1)) > 1e-14 * np.abs(values[0, 0])
            ess, r_hat = (ess[varying], r_hat[varying]) if varying.sum() >= size else (ess, r_hat)
        return float(ess.min()), float(r_hat.max())

    def begun(self, identity: Identity) -> Chains:
        """For a checkpoint, before there are any chains."""
        screenings = self.pooling and self.pooling.stored()
        return {"identity": identity, "padded": bool(self.model.unpadded), "screenings": screenings}

    def chains(self, identity: Identity) -> Chains:
        """For a checkpoint."""
        return self.begun(identity) | stored(self.frame, self.sampler.kernel, self.progress)

    @property
    def following(self) -> Leg | None:
        """The next leg, if the finished chains need it."""
        needed = self.leg + 1 < len(self.legs) and self.sampler.gave_up(self.progress)
        return self.legs[self.leg + 1] if needed else None

    def hand_over(self) -> None:
        if (following := self.following) is not None and following.sampler is not None:
            tried = self.progress
            self.turn_to(self.leg + 1)
            self.progress = self.fresh()
            self.progress.calls, self.progress.iterations = tried.calls, tried.iterations


def check(fits: Sequence[Sampling]) -> None:
    """Resample and diagnose the fits that have new draws. An accelerator takes them all at once."""
    if not (fits := [fit for fit in fits if not fit.is_checked]):
        return
    if fits[0].runtime.wide and fits[0].has_many_draws:
        workers, kept = fits[0].workers.local, [fit.sampler.driver.kept(fit.progress) for fit in fits]
        with fits[0].runtime.using(np.dtype(np.float32)):
            weights = {
                place: own.log_weights for place, own in enumerate(kept) if own.log_weights is not None
            }
            chosen = dict(zip(weights, choose_draws(workers, list(weights.values())), strict=True))
            for place, fit in enumerate(fits):
                fit.progress.unweighted = resampled(kept[place], chosen.get(place))
            found = diagnose_draws(workers, values := [fit.values() for fit in fits])
    else:
        found = list(map(diagnose, values := [fit.values() for fit in fits]))
    for fit, own, diagnostics in zip(fits, values, found, strict=True):
        fit._checked = fit.progress.unweighted, Checked(own, *diagnostics)


def run_fits(
    fits: Sequence[Sampling],
    after_call: Callable[[], None] = lambda: None,
    agreed: Callable[[Any], Any] = lambda each: each,
) -> None:
    """Advance fits of one shape and one request, whose ``progress`` is set, until all are finished.

    ``agreed`` makes the diagnostics the same on every host.
    """

    def run(alike: list[Sampling]) -> None:
        def worst(due: list[int]) -> list[tuple[float, float]]:
            check([alike[index] for index in due])
            return [
                (float(ess), float(r_hat))
                for ess, r_hat in (agreed(alike[i].worst_diagnostics()) for i in due)
            ]

        first, streams, runs = alike[0], [fit.stream for fit in alike], [fit.progress for fit in alike]
        with first.runtime.using(first.dtype):
            targets, judges = stack([fit.target for fit in alike]), [fit.sampler.driver for fit in alike]
            judges[0].run(targets, streams, runs, worst, first.workers, after_call, judges)

    while True:
        for fit in fits:
            if fit.progress.finished:
                fit.hand_over()
        if not (waiting := [fit for fit in fits if not fit.progress.finished]):
            break
        # Samplers on trial go first, so that those after them get all their fits at once.
        driver = max(waiting, key=lambda fit: len(fit.legs) - fit.leg).sampler.driver
        run([fit for fit in waiting if replace(fit.sampler.driver, draws_limit=driver.draws_limit) == driver])
    after_call()
