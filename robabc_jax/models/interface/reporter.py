"""What a model tells the user about its data and its estimate. Compiled samplers see none of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.core.problem import Problem

_MOST_PREDICTED = 50_000_000


@dataclass(frozen=True)
class SetAside:
    """What the screen set aside, and each row's and level's probability of being an outlier."""

    rows: tuple[str, ...] = ()
    positions: tuple[int, ...] = ()  # of those rows; needed where labels may repeat
    groups: tuple[tuple[str, str], ...] = ()  # (group, level)
    row_probabilities: np.ndarray | None = None
    group_probabilities: dict[str, dict[str, float]] = field(default_factory=dict)
    shares: tuple[
        tuple[str, float], ...
    ] = ()  # of the rows, then of each group's levels, in a mean screening
    # The coefficients that the outliers move, each "with" them, "without" them, and with them "in_full".
    moves: dict[str, dict[str, float]] = field(default_factory=dict)


@dataclass(frozen=True)
class GroupWeights:
    """Robustness weights and predicted effects for the levels of one grouping factor."""

    group: str
    levels: tuple[str, ...]
    values: np.ndarray  # (levels,)
    limit: float  # a level with less weight is an outlier
    effect_names: tuple[str, ...]
    effects: np.ndarray  # (levels, effects), in the user's units


@dataclass(frozen=True)
class Weights:
    """Robustness weights at an estimate."""

    rows: np.ndarray  # (n,)
    limit: float | None = None  # a row with less weight is an outlier; None if the model's ψ is unknown
    # (n,) marks rows under that limit that are no outliers: weighted for leverage, or of a skewed law.
    plausible: np.ndarray | None = None
    groups: tuple[GroupWeights, ...] = ()


@dataclass(frozen=True)
class Simulated:
    """Posterior draws for some rows, each ``(draws, rows)``."""

    rows: np.ndarray
    means: np.ndarray | None
    responses: np.ndarray
    observed: np.ndarray | None  # the fitted response, when no new data were given; NaN where masked
    warnings: tuple[WarningRecord, ...] = ()  # on the new data
    observations: np.ndarray | None = None  # the place of each row among the weights, unless that is its own
    chances: dict[str, np.ndarray] = field(default_factory=dict)  # (rows,) of each ordinal level
    limits: np.ndarray | None = None  # (rows, 2) at which the fitted rows are censored

    @property
    def recorded(self) -> np.ndarray:
        """The responses as the data would show them."""
        return self.responses if self.limits is None else self.responses.clip(*self.limits.T)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reporter(ABC):
    """Fields hold what is known once the model is built, and methods give what depends on θ.

    ``problem`` is the model's own. It is passed and not kept, since ``jax.tree.map`` replaces it.
    """

    advice: str  # said when the equations have no root
    data_warnings: tuple[WarningRecord, ...] = ()
    set_aside: SetAside = SetAside()
    penalised: bool = False  # the equations have no finite root, and the prior holds the estimate

    def check_estimate(self, position: np.ndarray) -> Iterable[WarningRecord]:
        """Reasons to distrust θ̃, which lies at ``position``."""
        return ()

    @abstractmethod
    def weights(self, problem: Problem, position: np.ndarray) -> Weights | None:
        """None if the model has no weights."""

    @abstractmethod
    def predict(
        self,
        problem: Problem,
        values: np.ndarray,
        estimate: np.ndarray | None,
        data: Any,
        generator: np.random.Generator,
    ) -> Simulated:
        """One response for each draw in ``values``, ``(draws, k)``, at new ``data`` or else the fitted rows.

        ``values`` and ``estimate``, θ̃, are in the user's units. A classical posterior has no ``estimate``.
        """


def check_prediction_size(draws: int, rows: int) -> None:
    if draws * rows > _MOST_PREDICTED:
        raise InputError(
            f"{draws:,} draws for {rows:,} rows are over the limit of {_MOST_PREDICTED:,} values: "
            "predict fewer rows at a time, or lower draws="
        )
