"""The posterior of a finished run."""

from collections.abc import Sequence

from robabc_jax.core.conflicts import describe_conflicts
from robabc_jax.core.errors import ConvergenceError
from robabc_jax.core.warning_records import WarningRecord, warning_fields
from robabc_jax.fitting.running import PRIOR_ADVICE, Sampling
from robabc_jax.results.estimate import Estimate
from robabc_jax.results.posterior import Posterior


def assemble(
    fit: Sampling,
    found: Estimate,
    *,
    seed: int,
    seconds: dict[str, float],
    notes: Sequence[WarningRecord] = (),
) -> Posterior:
    """The posterior of a finished run."""
    model, sampler, run = fit.model, fit.sampler, fit.progress
    labels = model.labels
    if run.counts.accepted == 0 or (fit.conflicts and not sampler.driver.converged(run)):
        unconverged = f"Method {sampler.name} did not converge on the posterior that this gives."
        reason = unconverged if run.counts.accepted else sampler.never_moved
        raise ConvergenceError(
            f"{describe_conflicts(fit.conflicts)} {reason} {PRIOR_ADVICE}" if fit.conflicts else reason
        )
    checked = fit.checked()
    posterior = Posterior(
        labels.by_name(checked.values),
        estimate=found,
        kinds=dict(zip(labels.names, labels.kinds, strict=True)),
        method=sampler.name,
        bandwidth=sampler.bandwidth(run),
        iterations=run.iterations,
        seconds=seconds,
        seed=seed,
        n_obs=labels.n_obs,
        formula=labels.formula,
        priors=model.specification.priors,
        terms=labels.terms,
        settings=model.specification.options
        | {"ess": sampler.driver.ess, "thin": run.round.thin, "precision": fit.dtype.name},
        diagnostics=sampler.diagnostics(run),
        model=model,
        **warning_fields([*fit.prior_warnings, *sampler.warnings(run), *notes]),
    )
    posterior._take_diagnostics(checked.ess, checked.r_hat)
    return posterior
