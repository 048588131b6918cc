"""A formula's options, checked; and its model, with the equations that the route chooses."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robabc_jax import route
from robabc_jax.base.errors import InputError, check_choice
from robabc_jax.core.psi import LOCATION_CONSTANT, SCALE_CONSTANT, check_constants
from robabc_jax.formula.identifiability import check_residual_variance
from robabc_jax.formula.zeros import check_takes_zero
from robabc_jax.models.assembly import Options
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.leverage import given_weights
from robabc_jax.models.designs.padding import UNPADDED, Padding
from robabc_jax.models.effects.structure import Linkage
from robabc_jax.models.families.counts import Counts
from robabc_jax.models.families.scored import Scored
from robabc_jax.models.families.table import family_named
from robabc_jax.models.glm.build import count_model
from robabc_jax.models.glmm.build import LEVEL_CONSTANT, ROW_CONSTANT, mixed_count_model
from robabc_jax.models.high_breakdown.build import loss_constants, mm_model
from robabc_jax.models.interface.model import Model
from robabc_jax.models.linear.build import linear_model
from robabc_jax.models.priors.given import usable_prior
from robabc_jax.models.screen.guard import Guard

_ESTIMATORS = ("huber", "mm", "s")
_SCREENED = ("guard", "leverage")
_RANDOM = ("prior_variance", "prior_correlation")
_LINEAR = (
    {"c1": LOCATION_CONSTANT, "c2": SCALE_CONSTANT},
    ("sigma", "inverse_variance", "residual", "se", *_SCREENED, *_RANDOM),
)
# For each kind of equations: the builder, its constants, and the other options that it takes.
_BUILDERS: dict[route.Way, tuple[Callable[[Design, Options], Model], dict[str, Any], tuple[str, ...]]] = {
    route.HUBER: (linear_model, *_LINEAR),
    route.REML: (linear_model, *_LINEAR),
    route.BACKFITTING: (partial(linear_model, sparse=True), *_LINEAR),
    route.QUASI_LIKELIHOOD: (count_model, {"c1": LOCATION_CONSTANT}, _SCREENED),
    route.LAPLACE: (
        mixed_count_model,
        {"c1": ROW_CONSTANT, "c2": LEVEL_CONSTANT},
        ("zero", *_SCREENED, *_RANDOM),
    ),
    route.HIGH_BREAKDOWN: (mm_model, {}, ("psi", "c1", "c2", "prior_variance")),
}
# Values that ask nothing of a model that lacks the option.
_IDLE = {"leverage": (False,), "prior_correlation": (1,), "c2": (math.inf,)}


def model_from_design(
    design: Design, *, pad: Padding | None = None, dense: bool = False, **given: Any
) -> Model:
    """The options are those of ``from_formula``. ``dense`` keeps the paper's equations if it can."""
    named = {"family": design.family.name, "censored": design.family.censored}
    facts, options = checked_options(list(design.groups), **given | named)
    if reason := design.family.refusal(design.response, design.where, design.zero is not None):
        raise InputError(f"The response {design.response_name!r} {reason}")
    if not facts.counts:
        check_residual_variance(design)
    linkage, screened = Linkage.of(design.random), bool(options.guard) and not dense
    if design.series or design.se is not None:
        if not linkage.dense:
            raise InputError(
                f"residual and se do not combine with {linkage.effects:,} linked random effects."
            )
        screened = False  # Only the paper's equations serve them.
    facts = facts._replace(
        screened=screened,
        rows=len(design.response),
        linked=linkage.effects,
        dense=linkage.dense,
        sparse=linkage.sparse,
    )
    rule = route.first(route.FOR_A_FORMULA, facts)
    model = _BUILDERS[rule.way][0](design, replace(options, pad=pad or UNPADDED))
    model.specification = replace(model.specification, equations=rule.words)
    return model


def checked_options(
    groups: Sequence[str],
    *,
    family: str = "gaussian",
    censored: bool = False,
    estimator: str = "huber",
    **options: Any,
) -> tuple[route.Formula, Options]:
    """From ``from_formula``'s options and the formula's random-effect ``groups``, without its data."""
    law, kind = family_named(family, censored), f'estimator "{estimator}"'
    check_choice("estimator", estimator, _ESTIMATORS)
    guard = Guard.of(options.pop("guard", True), options.pop("keep", None), options.pop("keep_groups", None))
    check_takes_zero(law, options.get("zero"))
    counts, response = issubclass(law, Counts), "a censored response" if censored else f'family "{family}"'
    other = issubclass(law, Scored) and not (counts and options.get("zero") is None)
    facts = route.Formula(estimator, counts, bool(law.extra), bool(groups), other)
    if estimator != "huber" and (counts or other):
        raise InputError(f"{kind} does not combine with {response}")
    if estimator != "huber" and groups:
        raise InputError(f"{kind} does not combine with random effects: write {groups[0]} as a fixed effect")
    if counts or other:
        kind = response + ("" if groups or law.extra or other else " without random effects")
    _, constants, others = _BUILDERS[route.first(route.FOR_A_FORMULA, facts).way]
    taken = dict(constants)
    for name, value in options.items():
        if value is not None and name in (*constants, *others, "prior_fixed"):
            taken[name] = value
        elif value is not None and not (isinstance(value, int | float) and value in _IDLE.get(name, ())):
            raise InputError(f"{name} does not apply to {kind}")
    if "guard" not in others and guard not in (Guard(True), Guard(False)):
        raise InputError(f"{kind} has no screen, so guard, keep and keep_groups do not apply to it")
    if "se" in taken:
        _check_known_errors(groups, taken)
    taken |= _checked_numbers(estimator, taken)
    if not isinstance(taken.get("leverage", False), bool):
        given_weights(taken["leverage"])
    return facts, Options(estimator=estimator, guard=guard, **taken)


def _check_known_errors(groups: Sequence[str], options: Mapping[str, Any]) -> None:
    for name in options.keys() & {"sigma", "inverse_variance"}:
        raise InputError(f"se gives each row's residual sd, so {name} has nothing left to describe.")
    if not groups:
        raise InputError(
            "se needs a random term, such as (1 | study), for what the true effects differ by. If the rows "
            "are known to share one true effect, give its variance a narrow prior."
        )


def check_kept(design: Design, rows: Any, options: Mapping[str, Any]) -> None:
    """``rows`` are those of the whole table: one that the fit drops may still be named."""
    levels = {term.group: term.levels for term in design.random}
    Guard.of(True, options.get("keep"), options.get("keep_groups")).check(rows, levels, design.row_word)


def _checked_numbers(estimator: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The constants of ψ."""
    for name in ("c1", "c2", "prior_correlation"):
        value = np.asarray(options.get(name, 1))
        if value.ndim or value.dtype.kind not in "iuf":
            raise InputError(f"{name} must be a number, not {options[name]!r}")
    if not 0 < (concentration := options.get("prior_correlation", 1)) < math.inf:
        raise InputError(
            f"prior_correlation is an LKJ concentration and must be positive, not {concentration}"
        )
    constants = {name: options[name] for name in ("psi", "c1", "c2") if name in options}
    if estimator != "huber":
        return loss_constants(estimator, **constants)
    check_constants(**constants)
    return constants


def check_priors(options: Mapping[str, Any]) -> None:
    """All that can be said of them before the parameters, which depend on the data's levels, are known."""
    for option in ("prior_fixed", "prior_variance"):
        given = options.get(option)
        if isinstance(given, Mapping):
            for name, prior in given.items():
                usable_prior(f"{option} for {name}", prior)
        elif given is not None:
            usable_prior(option, given)
