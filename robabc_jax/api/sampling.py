"""``sample``: the posterior of a model."""

import os
from collections.abc import Iterator
from dataclasses import asdict, replace
from pathlib import Path

import jax

from robabc_jax.api import hosts
from robabc_jax.api.checkpoint import Checkpoint
from robabc_jax.api.continuing import resume
from robabc_jax.api.estimating import check_model, fit_model
from robabc_jax.api.identity import check_hosts_agree, identify_model
from robabc_jax.api.methods import Method, Request
from robabc_jax.api.running import PRIOR_ADVICE, Sampling, run_fits
from robabc_jax.api.runtime import Runtime, Stopwatch, check_seed, progress_bar
from robabc_jax.api.stopping import saving_on_stop
from robabc_jax.core.conflicts import describe_conflicts
from robabc_jax.core.errors import ConvergenceError, PriorWarning, warn
from robabc_jax.core.model import Model
from robabc_jax.results.estimate import Estimate
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.driver import DRAWS_CAP, Progress
from robabc_jax.samplers.workers import Workers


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


def assemble(fit: Sampling, found: Estimate, *, seed: int, seconds: dict[str, float]) -> Posterior:
    """The posterior of a finished run."""
    model, method, run = fit.model, fit.method, fit.progress
    labels = model.labels
    if fit.conflicts and not method.driver.converged(run):
        raise ConvergenceError(
            f"{describe_conflicts(fit.conflicts)} Method {method.name} did not converge on the posterior "
            f"that this gives. {PRIOR_ADVICE}"
        )
    if run.totals[1] == 0 and method.name == "empirical":
        raise ConvergenceError(
            "The empirical likelihood is zero wherever the chains looked: no weighting of the rows solves "
            "the equations there. Too few rows, a level with one row, or a prior far from the data can "
            "cause that."
        )
    if run.totals[1] == 0:
        raise ConvergenceError(
            "The chains never moved: no proposal had positive weight. Most often the prior gives no "
            "probability to the values that the data point to: compare it with the estimate."
        )
    diagnostics = method.diagnostics(run)
    return Posterior(
        labels.by_name(fit.values(method.driver.draws(run))),
        estimate=found,
        kinds=dict(zip(labels.names, labels.kinds, strict=True)),
        method=method.name,
        bandwidth=method.bandwidth(run),
        iterations=run.iterations,
        seconds=seconds,
        seed=seed,
        n_obs=labels.n_obs,
        formula=labels.formula,
        priors=labels.priors,
        terms=labels.terms,
        settings=labels.options
        | {"ess": method.driver.ess, "thin": run.round.thin, "precision": fit.dtype.name},
        diagnostics=diagnostics,
        warnings=(*fit.prior_warnings, *_doubts(method, run)),
        model=model,
    )


def _doubts(method: Method, run: Progress) -> Iterator[str]:
    if not method.driver.converged(run):
        yield (
            f"The chains have not converged: within the cap of {DRAWS_CAP} draws for each effective draw "
            f"asked for, the smallest ESS is {run.ess:.0f} of {method.driver.ess} and the largest R-hat is "
            f"{run.r_hat:.3f}. Do not rely on this posterior. A prior far from the data, or much narrower "
            "than they are, can cause that."
        )
    if not method.failed_often(run):
        return
    if method.name == "exact":
        yield (
            f"The solver gave up on {run.failures:.2%} of the proposals, so the tails of the posterior "
            'may be too light. Compare with method "mcmc", or try precision "float64".'
        )
    elif method.name == "classical":
        yield f"NUTS diverged in {run.failures:.2%} of its steps, so the classical posterior may be biased."
    elif method.name == "empirical":
        yield f"The empirical likelihood of {run.failures:.2%} of the proposals could not be computed."
    else:
        yield f"{run.failures:.2%} of the simulations gave a summary that was not finite, and were rejected."
