"""``sample`` and ``compare``: the posteriors of a model."""

import os
from dataclasses import fields
from typing import Any, Never

from robabc_jax.api.options import check_names, defaults_of, options_of
from robabc_jax.base.errors import ArgumentError, InputError
from robabc_jax.fitting.runtime import check_seed
from robabc_jax.fitting.single import SingleFit
from robabc_jax.models.interface.model import Model, check_model
from robabc_jax.results.comparison import Comparison
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.legs import refusal
from robabc_jax.samplers.methods import Request, method_of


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
            "adjusted" is ABC with a regression adjustment. "classical" uses the likelihood, and is not
            robust; "screened" uses that of what the screen leaves, for counts and NumPyro models.
            "empirical" uses the empirical likelihood of the equations, for independent
            observations. "auto" takes "exact" where the model allows it ("mcmc" if a bandwidth or an
            acceptance rate is given), and otherwise "adjusted", or "screened" where that would be slow.
        ess: by default 4,000 for "exact" on up to 5,000 rows, and otherwise 1,000. Sampling stops with
            a warning at 50 kept draws for each effective draw asked for.
        seed: with the model, these options, the kind of device and the versions it decides the draws.
        bandwidth: h, the variance of the Gaussian kernel. It widens the posterior by about √(1 + h).
        acceptance: the rate to which h is tuned: by default 0.001 for "mcmc". With this or a bandwidth,
            "adjusted" runs Algorithm 1 too.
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
    return SingleFit(model, seed, precision, device, progress).sample(request, checkpoint)


def compare(model: Model, *unexpected: Never, **options: Any) -> Comparison:
    """The robust posterior beside the classical one under the same priors, with a verdict.

    The options are those of ``sample``; ``method``, ``bandwidth`` and ``acceptance`` are for the robust side.
    """
    if unexpected or isinstance(model, str):
        raise ArgumentError(
            "compare takes one Model, then options by name: compare(from_formula(formula, data))"
        )
    check_model(model)
    check_names("compare", options, options_of(sample))
    given = defaults_of(sample) | options
    if not method_of(given["method"]).robust:
        raise InputError('compare already runs method "classical": give the method of the robust side')
    classical = Request(method="classical", ess=given["ess"], chains=given["chains"])
    # Nothing is sampled until both sides are known to be possible: the robust one checks the rest itself.
    if reason := refusal("classical", model.problem):
        raise InputError(reason)
    check_seed(given["seed"])
    request, path = Request(**{each.name: given[each.name] for each in fields(Request)}), given["checkpoint"]
    fit = SingleFit(model, given["seed"], given["precision"], given["device"], given["progress"])
    return Comparison(
        fit.sample(request, path), fit.sample(classical, None if path is None else f"{path}.classical")
    )
