"""``sample``: the posterior of a model."""

import os
from dataclasses import asdict, replace
from pathlib import Path

import jax

from robabc_jax.core.errors import ConvergenceError, PriorWarning, warn
from robabc_jax.core.model import Model, check_model
from robabc_jax.fitting import hosts
from robabc_jax.fitting.continuing import resume
from robabc_jax.fitting.estimates import fit_model
from robabc_jax.fitting.hosts import check_hosts_agree
from robabc_jax.fitting.posteriors import assemble
from robabc_jax.fitting.running import Sampling, run_fits
from robabc_jax.fitting.runtime import Runtime, Stopwatch, check_seed, progress_bar
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.methods import Request
from robabc_jax.samplers.workers import Workers
from robabc_jax.storage.checkpoint import Checkpoint
from robabc_jax.storage.identity import identify_model
from robabc_jax.storage.stopping import saving_on_stop


def sample(
    model: Model,
    *,
    method: str = "auto",
    ess: int | None = None,
    seed: int = 0,
    bandwidth: float | None = None,
    acceptance: float | None = None,
    chains: int | None = None,
    precision: str | None = None,
    device: str | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Posterior:
    """Sample the posterior until every parameter has a bulk ESS of ``ess`` and an R-hat of 1.01 or less.

    Args:
        method: "exact" samples π(θ | θ̃) with no bandwidth. "mcmc" is the paper's Algorithm 1, and
            "adjusted" adds a regression adjustment to it. "classical" uses the likelihood, and is not
            robust. "empirical" uses the empirical likelihood of the equations, for independent
            observations. "auto" takes "exact" where the model allows it ("mcmc" if a bandwidth or an
            acceptance rate is given), and otherwise "adjusted".
        ess: by default 4,000 for "exact" on up to 5,000 rows, and otherwise 1,000. Sampling stops with
            a warning at 50 kept draws for each effective draw asked for.
        seed: with the model, these options and the installed versions it decides the draws.
        bandwidth: h, the variance of the Gaussian kernel. It widens the posterior by about √(1 + h).
        acceptance: the rate to which h is tuned: by default 0.001 for "mcmc" and 0.03 for "adjusted".
        chains: by default one for each 100 to 200 effective draws, and at least 4.
        precision: "float32" or "float64" throughout. By default θ̃ is found in float64, and built-in
            Gaussian models, which are standardised, are sampled in float32.
        device: "cpu", "gpu" or "tpu"; by default the best that JAX finds. All of that kind are used.
        progress: show a progress bar; by default in a terminal or a notebook.
        checkpoint: a file in which the chains are kept as they run. The same call goes on from it, to the
            draws of an uninterrupted run; another model or other options are refused.
    """
    check_model(model)
    check_seed(seed)
    request = Request(method=method, ess=ess, bandwidth=bandwidth, acceptance=acceptance, chains=chains)
    runtime, stopwatch = Runtime.choose(model.problem, device, precision), Stopwatch()
    path = None if checkpoint is None else Path(os.path.expanduser(checkpoint))
    identity = {}
    if path is not None or jax.process_count() > 1:
        precisions = {"precision": f"{runtime.estimating}, sampling in {runtime.sampling}"}
        identity = identify_model(model, asdict(request) | {"seed": seed} | precisions)
        check_hosts_agree(identity)
    with stopwatch.stage("estimate"):
        target, found = fit_model(model, runtime, seed)
    # Hosts that round differently must still sample one target, and stop together.
    problem, target = hosts.as_on_first((model.problem, target))
    chosen = request.resolve(model.problem, bool(target.smooth))
    with stopwatch.stage("sampling"):
        fit = Sampling(model, problem, target, chosen, runtime, (seed,), Workers(runtime.devices))
        warn(fit.prior_warnings, PriorWarning)
        resumed, notes = (False, []) if path is None else resume(path, identity, fit)
        if not resumed:
            fit.method = fit.method.skipping_trial(problem, target)
            fit.progress = fit.fresh()
        saved = Checkpoint(path if hosts.is_first() else None)
        with saving_on_stop(saved.write), progress_bar(progress, total=fit.progress.goal, unit="draw") as bar:

            def after_call() -> None:
                saved.note({"": (identity, fit)})
                if bar is not None:
                    run = fit.progress
                    bar.total = run.goal
                    stage = "warm-up" if run.round.draws else f"ESS {run.ess:.0f}/{chosen.driver.ess}"
                    bar.set_description(stage, False)
                    bar.update(run.kept - bar.n)

            run_fits([fit], after_call, hosts.as_on_first)
            saved.write()
    try:
        posterior = assemble(fit, found, seed=seed, seconds=stopwatch.seconds)
    except ConvergenceError:
        saved.discard()  # Such chains would only stand in the way of the corrected run.
        raise
    if notes:
        posterior = replace(posterior, warnings=(*posterior.warnings, *notes))
    warn(each for each in posterior.warnings if each not in fit.prior_warnings)
    return posterior
