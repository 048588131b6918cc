"""``from_formula``, and the calls that start from a formula or set two posteriors side by side."""

import inspect
from typing import Any

from robabc_jax.api.sampling import sample
from robabc_jax.core.errors import InputError
from robabc_jax.core.model import Model
from robabc_jax.core.psi import LOCATION_CONSTANT, SCALE_CONSTANT
from robabc_jax.data.formula import compile_formula
from robabc_jax.models.linear.build import linear_model
from robabc_jax.models.priors import Priors
from robabc_jax.results.comparison import Comparison
from robabc_jax.results.posterior import Posterior


def from_formula(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    c1: float = LOCATION_CONSTANT,
    c2: float = SCALE_CONSTANT,
    guard: bool = True,
    leverage: Any = False,
    prior_fixed: Priors = None,
    prior_variance: Priors = None,
    prior_correlation: float = 1.0,
) -> Model:
    """A robust regression or linear mixed model, from a formula in lme4's notation.

    Args:
        data: a pandas or Polars frame, a dict of arrays, a path, or what ``read_table`` returns.
        family: the distribution of the response.
        c1, c2: where ψ clips, for the coefficients and for the variances. ``inf`` for both is REML.
        guard: pull in gross errors that would break the equations of a mixed model, and name them.
        leverage: ``True`` weights down rows with outlying covariates; or give the weights yourself.
        prior_fixed, prior_variance: a NumPyro distribution or text such as "Normal(0, 10)", for every
            coefficient or every variance; or a dict of those by parameter name. The defaults are weak
            and follow the data's robust scale.
        prior_correlation: the LKJ concentration for correlated random effects; 1 is uniform.
    """
    if family != "gaussian":
        raise InputError(f'family must be "gaussian", not {family!r}')
    design, encoder = compile_formula(formula, data)
    return linear_model(
        design,
        encoder=encoder,
        c1=c1,
        c2=c2,
        guard=guard,
        leverage=leverage,
        prior_fixed=prior_fixed,
        prior_variance=prior_variance,
        prior_correlation=prior_correlation,
    )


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
    classical = sample(model, method="classical", **shared)
    return Comparison(sample(model, **options), classical)
