"""A run that began before release 0.4 changed the default priors of variances keeps the ones it had."""

import copy
from dataclasses import replace
from typing import Any

from robabc_jax.models.interface.model import Model
from robabc_jax.models.interface.specification import describe


def with_earlier_priors(model: Model) -> Model:
    """The model itself, unless it has a default prior that has changed."""
    specification, names = model.specification, model.labels.names
    if (earlier := specification.earlier) is None:
        return model
    model, priors = copy.copy(model), earlier.priors | earlier.defaults
    parameters: Any = model.problem.parameters
    parameters = parameters.with_priors({names.index(name): prior for name, prior in priors.items()})
    model.problem = replace(model.problem, parameters=parameters)
    described = {name: describe(prior) for name, prior in earlier.defaults.items()}
    model.specification = replace(specification, priors=specification.priors | described, earlier=None)
    if (unpadded := model.unpadded) is not None:
        model.unpadded = lambda **how: with_earlier_priors(unpadded(**how))
    return model


def earlier_priors_note(shown: str, what: str) -> str:
    return (
        f"The run in {shown} began before release 0.4, and keeps the half-Cauchy default priors that its "
        "variances had then. With few rows or few groups, their intervals can be too narrow. For the present "
        f"defaults, delete the {what} or name another, and run again."
    )
