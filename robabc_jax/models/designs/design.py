"""A formula and a table as plain arrays: what the formula models are built from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.models.families.gaussian import Gaussian
from robabc_jax.models.interface.labels import Labels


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
    notes: tuple[str, ...] = ()  # dropped rows, look-alike levels
    # For the checks of the model: the formula's variables, and the table's other columns.
    predictors: dict[str, Covariate] = field(default_factory=dict)
    unused: Callable[[], dict[str, Covariate]] = dict
    sigma: Sigma | None = None  # None if all rows have one residual variance
    recipe: dict[str, Any] | None = None  # see ``Labels``
    held: dict[str, np.ndarray] = field(default_factory=dict)  # the columns that marginal means hold
    family: Any = Gaussian

    def law(self, predictor: np.ndarray) -> Any:
        """Of these rows, in a family that has no parameter of its own."""
        return self.family(predictor, self.trials)

    def draw(
        self, predictor: np.ndarray, values: np.ndarray, generator: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Means and responses, ``(draws, rows)`` like the ``predictor``, for draws of all the parameters."""
        extra = values[:, -1:] if self.sigma is None else self.sigma.variances(values)
        law = self.family(predictor, self.trials, extra if self.family.extra else None)
        return law.mean, law.draw(generator)

    @property
    def ceiling(self) -> Any:
        """The largest value that each response could have."""
        return self.trials if self.family.of_trials else np.inf

    @property
    def groups(self) -> dict[str, Covariate]:
        """Each grouping factor once, in the order of first mention."""
        return {term.group: Covariate(term.index, term.levels) for term in self.random}

    def where(self, marked: np.ndarray) -> str:
        first = f"the first is {self.row_word} {self.rows[marked][0]}, with {self.response[marked][0]:g}"
        return f"{marked.sum():,} of {len(marked):,} rows ({first})"

    @cached_property
    def parameters(self) -> dict[str, str]:
        """The kind of each, by name and in the order of the results."""
        kinds = dict.fromkeys(self.fixed_names, "fixed")
        for term in self.random:
            kinds |= {f"var({name}|{term.group})": "variance" for name in term.names}
            kinds |= {f"cov({a},{b}|{term.group})": "covariance" for a, b in combinations(term.names, 2)}
        if self.family.extra in kinds:
            raise InputError(f"The model has a parameter {self.family.extra!r} already. Rename that column.")
        if self.sigma is None:
            return kinds | ({self.family.extra: "variance"} if self.family.extra else {})
        kinds |= {f"logvar({name}|residual)": "variance_slope" for name in self.sigma.names}
        return kinds | {
            f"var(residual|{each})" if each else "var(residual)": "variance" for each in self.sigma.levels
        }

    @property
    def warnings(self) -> tuple[WarningRecord, ...]:
        return tuple(WarningRecord(Kind.DATA, "", note) for note in self.notes)

    @property
    def labels(self) -> Labels:
        return Labels(
            names=tuple(self.parameters),
            shapes=((),) * len(self.parameters),
            kinds=tuple(self.parameters.values()),
            n_obs=len(self.response),
            formula=self.formula,
            terms=self.fixed_terms,
            rows=self.rows,
            row_word=self.row_word,
            recipe=self.recipe,
        )
