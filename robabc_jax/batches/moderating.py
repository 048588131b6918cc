"""``moderate=True``: the responses of a batch share a prior for their residual variances."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.models.designs.design import Design
from robabc_jax.models.linear.first_fit import first_variance
from robabc_jax.models.priors.moderated import Moderated, learn

RESIDUAL = "var(residual)"
# More responses would hardly change the prior.
_FEWEST_RESPONSES, _MOST_RESPONSES = 10, 2000


def check_moderation(responses: int, options: Mapping[str, Any]) -> None:
    if responses < _FEWEST_RESPONSES:
        raise InputError(
            f"moderate learns a prior from at least {_FEWEST_RESPONSES} responses (--responses), and this "
            f"batch has {responses}."
        )
    if options["censored"]:
        raise InputError("moderate learns from complete responses, so it does not combine with censored().")
    for name, usual in {
        "family": "gaussian",
        "estimator": "huber",
        "sigma": None,
        "inverse_variance": None,
        "residual": None,
        "se": None,
    }.items():
        if options[name] != usual:
            raise InputError(
                f"moderate is for a Gaussian model with one residual variance, so it does not combine with "
                f"{name}={options[name]!r}."
            )
    if (given := options["prior_variance"]) is not None and (
        not isinstance(given, Mapping) or RESIDUAL in given
    ):
        raise InputError(
            f"moderate chooses the prior of {RESIDUAL}, so prior_variance may name only the others."
        )


def shared_prior(names: Sequence[str], design_of: Callable[[str], Design]) -> Moderated | None:
    """None if too few of the responses can be fitted."""
    found = []
    for name in sorted(names)[:: -(-len(names) // _MOST_RESPONSES)]:
        with suppress(InputError, np.linalg.LinAlgError):  # Its own fit fails, and says why.
            found.append(first_variance(design_of(name)))
    return learn(*np.transpose(found)) if len(found) >= _FEWEST_RESPONSES else None


def with_prior(options: Mapping[str, Any], prior: Moderated | None) -> dict[str, Any]:
    if prior is None:
        raise InputError(
            f"moderate needs {_FEWEST_RESPONSES} responses that can be fitted, and there are fewer."
        )
    return {**options, "prior_variance": {**(options["prior_variance"] or {}), RESIDUAL: prior}}
