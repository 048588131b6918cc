"""A paragraph for a paper's methods section, which says what this fit did and nothing else."""

import math
from collections.abc import Iterator
from typing import Any

from robabc_jax import route
from robabc_jax.base.escaping import listing
from robabc_jax.base.warning_records import Kind
from robabc_jax.samplers.methods import method_of

_PAPER = "Ruli, Sartori and Ventura, arXiv:1706.01752"
_FAMILIES = {
    "gaussian": "Gaussian errors",
    "poisson": "a Poisson response and the log link",
    "negative_binomial": "a negative binomial response and the log link",
    "binomial": "a binomial response and the logit link",
    "beta_binomial": "a beta-binomial response and the logit link",
    "gamma": "a gamma response and the log link",
    "beta": "a beta response and the logit link",
    "ordinal": "an ordinal response and the cumulative logit link",
}
_OPTIONS = {
    "zero": "The log odds of an extra zero followed {}.",
    "sigma": "The residual variance followed {}.",
    "inverse_variance": "Each residual variance was divided by the known weight {}.",
    "residual": "The residuals had the covariance structure {}.",
    "se": "The residuals had the known standard errors {}.",
}
_EQUATIONS = {
    route.HUBER: "Huber's proposal 2",
    route.REML: "the robust REML II equations",
    route.BACKFITTING: "clipped REML scores",
    route.HIGH_BREAKDOWN: "high-breakdown equations",
    route.QUASI_LIKELIHOOD: "Cantoni and Ronchetti's quasi-likelihood equations",
    route.LAPLACE: "clipped Laplace scores, matched by simulation",
    route.SCORE: "the model's clipped score",
    route.OWN: "estimating equations that we supplied",
}
_SAMPLING = {
    "exact": "That posterior was sampled by solving the equations for simulated data{}.",
    "mcmc": "That posterior was approximated by ABC-MCMC{}.",
    "adjusted": "That posterior was approximated by ABC{} and regression adjustment.",
}
_SCREEN = (
    "We screened the data with a mixture model, which sets each value aside with its probability of being an "
    "outlier."
)
_MOST_PRIORS = 10


def methods_paragraph(posterior: Any) -> str:
    parts = _model(posterior), _screen(posterior), _inference(posterior), _priors(posterior), _run(posterior)
    return " ".join(sentence for part in parts for sentence in part)


def _model(posterior: Any) -> Iterator[str]:
    settings, rows = posterior.settings, f" to {posterior.n_obs:,} observations" if posterior.n_obs else ""
    if posterior.formula is None:
        yield f"We fitted the model{rows} with robabc-jax."
        return
    family = _FAMILIES[posterior._fitted.family]
    yield f"We fitted the model {posterior.formula}, with {family},{rows} with robabc-jax."
    yield from (text.format(settings[name]) for name, text in _OPTIONS.items() if settings.get(name))


def _screen(posterior: Any) -> Iterator[str]:
    estimate, settings = posterior._own_estimate, posterior.settings
    if estimate is None or not (settings.get("guard") or estimate.set_aside):
        return
    yield _SCREEN
    if limit := {"gross": "Only sure errors could be set aside.", "rows": "No group could be set aside."}.get(
        settings.get("guard")
    ):
        yield limit
    groups = [
        f"{group} {level}" for group, levels in settings.get("keep_groups", {}).items() for level in levels
    ]
    if kept := [*(f"{estimate._row_word} {row}" for row in settings.get("keep", ())), *groups]:
        yield f"We did not allow {listing(kept)} to be set aside."
    count, found = len(estimate.guarded_rows), []
    if count:
        found.append(f"{count:,} of the observations ({100 * count / posterior.n_obs:.2g}%)")
    for group in dict.fromkeys(group for group, _ in estimate.guarded_groups):
        levels = sum(name == group for name, _ in estimate.guarded_groups)
        found.append(f"{levels:,} of the levels of {group}")
    if found:
        yield f"It set aside {listing(found)} more often than not, and the variances describe the rest."
    else:
        yield "Nothing was set aside" + " more often than not" * any(estimate.set_aside.values()) + "."


def _inference(posterior: Any) -> Iterator[str]:
    settings, method = posterior.settings, method_of(posterior.method)
    if not method.equations:
        data = "of the data that remained" if method.robust else "of all the data, which is not robust,"
        yield f"The posterior under the ordinary likelihood {data} was sampled with the No-U-Turn sampler."
        return
    named = posterior.route.get("equations", "")
    source = next(
        (text for way, text in _EQUATIONS.items() if named.startswith(way.title)), "estimating equations"
    )
    if settings.get("psi"):
        source += f" ({settings['estimator'].upper()}-estimation with the {settings['psi']} function)"
    constants = {
        name: settings[name] for name in ("c1", "c2", "clip") if isinstance(settings.get(name), float)
    }
    if constants and not any(map(math.isfinite, constants.values())):
        source += ", without any clipping"
    elif constants:
        source += f", with {listing(f'{name} = {value:.4g}' for name, value in constants.items())}"
    source += ", and less weight for outlying covariates" * bool(settings.get("leverage"))
    if not method.given_estimate:
        yield f"The posterior was the prior times the empirical likelihood of {source}."
        return
    yield f"The posterior was conditioned on the estimate from {source} ({_PAPER})."
    bandwidth = f" with a kernel variance of {posterior.bandwidth:.3g}" if posterior.bandwidth else ""
    yield _SAMPLING[posterior.method].format(bandwidth)


def _priors(posterior: Any) -> Iterator[str]:
    if len(posterior.priors) > _MOST_PRIORS:
        yield "The priors are listed with the results."
    elif posterior.priors:
        named = "; ".join(f"{name}: {prior}" for name, prior in posterior.priors.items())
        yield f"The priors were as follows. {named}."


def _run(posterior: Any) -> Iterator[str]:
    (chains, draws), found = (
        posterior._shape,
        [each for each in posterior._diagnostics.values() if each[0] > 0],
    )
    sample = f"We report medians and equal-tailed 95% intervals of {chains * draws:,} draws"
    ess, r_hat = (
        min((each[0] for each in found), default=0),
        max((each[1] for each in found), default=math.nan),
    )
    yield f"{sample}; the smallest effective sample size was {ess:,.0f}, and the largest R-hat {r_hat:.3f}."
    kinds = {each.kind for each in posterior._warning_records}
    if kinds & {Kind.NOT_CONVERGED, Kind.FAILED_STEPS, Kind.NOT_FINITE}:
        yield "The sampler's diagnostics were not satisfactory."
    if any(kind.blames_model or kind in (Kind.CORRELATION, Kind.MISFIT) for kind in kinds):
        yield "The checks of the model found a departure from its assumptions."
