"""The posterior of a finished run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from robabc_jax.base.warning_records import Kind, WarningRecord, warning_fields
from robabc_jax.fitting.estimates import with_weights
from robabc_jax.fitting.running import Sampling
from robabc_jax.models.interface.model import Model
from robabc_jax.results.estimate import Estimate
from robabc_jax.results.held import fitted_recipe, holds_covariates
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.methods import METHODS

# Below this ESS or above this R-hat, the screenings are too few or too unlike to be trusted.
_LEAST_ESS, _MOST_R_HAT = 25, 1.1
# A shortfall that leaves this ESS needs no warning.
_AMPLE_ESS = 1000
_SUSPECT_PRIOR = " A prior far from the data, or much narrower than they are, can cause that."


def assemble(
    fit: Sampling,
    found: Estimate,
    *,
    seed: int,
    seconds: dict[str, float],
    notes: Sequence[WarningRecord] = (),
    given: Model | None = None,
) -> Posterior:
    """``given`` is the user's model, where the run had it at another size."""
    model, sampler, run = fit.model, fit.sampler, fit.progress
    labels = model.labels
    suspect = _SUSPECT_PRIOR if model.specification.has_given_priors and not fit.conflicts else ""
    if run.counts.accepted == 0:
        raise fit.failure(sampler.never_moved + suspect)
    if fit.conflicts and not sampler.driver.converged(run):
        raise fit.failure(f"Method {sampler.name} did not converge on the posterior that this gives.")
    of_the_run = [
        replace(each, text=each.text + suspect) if each.kind is Kind.NOT_CONVERGED else each
        for each in (*sampler.warnings(run), *_insufficient(fit))
    ]
    checked, diagnostics, errors = fit.checked(), sampler.diagnostics(run), {}
    if fit.pool is not None:
        if model.specification.options.get("guard"):
            diagnostics["screenings"] = fit.pool.screenings
        if fit.pool.screenings > 1:
            pairs = zip(fit.pool.noise.tolist(), fit.pool.r_hat.tolist(), strict=True)
            errors = dict(zip(found.names, pairs, strict=True))
    posterior = Posterior(
        labels.by_name(checked.values),
        estimate=found,
        kinds=dict(zip(labels.names, labels.kinds, strict=True)),
        method=sampler.name,
        route=found.route | {"sampler": fit.legs[fit.leg].rule.words},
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
        diagnostics=diagnostics,
        _screening_errors=errors,
        model=given or model,
        _recipe=fitted_recipe(model, _weighted(fit, found), sampler.name),
        **warning_fields([*fit.prior_warnings, *of_the_run, *_few_screenings(fit), *notes]),
    )
    posterior._take_diagnostics(checked.ess, checked.r_hat)
    return posterior


def _weighted(fit: Sampling, found: Estimate) -> Estimate:
    """A batch keeps no weights, but they decide where its covariates are held."""
    if found.row_weights is not None or not holds_covariates(model := fit.model):
        return found
    return with_weights(found, model.reporter.weights(model.problem, np.asarray(fit.solved.position, float)))


def _insufficient(fit: Sampling) -> Iterator[WarningRecord]:
    if METHODS[fit.sampler.name].given_estimate and not fit.problem.functions.extensions.sufficient:
        yield WarningRecord(
            Kind.FAILED_STEPS,
            fit.sampler.name,
            "The estimate does not tell what these data say, as where the groups differ very much. Method "
            f"{fit.sampler.name} sees only the estimate, so its intervals may be wrong. Compare them with "
            'those of method "screened", which needs guard=True, or "classical".',
        )


def _few_screenings(fit: Sampling) -> Iterator[WarningRecord]:
    if fit.pool is not None and fit.pool.screenings == 1 and np.any(fit.problem.spread):
        text = "This model has lost its screenings, as one taken from a stack does"
        yield WarningRecord(
            Kind.SCREENINGS, "screen", f"{text}, so its intervals are too narrow. Build it again."
        )
    if fit.pool is None or fit.pool.screenings == 1 or not fit.sampler.driver.converged(fit.progress):
        return
    own, wanted, r_hat = fit.checked().ess, fit.sampler.driver.ess, fit.pool.r_hat.max()
    ess = (own / (1 + own * fit.pool.noise)).min()
    found = f"With {fit.pool.screenings:,} screenings, the smallest ESS is {ess:.0f} of {wanted} "
    found += f"and the largest R-hat {r_hat:.3f}"
    enough = min(wanted, _AMPLE_ESS)
    if ess < min(_LEAST_ESS, wanted / 2) or r_hat > _MOST_R_HAT:
        yield WarningRecord(
            Kind.NOT_CONVERGED,
            "screen",
            f"The screen has not converged: its chains disagree on which data are outliers. {found}. Do not "
            "rely on this posterior; look at the outliers.",
        )
    elif ess < enough:
        short = bool(ess < enough / 2)
        advice = " Read the intervals as rough."
        yield WarningRecord(
            Kind.NOT_CONVERGED if short else Kind.SCREENINGS,
            "screen",
            f"The doubt about which data are outliers limits the precision. {found}.{advice * short}",
        )
