"""``Laws``: a family with what is known of some rows, from which their law follows at any parameters."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.special import logit

from robabc_jax.base.trees import pytree, static
from robabc_jax.models.families.censored import AT_A_LIMIT
from robabc_jax.models.families.inflated import Inflated
from robabc_jax.models.families.quantiles import logistic
from robabc_jax.models.families.scored import Scored
from robabc_jax.models.families.table import overdispersed


@pytree
class Laws:
    """Rows come first, and any lanes last.

    A *shape* holds the parameters beyond the predictor and the dispersion: the gaps between an ordinal
    response's cuts, whose mean is 0; or the coefficients of the log odds of an extra zero.
    """

    family: Any = static()
    trials: Any = None  # (n,)
    limits: Any = None  # (n, 2), at which the rows are censored
    zero: Any = None  # (n, q) the columns of those log odds

    def at(self, predictor: Any, dispersion: Any, shape: Any) -> Scored:
        """In the family, or in its relative that has or lacks the ``dispersion``."""

        def rows(array: Any) -> Any:
            return array[:, None] if array is not None and array.ndim < predictor.ndim else array

        family, own = self.family, dict[str, Any]()
        if bool(family.extra) != (dispersion is not None):
            family = family.limit or overdispersed(family)
        if family.ordered:
            own["cuts"] = family.cuts_of(shape)
        if family.censored:
            own["limits"] = rows(self.limits[:, 0]), rows(self.limits[:, 1])
        law = family(predictor, rows(self.trials), dispersion, **own)
        return law if self.zero is None else Inflated.of(law, rows(self.zero @ shape))

    def by_rows(self, function: Any) -> "Laws":
        return jax.tree.map(function, self)

    def for_engine(self, rows: int) -> "Laws":
        """Padded with ones."""
        found = self.by_rows(
            lambda each: np.pad(1.0 * each, [(0, rows - len(each)), (0, 0)][: each.ndim], constant_values=1)
        )
        return replace(found, family=self.family.special_case(self.trials))

    @property
    def smooth(self) -> bool:
        return self.family.smooth and self.zero is None

    @property
    def noise_rows(self) -> int:
        return self.family.noise_rows + (self.zero is not None)

    def prepare(self, normals: Any) -> Any:
        if self.zero is None:
            return self.family.prepare(normals)
        return logistic(normals[0]), self.family.prepare(normals[1:])

    def sides(self, y: np.ndarray) -> np.ndarray:
        if self.limits is None:
            return self.family.sides(y, self.trials)
        return 1.0 * (y >= self.limits[:, 1] - AT_A_LIMIT) - (y <= self.limits[:, 0] + AT_A_LIMIT)

    def measured(self, y: np.ndarray) -> np.ndarray:
        """Marks the rows that are neither censored nor perhaps an extra zero."""
        return self.sides(y) == 0 if self.limits is not None else (y > 0) | (self.zero is None)

    def first_shape(self, y: np.ndarray) -> np.ndarray:
        """For any covariates."""
        if self.family.ordered:
            return np.diff(logit(np.cumsum(np.bincount(y.astype(int))[1:-1]) / len(y)))
        if self.zero is None:
            return np.zeros(0)
        return np.linalg.lstsq(self.zero, np.full(len(y), logit(0.7 * np.mean(y == 0))))[0]

    def shape_scores(self, law: Scored, y: Any, c: Any, weights: Any) -> Any:
        """``(s, lanes)``, summed over the rows with these ``weights``."""
        scores = weights * law.shape_scores(y, c)
        return scores.sum(1) if self.zero is None else self.zero.T @ scores[0]
