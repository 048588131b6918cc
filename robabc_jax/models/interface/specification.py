"""What the user asked of a model: results repeat it, and a resumed run is checked against it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from robabc_jax import route


@dataclass(frozen=True)
class Given:
    """What the user built a model from. Unlike the model's arrays, it is the same on every machine."""

    # Pytrees by description, such as "the data". They are compared exactly.
    inputs: dict[str, Any]
    # Numbers that the user's code computes, by description. They are compared with a tolerance.
    probe: Callable[[], dict[str, Any]] = dict
    # Whether θ̃ follows from the user's code alone, so that another θ̃ means other code.
    decides_estimate: bool = False
    # From the model to the one that its code stands for now, where building it has run that code.
    current: Callable[[Any], Any] | None = None


class Source(NamedTuple):
    """From which a formula's model can be checked against other columns, and built on some of its rows."""

    table: Any  # of the rows that it uses
    options: dict[str, Any]  # of ``model_from_design``


class EarlierPriors(NamedTuple):
    """Distributions by parameter, with which a run of an earlier release goes on."""

    priors: dict[str, Any]  # all, as they are now
    defaults: dict[str, Any]  # those that were others then


@dataclass(frozen=True)
class Specification:
    priors: dict[str, str] = field(default_factory=dict)  # by parameter, as ``describe`` writes them
    options: dict[str, Any] = field(default_factory=dict)  # such as the family and ψ's constants
    given: Given | None = None  # None for a ``Model`` of the user's own, whose arrays are what was given
    defaults: frozenset[str] = frozenset()  # those of ``priors`` that the user did not give
    earlier: EarlierPriors | None = field(default=None, compare=False)  # None if no prior has changed
    equations: str = route.OWN.title  # which, and why
    source: Any = field(default=None, compare=False)  # a formula's ``Source``, or a NumPyro model's own

    @property
    def has_given_priors(self) -> bool:
        """Only then may a message suspect a prior."""
        return not self.defaults or bool(self.priors.keys() - self.defaults)


def describe(prior: Any) -> str:
    """A NumPyro distribution as it is written: ``Normal(0, 10)``."""
    while type(prior).__name__ in ("Independent", "ExpandedDistribution"):
        prior = prior.base_dist
    arguments = []
    for name in prior.arg_constraints:
        try:
            first, *others = np.asarray(getattr(prior, name), float).ravel().tolist()
            arguments.append(f"{first:.6g}" if set(others) <= {first} else "…")
        except (TypeError, AttributeError, ValueError):  # Traced, empty, or not a number.
            arguments.append("…")
    return f"{type(prior).__name__}({', '.join(arguments)})"
