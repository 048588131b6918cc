"""One model's posteriors, each with its checkpoint and progress bar, from one estimate."""

import os
from dataclasses import asdict
from pathlib import Path

import jax

from robabc_jax.core.errors import ConvergenceError, PriorWarning, warn
from robabc_jax.core.estimation import Target
from robabc_jax.core.model import Model
from robabc_jax.core.warning_records import Kind
from robabc_jax.fitting import hosts
from robabc_jax.fitting.choice import Trial, TrialFailed, serving
from robabc_jax.fitting.continuing import resume
from robabc_jax.fitting.estimates import fit_model
from robabc_jax.fitting.hosts import check_hosts_agree
from robabc_jax.fitting.pooling import MOST_SLOTS, draw_pool
from robabc_jax.fitting.posteriors import assemble
from robabc_jax.fitting.running import Sampling, run_fits
from robabc_jax.fitting.runtime import Runtime, Stopwatch, progress_bar
from robabc_jax.results.estimate import Estimate
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.methods import METHODS, Request
from robabc_jax.samplers.sampler import choose_sampler
from robabc_jax.samplers.workers import Workers
from robabc_jax.storage.checkpoint import Checkpoint
from robabc_jax.storage.identity import Identity, identify_model
from robabc_jax.storage.stopping import saving_on_stop


class SingleFit:
    def __init__(
        self, model: Model, seed: int, precision: str | None, device: str | None, progress: bool | None
    ) -> None:
        self.model, self.seed, self.progress = model, seed, progress
        self.runtime = Runtime.choose(model.problem, device, precision)
        self._solved: dict[Model, tuple[Target, Estimate]] = {}

    def sample(self, request: Request, checkpoint: str | os.PathLike[str] | None) -> Posterior:
        model = serving(self.model, request)
        path = None if checkpoint is None else Path(os.path.expanduser(checkpoint))
        try:
            return self._sample(model, request, path)
        except TrialFailed as failed:
            self.model = failed.other()
            return self._sample(self.model, request, Path(f"{path}.screened") if path else None)

    def _sample(self, model: Model, request: Request, path: Path | None) -> Posterior:
        seed, runtime, stopwatch, identity = self.seed, self.runtime, Stopwatch(), {}
        trial = Trial(model, request)
        if path is not None or jax.process_count() > 1:
            precisions = {"precision": f"{runtime.estimating}, sampling in {runtime.sampling}"}
            identity = identify_model(model, asdict(request) | {"seed": seed} | precisions)
            check_hosts_agree(identity)
        with stopwatch.stage("estimate"), trial.estimating():
            target, found = self._solved[model] = self._solved.get(model) or fit_model(model, runtime, seed)
        # Hosts that round differently must still sample one target, and stop together.
        problem, target = hosts.as_on_first((model.problem, target))
        sampler = choose_sampler(request, model.problem, bool(target.smooth), wide=runtime.wide)
        saved = Checkpoint(path if hosts.is_first() else None)
        with stopwatch.stage("sampling"):
            pool, ess = None, sampler.driver.ess
            if METHODS[sampler.name].robust:
                pool = hosts.as_on_first(draw_pool(model, target, runtime, (seed,), ess, MOST_SLOTS))
            fit = Sampling(model, problem, target, sampler, runtime, (seed,), Workers(runtime.devices), pool)
            warn(fit.prior_warnings, PriorWarning)
            trial.begin(fit)
            resumed, notes = (False, []) if path is None else resume(path, identity, fit)
            if not resumed:
                fit.sampler = fit.sampler.skipping_trial(problem, target)
                fit.progress = fit.fresh()
            self._run(fit, saved, identity)
            trial.judge(fit)
        try:
            posterior = assemble(fit, found, seed=seed, seconds=stopwatch.seconds, notes=notes)
        except ConvergenceError:
            saved.discard()  # Such chains would only stand in the way of the corrected run.
            raise
        warn(each for each in posterior._warning_records if each.kind is not Kind.PRIOR)
        return posterior

    def _run(self, fit: Sampling, saved: Checkpoint, identity: Identity) -> None:
        with (
            saving_on_stop(saved.write),
            progress_bar(self.progress, total=fit.progress.goal, unit="draw") as bar,
        ):

            def after_call() -> None:
                if saved.path is not None:
                    saved.note({"": fit.chains(identity)})
                if bar is not None:
                    run = fit.progress
                    bar.total = run.goal
                    stage = "warm-up" if run.round.draws else f"ESS {run.ess:.0f}/{fit.sampler.driver.ess}"
                    bar.set_description(stage, False)
                    bar.update(run.kept - bar.n)

            run_fits([fit], after_call, hosts.as_on_first)
            saved.write()
