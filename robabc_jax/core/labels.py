"""What a model is called in the user's words. Compiled code sees none of it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robabc_jax.core.errors import InputError

_MOST_PREDICTED = 50_000_000
_ADVICE = (
    "Give `start` values nearer the data, and check the equations. The root must also lie inside the "
    "support of the prior: widen a bounded prior that the data may lie beyond."
)


@dataclass(frozen=True)
class Given:
    """What the user built a model from. Unlike the model's arrays, it is the same on every machine."""

    # Pytrees by description, such as "the data". They are compared exactly.
    inputs: dict[str, Any]
    # Numbers that the user's code computes, by description. They are compared with a tolerance.
    probe: Callable[[], dict[str, Any]] = dict
    # Whether θ̃ follows from the user's code alone, so that another θ̃ means other code.
    decides_estimate: bool = False


@dataclass(frozen=True)
class Labels:
    """Names and facts for the results.

    Only the first three fields take part in equality, so that models of one shape stack under ``vmap``.
    """

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    kinds: tuple[str, ...]
    n_obs: int = field(compare=False)
    priors: dict[str, str] = field(compare=False, default_factory=dict)
    formula: str | None = field(compare=False, default=None)
    terms: dict[str, tuple[str, ...]] = field(compare=False, default_factory=dict)
    rows: Any = field(compare=False, default=None)
    # Entries of y that only fill the place of a masked observation.
    masked: Any = field(compare=False, default=None)
    notes: tuple[str, ...] = field(compare=False, default=())
    options: dict[str, Any] = field(compare=False, default_factory=dict)
    # None for a ``Model`` of the user's own, whose arrays are what was given.
    given: Given | None = field(compare=False, default=None)
    # Fields of the estimate that are known beforehand: what the guard touched.
    facts: dict[str, Any] = field(compare=False, default_factory=dict)
    # Said when the equations have no root.
    advice: str = field(compare=False, default=_ADVICE)
    # Position of θ̃ -> reasons to distrust it.
    doubts: Callable[[np.ndarray], Iterable[str]] | None = field(compare=False, default=None)
    # Position of θ̃ -> further fields of the estimate: weights and group effects.
    explain: Callable[[np.ndarray], dict[str, Any]] | None = field(compare=False, default=None)
    # (values (draws, k), θ̃ or None if classical, new data or None, generator) -> ``Simulated``.
    predict: Callable[..., "Simulated"] | None = field(compare=False, default=None)

    def components(self) -> list[tuple[str, str]]:
        """The name and kind of each scalar, such as ``beta[0]``."""
        return [
            (f"{name}[{','.join(map(str, index))}]" if shape else name, kind)
            for name, shape, kind in zip(self.names, self.shapes, self.kinds, strict=True)
            for index in np.ndindex(shape)
        ]

    def by_name(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Flat values ``(..., k)`` as one array for each parameter."""
        pieces = np.split(values, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1], axis=-1)
        sites = zip(self.names, self.shapes, pieces, strict=True)
        return {name: piece.reshape(values.shape[:-1] + shape) for name, shape, piece in sites}


@dataclass(frozen=True)
class Simulated:
    """Posterior draws for some rows, each ``(draws, rows)``."""

    rows: np.ndarray
    means: np.ndarray | None
    responses: np.ndarray
    observed: np.ndarray | None  # the fitted response, when no new data were given; NaN where masked
    notes: tuple[str, ...] = ()  # on the new data


def check_prediction_size(draws: int, rows: int) -> None:
    if draws * rows > _MOST_PREDICTED:
        raise InputError(
            f"{draws:,} draws for {rows:,} rows are over the limit of {_MOST_PREDICTED:,} values: "
            "predict fewer rows at a time, or lower draws="
        )


def describe(prior: Any) -> str:
    """A NumPyro distribution as it is written: ``Normal(0, 10)``."""
    while type(prior).__name__ in ("Independent", "ExpandedDistribution"):
        prior = prior.base_dist
    arguments = []
    for name in prior.arg_constraints:
        try:
            distinct = np.unique(np.asarray(getattr(prior, name), float))
        except (TypeError, AttributeError):  # Traced, or not a number.
            distinct = np.empty(0)
        arguments.append(f"{distinct[0]:.6g}" if len(distinct) == 1 else "…")
    return f"{type(prior).__name__}({', '.join(arguments)})"
