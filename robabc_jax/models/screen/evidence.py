"""What any model shows the screen's review: its units, and the data that they belong to."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.models.designs.design import Covariate


class Suspects(NamedTuple):
    """The rows, or the levels of one grouping, as the mixture sees them. Arrays have an entry for each."""

    scores: np.ndarray  # standard normal for clean ones; (units, k) for levels with several effects
    probabilities: np.ndarray  # of being an outlier
    informative: np.ndarray  # marks those whose score says something about the law of the others
    group: str = ""  # empty for the rows
    of_rows: np.ndarray | None = None  # the level of each row, where that is known
    odds: np.ndarray | float = 1.0  # of being an outlier, beforehand: over 1 where the covariates lie far out
    wide: bool = False  # the scores' scale was fitted with the doubtful ones in, so doubt hardly shows

    @property
    def outlying(self) -> np.ndarray:
        return self.informative & (self.probabilities > 0.5)

    @property
    def outlying_at_even_odds(self) -> np.ndarray:
        """What was expected of far rows is no evidence that outliers prefer them."""
        odds = np.where(np.isinf(self.odds), 1, self.odds)
        return self.outlying & (self.probabilities > odds * (1 - self.probabilities))

    @property
    def first(self) -> np.ndarray:
        """Each unit's first score: that of a level's intercept."""
        return self.scores.reshape(len(self.scores), -1)[:, 0]

    @property
    def sizes(self) -> np.ndarray:
        """Each unit's largest score, with its sign."""
        scores = self.scores.reshape(len(self.scores), -1)
        return np.take_along_axis(scores, np.abs(scores).argmax(1)[:, None], 1)[:, 0]


class Setting(NamedTuple):
    """Arrays have an entry for each row."""

    response: str
    y: np.ndarray
    fitted: np.ndarray  # on any scale
    predictors: Mapping[str, Covariate]
    groups: Mapping[str, Covariate]
    formula: bool  # or else a NumPyro function, for which the remedies are others
    continuous: bool  # the response has so many values that it cannot cluster by rounding
    limit: np.ndarray | None = None  # the trials of binomial counts
    zero_chances: np.ndarray | None = None  # of counts: the fitted probability of a 0
    family: Any = None  # of a formula
    zero: bool = False  # whether that has extra zeros
    structured: bool = False  # whether its residuals are correlated, or have known standard errors

    @property
    def finest(self) -> str | None:
        """The grouping with most levels, among those that have more rows than levels."""
        counts = {name: len(each.levels or ()) for name, each in self.groups.items()}
        return max(
            (name for name in counts if counts[name] < len(self.y)), key=counts.__getitem__, default=None
        )


def by_level(covariates: Mapping[str, Covariate], index: np.ndarray, count: int) -> dict[str, Covariate]:
    """Those that are constant within the levels, with an entry for each level."""
    found = {}
    for name, (values, levels) in covariates.items():
        own = np.zeros(count, values.dtype)
        own[index] = values
        if (own[index] == values).all():
            found[name] = Covariate(own, levels)
    return found
