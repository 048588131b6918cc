"""The posterior of a finished run."""

from collections.abc import Iterator

from robabc_jax.core.conflicts import describe_conflicts
from robabc_jax.core.errors import ConvergenceError
from robabc_jax.fitting.running import PRIOR_ADVICE, Sampling
from robabc_jax.results.estimate import Estimate
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.driver import DRAWS_CAP, Progress
from robabc_jax.samplers.methods import Method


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
        priors=model.specification.priors,
        terms=labels.terms,
        settings=model.specification.options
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
