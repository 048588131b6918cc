"""A formula and a table as plain arrays: what the formula models are built from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.core.labels import Labels
from robabc_jax.core.warning_records import Kind, WarningRecord


@dataclass(frozen=True)
class RandomTerm:
    """Random effects that are correlated with each other and independent between levels.

    ``(x | g)`` is one term with two columns; ``(x || g)`` is two terms with one each.
    """

    group: str  # "Subject", or "batch:cask"
    levels: tuple[str, ...]
    index: np.ndarray  # (n,) position in ``levels``; -1 marks a level that the fit did not see
    columns: np.ndarray  # (n, k)
    names: tuple[str, ...]  # ("Intercept", "Days")


@dataclass(frozen=True)
class Sigma:
    """A row's residual variance is that of its level, times exp(columns @ slopes), over its weight."""

    weights: np.ndarray  # (n,)
    levels: tuple[str, ...]  # ("arm=a", "arm=b"), or one without a name
    index: np.ndarray  # (n,)
    columns: np.ndarray  # (n, k), centred within the fit's levels
    names: tuple[str, ...]

    def variances(self, values: np.ndarray) -> np.ndarray:
        """``(draws, n)``, from draws of parameters that end in the slopes and the levels' variances."""
        slopes, levels = np.split(values[:, -len(self.names) - len(self.levels) :], [len(self.names)], 1)
        return levels[:, self.index] * np.exp(slopes @ self.columns.T) / self.weights


class Covariate(NamedTuple):
    values: np.ndarray  # (n,) numbers, or positions in ``levels``
    levels: tuple[str, ...] | None


@dataclass(frozen=True)
class Design:
    """The arrays of one formula on the usable rows of one table."""

    formula: str
    response_name: str
    response: np.ndarray  # (n,); NaN in a design for new data
    trials: np.ndarray | None  # (n,) for ``successes / trials ~ x``
    offset: np.ndarray  # (n,)
    fixed: np.ndarray  # (n, p)
    fixed_names: tuple[str, ...]  # ("Intercept", "Type[T.T2]", ...)
    fixed_terms: dict[str, tuple[str, ...]]  # {"Type": ("Type[T.T2]", "Type[T.T3]", ...)}
    random: tuple[RandomTerm, ...]
    rows: np.ndarray  # (n,) each row's label as the user sees it
    row_word: str  # "line" where those labels are the lines of a file
    encoder: Callable[[Any], "Design"]  # gives new data the same columns
    notes: tuple[str, ...] = field(default=())  # dropped rows, look-alike levels
    # For the checks of the model: the formula's variables, and the table's other columns.
    predictors: dict[str, Covariate] = field(default_factory=dict)
    unused: Callable[[], dict[str, Covariate]] = dict
    sigma: Sigma | None = None  # None if all rows have one residual variance
    recipe: dict[str, Any] | None = None  # see ``Labels``
    held: dict[str, np.ndarray] = field(default_factory=dict)  # the columns that marginal means hold

    def residual_variances(self, values: np.ndarray) -> np.ndarray:
        """Of a Gaussian model, for draws of all its parameters: ``(draws, n)``, or 1 in place of n."""
        return values[:, -1:] if self.sigma is None else self.sigma.variances(values)

    @property
    def warnings(self) -> tuple[WarningRecord, ...]:
        return tuple(WarningRecord(Kind.DATA, "", note) for note in self.notes)

    def labels(self, names: tuple[str, ...], kinds: tuple[str, ...]) -> Labels:
        """Those of a model of this design with these scalar parameters."""
        return Labels(
            names=names,
            shapes=((),) * len(names),
            kinds=kinds,
            n_obs=len(self.response),
            formula=self.formula,
            terms=self.fixed_terms,
            rows=self.rows,
            row_word=self.row_word,
            recipe=self.recipe,
        )
