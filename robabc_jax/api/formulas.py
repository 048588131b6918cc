"""``from_formula`` and ``fit``: the calls that start from a formula."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from robabc_jax.api.options import check_names, options_of
from robabc_jax.api.sampling import sample
from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.fitting.progress import progress_bar
from robabc_jax.formula.builders import check_kept, model_from_design
from robabc_jax.formula.designs import compile_formula
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.models.designs.padding import for_a_single_fit
from robabc_jax.models.families.table import family_named
from robabc_jax.models.interface.model import Model
from robabc_jax.models.interface.specification import Source, Specification
from robabc_jax.models.priors.given import Priors
from robabc_jax.models.screen.guard import Guard
from robabc_jax.results.posterior import Posterior
from robabc_jax.storage.identity import given_to_formula
from robabc_jax.tables.table import as_table


@on_the_host()
def from_formula(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    sigma: str | None = None,
    inverse_variance: str | None = None,
    residual: str | None = None,
    se: str | None = None,
    zero: str | None = None,
    estimator: str = "huber",
    psi: str | None = None,
    c1: float | None = None,
    c2: float | None = None,
    guard: bool | str = True,
    keep: Any = None,
    keep_groups: Mapping[str, Any] | None = None,
    leverage: Any = False,
    prior_fixed: Priors = None,
    prior_variance: Priors = None,
    prior_correlation: float = 1.0,
) -> Model:
    """A robust regression, linear mixed model or GLM, from a formula in lme4's notation.

    Args:
        data: a pandas or Polars frame, a dict of arrays, a path, or what ``read_table`` returns.
        family: "gaussian", also with ``censored(y, status)`` as the left side; "poisson",
            "negative_binomial" or "gamma" (log link); "binomial" or "beta_binomial"
            (``successes / trials ~ x``), "beta" or "ordinal" (logit link). Each takes random effects.
        sigma: how the residual variance differs, such as "~ arm + x". Each combination of its factors has a
            variance of its own, and the log variance is linear in its numeric terms.
        inverse_variance: a column of known weights, or an expression such as "1 / se^2". A row's residual
            variance is divided by its weight, as with lme4's ``weights=``.
        residual: "ar1(time | subject)", "ar1(time)" for one series, or "unstructured(visit | subject)".
        se: a column of known standard errors, as in a meta-analysis. There is then no residual variance.
        zero: the terms of the log odds of an extra zero, such as "~ 1" or "~ arm". With the gamma and the
            beta family that makes a hurdle model.
        estimator: "huber"; or, for a Gaussian regression, "mm" or "s", which resist up to half of the
            rows being wrong, in the covariates too. "s" is the less efficient first stage of "mm".
        psi: the redescending ψ of "mm" and "s": "bisquare" (the default) or "hampel".
        c1, c2: the constants of ψ, for the coefficients and for the variances. For Huber's ψ they are
            where it clips, by default 1.345 and 2.07; ``inf`` for both, with no screen, is REML. For a
            redescending ψ the defaults give 95 % efficiency (c1) and a breakdown point of 50 % (c2).
            Other families, apart from plain Poisson and binomial regressions, clip at 2 and 2.5.
        guard: screen for outlying rows and groups, set them aside, and check for a wrong model that would
            mimic them. "gross" sets aside only what is surely an error, and "rows" never a group. ``False``
            is the paper's method. "mm" and "s" have no screen.
        keep, keep_groups: rows, and levels by grouping such as ``{"Rat": [2]}``, that are never set aside.
            Name them as results do: a row by a frame's label or a file's line.
        leverage: ``True`` weights down rows with outlying covariates; or give the weights yourself.
        prior_fixed, prior_variance: a NumPyro distribution or text such as "Normal(0, 10)", for every
            coefficient or every variance; or a dict of those by parameter name. The defaults are weak
            and follow the data's robust scale.
        prior_correlation: the LKJ concentration for correlated random effects; 1 is uniform.
    """
    family_named(family)
    # Data are read only for a formula that is text: swapped arguments have their own error.
    table = as_table(data) if isinstance(formula, str) else data
    of_design: dict[str, Any] = {"family": family, "sigma": sigma, "inverse_variance": inverse_variance}
    of_design |= {"residual": residual, "se": se, "zero": zero}
    design, encoder = compile_formula(formula, table, **of_design)
    check_kept(design, table.rows, {"keep": keep, "keep_groups": keep_groups})
    build: Any = partial(
        model_from_design,
        **of_design,
        estimator=estimator,
        psi=psi,
        c1=c1,
        c2=c2,
        guard=Guard.of(guard, keep, keep_groups),
        leverage=copy(leverage),
        prior_fixed=copy(prior_fixed),
        prior_variance=copy(prior_variance),
        prior_correlation=prior_correlation,
    )
    model = build(design, pad=(pad := for_a_single_fit(design)))
    priors = prior_fixed, prior_variance, prior_correlation
    given = given_to_formula(table, encoder.columns, priors, leverage)
    model.specification = replace(
        model.specification, given=given, source=Source(design.table, build.keywords)
    )
    if pad is not None:
        again = partial(build, replace(design, unused=dict))  # Its warnings are known already.
        model.unpadded = _Unpadded(again, model.specification, model.reporter.data_warnings)
    return model


@dataclass
class _Unpadded:
    """Builds a model again, once, at the size of its data."""

    build: Callable[..., Model]
    specification: Specification
    warnings: tuple[WarningRecord, ...]  # some need the table
    built: dict[bool, Model] = field(default_factory=dict)

    @on_the_host()
    def __call__(self, dense: bool = False) -> Model:
        if dense not in self.built:
            model = self.built[dense] = self.build(dense=dense)
            model.specification = replace(self.specification, equations=model.specification.equations)
            model.reporter = replace(model.reporter, data_warnings=self.warnings)
        return self.built[dense]


def fit(formula: str, data: Any, **options: Any) -> Posterior:
    """``from_formula``, then ``sample``. It takes the keyword options of both."""
    check_names("fit", options, options_of(from_formula, sample))
    sampling = {name: options.pop(name) for name in options_of(sample) if name in options}
    with progress_bar(sampling.get("progress"), "building the model"):
        model = from_formula(formula, data, **options)
    return sample(model, **sampling)
