"""One model's posteriors, each with its checkpoint and progress bar, from one estimate."""

import os
from dataclasses import asdict
from functools import partial
from pathlib import Path

import jax

from robabc_jax.base.errors import ConvergenceError, PriorWarning, check_flags, check_paths, warn
from robabc_jax.base.trees import on_host
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.fitting import hosts
from robabc_jax.fitting.continuing import check_same_run, read_single, resume
from robabc_jax.fitting.earlier_priors import earlier_priors_note, with_earlier_priors
from robabc_jax.fitting.estimates import fit_model
from robabc_jax.fitting.hosts import check_hosts_agree
from robabc_jax.fitting.pooling import (
    Demand,
    Pooling,
    compile_pooling,
    has_screenings,
    run_alone,
    with_blank_goals,
)
from robabc_jax.fitting.posteriors import assemble
from robabc_jax.fitting.preparing import HandOver, check_route, estimating, legs_of, prepare, serving
from robabc_jax.fitting.progress import Bar, Stopwatch, progress_bar
from robabc_jax.fitting.running import Sampling, run_fits
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.jit.workers import Workers
from robabc_jax.models.interface.current import current
from robabc_jax.models.interface.model import Model
from robabc_jax.results.estimate import Estimate
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.engine.sampler import Sampler
from robabc_jax.samplers.methods import METHODS, Request
from robabc_jax.storage.checkpoint import Chains, Checkpoint
from robabc_jax.storage.identity import EARLIER_DEFAULTS, Identity, has_earlier_defaults, identify_model
from robabc_jax.storage.stopping import saving_on_stop


class SingleFit:
    def __init__(
        self, model: Model, seed: int, precision: str | None, device: str | None, progress: bool | None
    ) -> None:
        check_flags(optional=True, progress=progress)
        self.model, self.seed, self.progress = current(model), seed, progress
        self.runtime = Runtime.choose(model.problem, device, precision)
        self._workers = Workers(self.runtime.devices)
        self._solved: dict[Model, tuple[Target, Estimate]] = {}
        # Once stored chains have gone on under earlier default priors, a new run beside them gets those too.
        self._earlier: list[WarningRecord] = []

    def sample(self, request: Request, checkpoint: str | os.PathLike[str] | None) -> Posterior:
        check_paths(checkpoint=checkpoint)
        path = None if checkpoint is None else Path(os.path.expanduser(checkpoint))
        try:
            return self._sample(request, path)
        except HandOver as handed:
            self.model = handed.model()
            return self._sample(request, Path(f"{path}.screened") if path else None)

    def _sample(self, request: Request, path: Path | None) -> Posterior:
        seed, runtime, stopwatch, identity = self.seed, self.runtime, Stopwatch(), {}
        chains = None if path is None else read_single(path)
        model, given = serving(self.model, request, chains), self.model if self.model.unpadded else None
        if path is not None or jax.process_count() > 1:
            precisions = {"precision": f"{runtime.estimating}, sampling in {runtime.sampling}"}
            identity = identify_model(model, asdict(request) | {"seed": seed} | precisions)
            check_hosts_agree(identity)
        if earlier := self._earlier_notes(model, chains, path):
            model, given = with_earlier_priors(model), given and with_earlier_priors(given)
            identity["default_priors"] = EARLIER_DEFAULTS
        saved = Checkpoint(path if hosts.is_first() else None)
        with progress_bar(self.progress, "estimating", unit="draw") as bar:
            with stopwatch.stage("estimate"), estimating(model, request):
                if model not in self._solved:
                    self._solved[model] = fit_model(
                        model, runtime, seed, None, partial(self._guess, model, request)
                    )
            target, found = self._solved[model]
            with stopwatch.stage("sampling"):
                fit = prepare(
                    model, request, target, runtime, (seed,), self._workers, agreed=hosts.as_on_first
                )
                if fit.prior_warnings:
                    bar.clear()
                    warn(fit.prior_warnings, PriorWarning)
                if path and chains:
                    check_same_run(path, chains, identity, model)
                self._screen(fit, saved, identity, chains, bar)
                resumed, notes = False, list[WarningRecord]()
                if path and chains and "progress" in chains:
                    resumed, notes = resume(path, chains, identity, fit)
                if not resumed:
                    fit.begin()
                self._run(fit, saved, identity, bar)
                check_route(fit)
        try:
            notes = [*earlier, *notes]
            posterior = assemble(fit, found, seed=seed, seconds=stopwatch.seconds, notes=notes, given=given)
        except ConvergenceError:
            saved.discard()  # Such chains would only stand in the way of the corrected run.
            raise
        warn(each for each in posterior._warning_records if each.kind is not Kind.PRIOR)
        return posterior

    def _earlier_notes(self, model: Model, chains: Chains | None, path: Path | None) -> list[WarningRecord]:
        if chains is not None and path is not None:
            self._earlier = []
            if model.specification.earlier is not None and has_earlier_defaults(chains["identity"]):
                note = earlier_priors_note(repr(os.fspath(path)), "checkpoint")
                self._earlier = [WarningRecord(Kind.RESUMED, os.fspath(path), note)]
        return self._earlier

    def _guess(self, model: Model, request: Request, blank: Target) -> None:
        """Compile the screenings and the exact sampler beside H and J, if they will plainly be needed."""
        if model.problem.functions.extensions.continuous:
            leg = legs_of(model, request, blank, self.runtime)[0]
            if has_screenings(model) and METHODS[leg.sampler.name].equations:
                compile_pooling(Pooling(model, blank, (), Demand(1), self.runtime.wide), self._workers.local)
            if leg.sampler.name == "exact" and not leg.passed_over:
                self._compile(leg.sampler, model.problem, blank)

    def _compile(self, sampler: Sampler, problem: Problem, solved: Target) -> None:
        """Start to compile the sampler."""
        dtype = self.runtime.for_sampler(sampler)
        with self.runtime.using(self.runtime.estimating):
            target = on_host(sampler.target(problem, with_blank_goals(problem, solved)), dtype)
        with self.runtime.using(dtype):
            sampler.driver.prepare(target, self._workers)

    def _screen(
        self, fit: Sampling, saved: Checkpoint, identity: Identity, chains: Chains | None, bar: Bar
    ) -> None:
        if (pooling := fit.pooling) is None:
            return
        compile_pooling(pooling, self._workers.local)
        self._compile(fit.sampler, fit.problem, fit.solved)
        pooling.restore(chains and chains.get("screenings"))

        def after_call() -> None:
            if saved.path is not None and "progress" not in (chains or ()):
                saved.note({"": fit.begun(identity)})
            bar.show("screening", *pooling.drawn)

        bar.show("screening")
        with saving_on_stop(saved.write):
            fit.take_pool(hosts.as_on_first(run_alone(pooling, self._workers.local, after_call)))

    def _run(self, fit: Sampling, saved: Checkpoint, identity: Identity, bar: Bar) -> None:
        def show() -> None:
            run = fit.progress
            stage = "warm-up" if run.round.draws else f"ESS {run.ess:.0f}/{fit.sampler.driver.ess}"
            bar.show(stage, run.kept, run.goal)

        def after_call() -> None:
            if saved.path is not None:
                saved.note({"": fit.chains(identity)})
            show()

        with saving_on_stop(saved.write):
            show()
            run_fits([fit], after_call, hosts.as_on_first)
            saved.write()
