"""A formula and a table as plain arrays: what the formula models are built from."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations, pairwise
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.models.designs.series import Series
from robabc_jax.models.families.gaussian import Gaussian
from robabc_jax.models.families.inflated import Inflated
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


class Zero(NamedTuple):
    """The log odds of an extra zero are ``columns`` times its coefficients."""

    columns: np.ndarray  # (n, q)
    names: tuple[str, ...]  # ("zero(Intercept)", ...)
    terms: dict[str, tuple[str, ...]]


class Drawn(NamedTuple):
    """Predictions, ``(draws, rows)``."""

    means: np.ndarray
    responses: np.ndarray
    chances: dict[str, np.ndarray]  # (rows,) of each level of an ordinal response
    law: Any  # that they were drawn from


def threshold_names(levels: Iterable[str]) -> tuple[str, ...]:
    return tuple(f"threshold({low}|{high})" for low, high in pairwise(levels))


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
    censoring: np.ndarray | None = None  # (n,) −1 where the response is censored on the left, 1 on the right
    zero: Zero | None = None
    # Of an ordinal response, which counts them from 1; each with the number that it spells, or NaN.
    levels: dict[str, float] | None = None
    series: Series | None = None  # if the residuals are correlated
    se: np.ndarray | None = None  # (n,) if their sds are known
    table: Any = None  # its rows, with all their columns. The models of a batch do not keep it alive.

    def law(self, predictor: np.ndarray) -> Any:
        """Of these rows, in a family that has no parameter of its own."""
        return self.family(predictor, self.trials)

    @cached_property
    def coefficients(self) -> dict[str, str]:
        """The kinds of the parameters that come before the variances."""
        if self.levels:
            thresholds = dict.fromkeys(threshold_names(self.levels), "threshold")
            return dict.fromkeys(self.fixed_names[1:], "fixed") | thresholds
        return dict.fromkeys(self.fixed_names, "fixed") | dict.fromkeys(
            self.zero.names if self.zero else (), "zero"
        )

    @cached_property
    def inner(self) -> np.ndarray:
        """The matrix from those to the coefficients of ``fixed``, and then the *shape* of ``Laws``.

        An ordinal model's intercept is minus its mean threshold.
        """
        units, first = np.eye(len(self.coefficients)), self.fixed.shape[1] - 1
        return (
            np.vstack([-units[first:].mean(0), units[:first], np.diff(units[first:], axis=0)])
            if self.levels
            else units
        )

    def predictor(self, values: np.ndarray) -> np.ndarray:
        """``(draws, rows)`` without the random effects, for draws of all the parameters."""
        return self.offset + values[:, : len(self.inner)] @ self.inner[: self.fixed.shape[1]].T @ self.fixed.T

    def random_variances(self, values: np.ndarray) -> np.ndarray:
        """``(draws, rows)``: those of the rows' random parts, over the population of levels."""
        total, place = np.zeros((len(values), len(self.rows))), len(self.coefficients)
        for term in self.random:
            own = range(len(term.names))
            first, second = np.transpose([*zip(own, own, strict=True), *combinations(own, 2)])
            products = term.columns[:, first] * term.columns[:, second] * np.where(first == second, 1, 2)
            total, place = total + values[:, place : place + len(first)] @ products.T, place + len(first)
        return total

    def laws(self, predictor: np.ndarray, values: np.ndarray) -> Any:
        """Of these rows, ``(draws, rows)``, for draws of all the parameters."""
        shape = values[:, : len(self.inner)] @ self.inner[self.fixed.shape[1] :].T
        if self.levels:
            return self.family(predictor, cuts=self.family.cuts_of(shape.T)[..., None])
        law = self.family(
            predictor, self.trials, self.residual_variances(values) if self.family.extra else None
        )
        return law if self.zero is None else Inflated.of(law, shape @ self.zero.columns.T)

    def draw(self, predictor: np.ndarray, values: np.ndarray, generator: np.random.Generator) -> Drawn:
        law = self.laws(predictor, values)
        if not self.levels:
            return Drawn(law.mean, law.draw(generator), {}, law)
        chances = dict(zip(self.levels, law.chances.mean(1), strict=True))
        means = np.tensordot(self.scores, law.chances, 1)
        return Drawn(means, self.recorded(law.draw(generator)), chances, law)

    @cached_property
    def spread(self) -> Sigma | None:
        """``sigma``. Under an unstructured covariance its levels become columns, and the visits levels."""
        if self.series is None or not self.series.visits:
            return self.sigma
        count = len(self.rows)
        sigma = self.sigma or Sigma(np.ones(count), ("",), np.zeros(count, int), np.zeros((count, 0)), ())
        columns = np.column_stack([np.eye(len(sigma.levels))[sigma.index, 1:], sigma.columns])
        levels = tuple(f"{self.series.time}={visit}" for visit in self.series.visits)
        return Sigma(sigma.weights, levels, self.series.times, columns, (*sigma.levels[1:], *sigma.names))

    def residual_variances(self, values: np.ndarray) -> np.ndarray:
        """Or dispersions, for draws of all the parameters. They broadcast to ``(draws, rows)``."""
        if self.se is not None:
            return self.se[None] ** 2
        pairs = math.comb(len(self.series.visits), 2) if self.series else 0
        return (
            values[:, -1:]
            if self.spread is None
            else self.spread.variances(values[:, : values.shape[1] - pairs])
        )

    @property
    def scores(self) -> np.ndarray:
        """Of ordinal levels: the numbers that they spell, if those rise, and otherwise 1, 2, …"""
        numbers = np.array(list((self.levels or {}).values()), float)
        return numbers if (np.diff(numbers) > 0).all() else np.arange(1.0, len(numbers) + 1)

    def recorded(self, responses: np.ndarray) -> np.ndarray:
        """As predictions show them."""
        return self.scores[responses.astype(int) - 1] if self.levels else responses

    @property
    def sides(self) -> np.ndarray:
        """−1 or 1 for the rows at an end of their range, in any family but the plain Gaussian."""
        return self.family.sides(self.response, self.trials) if self.censoring is None else self.censoring

    @property
    def groups(self) -> dict[str, Covariate]:
        """Each grouping factor once, in the order of first mention."""
        return {term.group: Covariate(term.index, term.levels) for term in self.random}

    def in_levels(self, levels: Iterable[tuple[str, str]]) -> np.ndarray:
        """Marks the rows of these (group, level) pairs."""
        marked, terms = np.zeros(len(self.rows), bool), {term.group: term for term in self.random}
        for group, level in levels:
            marked |= terms[group].index == terms[group].levels.index(level)
        return marked

    def where(self, marked: np.ndarray) -> str:
        first = f"the first is {self.row_word} {self.rows[marked][0]}, with {self.response[marked][0]:g}"
        return f"{marked.sum():,} of {len(marked):,} rows ({first})"

    @cached_property
    def parameters(self) -> dict[str, str]:
        """The kind of each, by name and in the order of the results."""
        kinds = dict(self.coefficients)
        for term in self.random:
            kinds |= {f"var({name}|{term.group})": "variance" for name in term.names}
            kinds |= {f"cov({a},{b}|{term.group})": "covariance" for a, b in combinations(term.names, 2)}
        if self.family.extra in kinds:
            raise InputError(f"The model has a parameter {self.family.extra!r} already. Rename that column.")
        own = self.series.parameters if self.series else {}
        kinds |= {name: kind for name, kind in own.items() if kind == "correlation"}
        if (sigma := self.spread) is None:
            return kinds | ({self.family.extra: "variance"} if self.family.extra and self.se is None else {})
        kinds |= {f"logvar({name}|residual)": "variance_slope" for name in sigma.names}
        return (
            kinds
            | {f"var(residual|{each})" if each else "var(residual)": "variance" for each in sigma.levels}
            | own
        )

    @property
    def warnings(self) -> tuple[WarningRecord, ...]:
        return tuple(WarningRecord(Kind.DATA, "", note) for note in self.notes)

    @property
    def labels(self) -> Labels:
        terms = self.fixed_terms | (self.zero.terms if self.zero else {})
        return Labels(
            names=tuple(self.parameters),
            shapes=((),) * len(self.parameters),
            kinds=tuple(self.parameters.values()),
            n_obs=len(self.response),
            formula=self.formula,
            terms={term: names for term, names in terms.items() if names[0] in self.parameters},
            rows=self.rows,
            row_word=self.row_word,
            recipe=self.recipe,
        )
