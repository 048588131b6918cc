"""A linear model with known standard errors. NumPy.

The engine and the screen take a random intercept with one row in each level as part of the residual. The user
sees it as a random effect, and each outlying row as an outlying level.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.problem import Problem
from robabc_jax.models.designs.design import Design, Drawn, RandomTerm
from robabc_jax.models.designs.padding import UNPADDED
from robabc_jax.models.effects import structure
from robabc_jax.models.effects.conditional import Conditional
from robabc_jax.models.effects.henderson import Sparsity
from robabc_jax.models.families.gaussian import Gaussian
from robabc_jax.models.interface.reporter import Weights
from robabc_jax.models.linear.reporter import LinearReporter
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.linear.scaling import Scaling
from robabc_jax.models.residuals.known import Known
from robabc_jax.models.screen.guard import Guard

_MOST_FITS, _SETTLED = 10, 0.05
_EXCESS = 4.0  # in standard errors of a robust log variance


def absorbed_term(design: Design) -> RandomTerm | None:
    if design.se is None:
        return None
    term = design.random[-1]
    return term if term.names == ("Intercept",) and len(term.levels) == len(design.rows) else None


def keeping_rows(guard: Guard, design: Design, term: RandomTerm) -> Guard:
    """With the rows of the term's levels that are to be kept."""
    kept = np.isin(np.array(term.levels)[term.index], dict(guard.groups).get(term.group, ()))
    return replace(guard, rows=(*guard.rows, *map(str, design.rows[kept])))


def known_scaling(se: np.ndarray, between: bool, fit: Callable[[Scaling], RoughFit]) -> Scaling:
    """With ``between``, each row also has an effect of its own, of variance τ²."""

    def scaling(variance: float) -> Scaling:
        rows = (se**2 + variance) ** -0.5
        rows /= np.exp(np.log(rows).mean())
        units = np.full(int(between), 1 / np.mean(rows**2))
        known = Known(np.full(len(units), float(len(se))), (se * rows) ** 2, rows[:, None] ** 2 * units)
        return Scaling(rows, units, np.zeros(0), np.zeros((0, 0)), known, variance / units)

    variance, typical = 0.0, float(np.median(se)) ** 2
    for _ in range(_MOST_FITS * between):
        excess = fit(scaling(variance)).residual_variance / np.exp(np.log(se**2 + variance).mean())
        before, variance = variance, max((variance + typical) * excess - typical, 0)
        if abs(np.log((variance + typical) / (before + typical))) < _SETTLED:
            break
    return scaling(variance)


def excess_warnings(design: Design, scaling: Scaling, rough: RoughFit) -> Iterator[WarningRecord]:
    """Without τ², nothing in the model can take up what the rows differ by beyond their standard errors."""
    if design.se is None or scaling.residuals.size:
        return
    excess = rough.residual_variance / np.mean((design.se * scaling.rows) ** 2)
    if np.log(excess) > _EXCESS * np.sqrt(2 / max(rough.row_shares.sum(), 1)):
        yield WarningRecord(
            Kind.WRONG_MODEL,
            design.response_name,
            f"The rows vary {excess:.3g} times as much as their standard errors and the random effects "
            "allow, so the intervals are too narrow. Check that se holds standard errors and not variances. "
            "If it does, number the rows in a column, and add a random intercept for that column.",
        )


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StudiesReporter(LinearReporter):
    """Its ``conditional`` has the absorbed term as its last effects."""

    rows: Conditional  # the model as the engine sees it

    @classmethod
    def of(cls, plain: LinearReporter, term: RandomTerm, scaling: Scaling) -> "StudiesReporter":
        rows, known = plain.conditional, scaling.residuals
        assert isinstance(known, Known)
        effects, order = structure.gather_effects(scaling.apply(plain.design).random), np.argsort(term.index)
        layout = structure.layout_of([own.factor(UNPADDED) for own in effects], UNPADDED)
        # An outlying study is taken to have the effect that it shows.
        whole = replace(
            rows,
            effects=effects,
            sparsity=Sparsity(effects, layout, len(order)),
            kept=[np.ones(len(order)), *rows.kept[1:], rows.kept[0][order]] if rows.kept else [],
            row_variances=known.without_between,
        )
        set_aside = plain.set_aside
        if (chances := set_aside.row_probabilities) is not None:
            own = {term.group: dict(zip(term.levels, chances[order].tolist(), strict=True))}
            levels = tuple((term.group, term.levels[term.index[row]]) for row in set_aside.positions)
            set_aside = replace(
                set_aside,
                groups=set_aside.groups + levels,
                group_probabilities=set_aside.group_probabilities | own,
            )
        return cls(**vars(replace(plain, conditional=whole, set_aside=set_aside)), rows=rows)

    def draw_to_check(
        self, values: np.ndarray, estimate: np.ndarray | None, generator: np.random.Generator
    ) -> Drawn:
        """A study's own effect is part of its residual."""
        (means,) = self.rows.predictors([self.design], values, *self.rows.weights_at(estimate), generator)
        law = Gaussian(means, None, self.design.residual_variances(values) + values[:, -1:])
        return Drawn(means, law.draw(generator), {}, law)

    def weights(self, problem: Problem, position: np.ndarray) -> Weights:
        found, term = self.rows.weights(position, self.leverage), self.design.random[-1]
        studies = self.conditional.weights(position, None).groups[-1]
        studies = replace(studies, values=found.rows[np.argsort(term.index)], limit=found.limit or 0.0)
        return replace(found, groups=(*found.groups, studies))
