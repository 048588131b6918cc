"""A model as its user's code stands now. Every run of a model starts here."""

import copy
from dataclasses import replace

import jax

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.jit.fingerprints import fingerprints_in
from robabc_jax.jit.users_priors import with_known_priors
from robabc_jax.models.interface.model import Model, check_shapes
from robabc_jax.models.interface.users_functions import fingerprinted

CHANGED = WarningRecord(
    Kind.CHANGED_CODE,
    "code",
    "The model's code computes something else than when the model was built: a global, an attribute, an "
    "array or a helper that it reads has changed. This result is for the code as it is now. To keep several "
    "versions of a model, pass what differs as data or as an argument.",
)


def current(model: Model) -> Model:
    """The model itself, unless its code has changed or cannot be shown not to have."""
    if (given := model.specification.given) is not None and given.current is not None:
        return given.current(model)
    if not (before := list(fingerprints_in(jax.tree.structure(model.problem)))):
        return model
    problem = fingerprinted(replace(model.problem, parameters=with_known_priors(model.problem.parameters)))
    if (now := list(fingerprints_in(jax.tree.structure(problem)))) == before:
        return model
    (model := copy.copy(model)).problem = problem
    if (unpadded := model.unpadded) is not None:
        model.unpadded = lambda **how: current(unpadded(**how))
    if not any(new.differs_from(old) for new, old in zip(now, before, strict=True)):
        return model
    check_shapes(problem)
    return with_warning(model, CHANGED)


def with_warning(model: Model, warning: WarningRecord) -> Model:
    warnings = tuple(dict.fromkeys([warning, *model.reporter.data_warnings]))
    (model := copy.copy(model)).reporter = replace(model.reporter, data_warnings=warnings)
    return model


def changes(now: Model, before: Model) -> list[WarningRecord]:
    """What ``current`` has found to say."""
    known = before.reporter.data_warnings
    return [
        each for each in now.reporter.data_warnings if each.kind is Kind.CHANGED_CODE and each not in known
    ]
