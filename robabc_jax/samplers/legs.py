"""The samplers that one fit may come to in turn, set up by the rules of ``route``."""

import math
from dataclasses import replace
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from robabc_jax import route
from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import fewest_lanes
from robabc_jax.core.estimation import Target
from robabc_jax.core.problem import Problem
from robabc_jax.samplers.engine.sampler import Plan, Sampler
from robabc_jax.samplers.engine.shapes import Workload
from robabc_jax.samplers.methods import Request

_USUAL_ESS = 1000
_FEW_ROWS, _ESS_FOR_FEW_ROWS = 5_000, 4000  # of the exact sampler
_FEW_LEVELS = 3
# Kept draws for each effective one, beyond which a run ends if a prior lies far from the data.
_FAR_PRIOR_DRAWS = 16
# Likewise, and steps, where NUTS on the model without its equations would take over.
_TRIAL_DRAWS, _TRIAL_STEPS = 20, 100


class Leg(NamedTuple):
    sampler: Any  # None: the model must be built again without its equations
    rule: route.Rule
    passed_over: bool  # by a new run. Stored chains may still be of this leg.


def _sampler_class(way: route.Way) -> type[Sampler]:
    module, _, name = way.home.rpartition(".")
    return getattr(import_module(f"{__package__}.{module}"), name)


def refusal(method: str, problem: Problem) -> str | None:
    """Why the method cannot sample this model, whatever its estimate."""
    return _sampler_class(route.first(route.SAMPLERS, route.Case(method)).way).refusal(problem, True)


def plan_legs(
    request: Request,
    problem: Problem,
    solved: Target,
    *,
    rows: int | None = None,
    wide: bool = False,
    alone: bool = True,
    few: bool = False,
    markov: bool = False,
    far_prior: bool = False,
    without_equations: bool = False,
) -> list[Leg]:
    """``rows`` leaves out padding. ``wide`` is for an accelerator. A fit of a batch is not ``alone``."""
    extensions, parameters = problem.functions.extensions, problem.parameters
    case = route.Case(
        request.method,
        request.bandwidth,
        request.acceptance,
        markov=markov,
        equations=problem.remainder is None,
        smooth=bool(solved.smooth),
        linear=extensions.marginal is not None,
        costly=extensions.costly,
        crowded=extensions.crowded,
        boundary=bool(solved.on_boundary),
        correlated=max(getattr(parameters, "terms", ()), default=1) > 1,
        few_levels=bool(
            extensions.marginal and min(extensions.marginal(problem, solved.summary).levels) <= _FEW_LEVELS
        ),
        separated=bool(parameters.unsimulated),
        latent=extensions.latent is not None,
        sufficient=extensions.sufficient,
        screened=extensions.remaining is not None,
        # A prior far from the data is no fault of the sampler, and only one with equations names it.
        without_equations=without_equations and not far_prior,
    )
    rules = list(route.sampler_rules(case))
    if reason := _sampler_class(rules[0][0].way).refusal(problem, case.smooth):
        raise InputError(reason)
    kernel = case.tuned or request.method in ("mcmc", "adjusted")
    if kernel and np.min(getattr(parameters, "concentration", 1)) <= 0:
        raise InputError(
            "With a bandwidth, Jeffreys's prior on an unstructured covariance gives no proper posterior. "
            "Use the default method, or a proper prior such as prior_correlation=2."
        )
    quick = rules[0][0].way.method == "exact" and (rows or problem.y.size) <= _FEW_ROWS and not case.costly
    ess = request.ess or (_ESS_FOR_FEW_ROWS if quick else _USUAL_ESS)
    numbers = max(problem.y.size, math.prod(problem.noise_shape))
    workload = Workload(numbers, wide, alone, fewest_lanes(problem.data, numbers), extensions.lanes, few)
    rebuilt = case.without_equations and rules[-1][0].way is route.SCREENED

    def sampler(way: route.Way) -> Sampler | None:
        if rebuilt and way is route.SCREENED:
            return None
        found = _sampler_class(way).planned(Plan(way.method, request, problem, ess, workload, markov))
        driver = replace(found.driver, steps_limit=_TRIAL_STEPS) if rebuilt else found.driver
        usual = _TRIAL_DRAWS if rebuilt else _FAR_PRIOR_DRAWS if far_prior else None
        return replace(found, driver=replace(driver, draws_limit=driver.draws_limit or usual))

    return [Leg(sampler(rule.way), rule, passed_over) for rule, passed_over in rules]
