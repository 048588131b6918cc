"""Which model a formula's options ask for, checked before any data are read."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robabc_jax.core.errors import InputError, check_choice
from robabc_jax.core.model import Model
from robabc_jax.core.psi import check_constants
from robabc_jax.formula.identifiability import check_residual_variance
from robabc_jax.models.design import Design
from robabc_jax.models.duplicates import duplicate_warnings
from robabc_jax.models.glm.build import count_model
from robabc_jax.models.glmm.build import mixed_count_model
from robabc_jax.models.high_breakdown.build import choose_loss, mm_model, s_model
from robabc_jax.models.leverage import given_weights
from robabc_jax.models.linear.build import linear_model
from robabc_jax.models.padding import Padding
from robabc_jax.models.priors import usable_prior
from robabc_jax.models.screen.guard import Guard

FAMILIES = ("gaussian", "poisson", "binomial", "negative_binomial")
_ESTIMATORS: dict[str, Callable[..., Model]] = {"huber": linear_model, "mm": mm_model, "s": s_model}
# Values that ask nothing of a model that lacks the option.
_IDLE = {"leverage": (False,), "prior_correlation": (1,), "c2": (math.inf,)}


def model_from_design(design: Design, *, pad: Padding | None = None, **options: Any) -> Model:
    """The options are those of ``from_formula``. ``pad`` rounds sizes up, so that similar designs stack."""
    build, taken = choose_builder([term.group for term in design.random], **options)
    if options.get("family", "gaussian") == "gaussian":
        check_residual_variance(design)
    model = build(design, pad=pad, **taken)
    model.specification = replace(model.specification, defaults=_default_priors(model, taken))
    warnings = *duplicate_warnings(design), *model.reporter.data_warnings
    model.reporter = replace(model.reporter, data_warnings=warnings)
    return model


def _default_priors(model: Model, options: Mapping[str, Any]) -> frozenset[str]:
    kinds = dict(zip(model.labels.names, model.labels.kinds, strict=True))

    def is_given(name: str) -> bool:
        if name not in kinds:
            return bool(options.get("prior_correlation", 1) != 1)
        given = options.get(f"prior_{kinds[name]}")
        return name in given if isinstance(given, Mapping) else given is not None

    return frozenset(name for name in model.specification.priors if not is_given(name))


def choose_builder(
    groups: Sequence[str], *, family: str = "gaussian", estimator: str = "huber", **options: Any
) -> tuple[Callable[..., Model], dict[str, Any]]:
    """The builder for ``from_formula``'s options and these random-effect ``groups``, and what it takes."""
    check_choice("family", family, FAMILIES)
    check_choice("estimator", estimator, tuple(_ESTIMATORS))
    guard = Guard.of(options.pop("guard", True), options.pop("keep", None), options.pop("keep_groups", None))
    build, kind = _ESTIMATORS[estimator], f'estimator "{estimator}"'
    if family != "gaussian":
        if build is not linear_model:
            raise InputError(f'{kind} does not combine with family "{family}"')
        mixed = groups or family == "negative_binomial"
        build = partial(mixed_count_model, family=family) if mixed else count_model
        kind = f'family "{family}"' + ("" if mixed else " without random effects")
    elif groups and build is not linear_model:
        raise InputError(f"{kind} does not combine with random effects: write {groups[0]} as a fixed effect")
    parameters = inspect.signature(build).parameters
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in parameters and not (isinstance(value, int | float) and value in _IDLE.get(name, ())):
            raise InputError(f"{name} does not apply to {kind}")
    if "guard" not in parameters and guard not in (Guard(True), Guard(False)):
        raise InputError(f"{kind} has no screen, so guard, keep and keep_groups do not apply to it")
    taken = {name: value for name, value in (given | {"guard": guard}).items() if name in parameters}
    _check_numbers(estimator, taken)
    if not isinstance(taken.get("leverage", False), bool):
        given_weights(taken["leverage"])
    return build, taken


def check_kept(design: Design, rows: Any, options: Mapping[str, Any]) -> None:
    """``rows`` are those of the whole table: one that the fit drops may still be named."""
    levels = {term.group: term.levels for term in design.random}
    Guard.of(True, options.get("keep"), options.get("keep_groups")).check(rows, levels, design.row_word)


def default_constants(build: Callable[..., Model], options: Mapping[str, Any]) -> dict[str, Any]:
    """What ``psi``, ``c1`` and ``c2`` are where they are not given."""
    parameters = inspect.signature(build).parameters
    found = {name: parameters[name].default for name in ("psi", "c1", "c2") if name in parameters}
    if (estimator := options["estimator"]) != "huber":
        constants = choose_loss(estimator, options["psi"] or found["psi"])[1:]
        found |= {name: each for name, each in zip(("c1", "c2"), constants, strict=True) if name in found}
    return found


def _check_numbers(estimator: str, options: Mapping[str, Any]) -> None:
    for name in ("c1", "c2", "prior_correlation"):
        value = np.asarray(options.get(name, 1))
        if value.ndim or value.dtype.kind not in "iuf":
            raise InputError(f"{name} must be a number, not {options[name]!r}")
    if estimator == "huber":
        check_constants(**{name: options[name] for name in ("c1", "c2") if name in options})
    else:
        choose_loss(estimator, **{name: options[name] for name in ("psi", "c1", "c2") if name in options})
    if not 0 < (concentration := options.get("prior_correlation", 1)) < math.inf:
        raise InputError(
            f"prior_correlation is an LKJ concentration and must be positive, not {concentration}"
        )


def check_priors(options: Mapping[str, Any]) -> None:
    """All that can be said of them before the parameters, which depend on the data's levels, are known."""
    for option in ("prior_fixed", "prior_variance"):
        given = options.get(option)
        if isinstance(given, Mapping):
            for name, prior in given.items():
                usable_prior(f"{option} for {name}", prior)
        elif given is not None:
            usable_prior(option, given)
