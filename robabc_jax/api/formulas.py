"""``from_formula``, and the calls that start from a formula or set two posteriors side by side."""

import inspect
import math
from collections.abc import Callable
from typing import Any

from robabc_jax.api.sampling import sample
from robabc_jax.core.errors import InputError
from robabc_jax.core.model import Model
from robabc_jax.data.formula import build_design
from robabc_jax.models.arrays import Padding
from robabc_jax.models.design import Design
from robabc_jax.models.glm.build import count_model
from robabc_jax.models.high_breakdown.build import mm_model, s_model
from robabc_jax.models.linear.build import linear_model
from robabc_jax.models.priors import Priors
from robabc_jax.results.comparison import Comparison
from robabc_jax.results.posterior import Posterior

FAMILIES = ("gaussian", "poisson", "binomial")
_ESTIMATORS: dict[str, Callable[..., Model]] = {"huber": linear_model, "mm": mm_model, "s": s_model}
# Values that ask nothing of a model that lacks the option.
_IDLE = {"guard": (True, False), "leverage": (False,), "prior_correlation": (1,), "c2": (math.inf,)}


def from_formula(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    estimator: str = "huber",
    psi: str | None = None,
    c1: float | None = None,
    c2: float | None = None,
    guard: bool = True,
    leverage: Any = False,
    prior_fixed: Priors = None,
    prior_variance: Priors = None,
    prior_correlation: float = 1.0,
) -> Model:
    """A robust regression, linear mixed model or GLM, from a formula in lme4's notation.

    Args:
        data: a pandas or Polars frame, a dict of arrays, a path, or what ``read_table`` returns.
        family: "gaussian", "poisson" (log link) or "binomial" (logit link; ``successes / trials ~ x``).
        estimator: "huber"; or, for a Gaussian regression, "mm" or "s", which resist up to half of the
            rows being wrong, in the covariates too. "s" is the less efficient first stage of "mm".
        psi: the redescending ψ of "mm" and "s": "bisquare" (the default) or "hampel".
        c1, c2: the constants of ψ, for the coefficients and for the variances. For Huber's ψ they are
            where it clips, by default 1.345 and 2.07; ``inf`` for both is REML. For a redescending
            ψ the defaults give 95 % efficiency (c1) and a breakdown point of 50 % (c2).
        guard: pull in gross errors that would break the equations of a mixed model, and name them.
        leverage: ``True`` weights down rows with outlying covariates; or give the weights yourself.
        prior_fixed, prior_variance: a NumPyro distribution or text such as "Normal(0, 10)", for every
            coefficient or every variance; or a dict of those by parameter name. The defaults are weak
            and follow the data's robust scale.
        prior_correlation: the LKJ concentration for correlated random effects; 1 is uniform.
    """
    _check_choice("family", family, FAMILIES)
    design = build_design(formula, data, binomial=family == "binomial")
    return model_from_design(
        design,
        family=family,
        estimator=estimator,
        psi=psi,
        c1=c1,
        c2=c2,
        guard=guard,
        leverage=leverage,
        prior_fixed=prior_fixed,
        prior_variance=prior_variance,
        prior_correlation=prior_correlation,
    )


def model_from_design(
    design: Design,
    *,
    pad: Padding | None = None,
    family: str = "gaussian",
    estimator: str = "huber",
    **options: Any,
) -> Model:
    """The options are those of ``from_formula``. ``pad`` rounds sizes up, so that similar designs stack."""
    _check_choice("family", family, FAMILIES)
    _check_choice("estimator", estimator, tuple(_ESTIMATORS))
    build, kind = _ESTIMATORS[estimator], f'estimator "{estimator}"'
    if family != "gaussian":
        if build is not linear_model:
            raise InputError(f'{kind} does not combine with family "{family}"')
        build, kind = count_model, f'family "{family}"'
    if design.random and build is not linear_model:
        raise InputError(
            f"{kind} does not combine with random effects: write {design.random[0].group} as a fixed effect"
        )
    taken = inspect.signature(build).parameters
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in taken and not (isinstance(value, int | float) and value in _IDLE.get(name, ())):
            raise InputError(f"{name} does not apply to {kind}")
    return build(design, pad=pad, **{name: given[name] for name in given if name in taken})


def _check_choice(option: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{option} must be one of {', '.join(choices)}, not {value!r}")


def fit(formula: str, data: Any, **options: Any) -> Posterior:
    """``from_formula``, then ``sample``. It takes the keyword options of both."""
    sampling = {name: options.pop(name) for name in inspect.signature(sample).parameters if name in options}
    return sample(from_formula(formula, data, **options), **sampling)


def compare(model: Model, **options: Any) -> Comparison:
    """The robust posterior beside the classical one under the same priors, with a verdict.

    The options are those of ``sample``; ``method``, ``bandwidth`` and ``acceptance`` are for the robust side.
    """
    if options.get("method") == "classical":
        raise InputError('compare already runs method "classical": give the method of the robust side')
    shared = {
        name: value for name, value in options.items() if name not in ("method", "bandwidth", "acceptance")
    }
    if shared.get("checkpoint") is not None:
        shared["checkpoint"] = f"{shared['checkpoint']}.classical"
    classical = sample(model, method="classical", **shared)
    return Comparison(sample(model, **options), classical)
