"""What a meta-analysis reports: τ², I², and where the true effect of a new study lies."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from robabc_jax.results.report import number

_LEVELS = (0.025, 0.5, 0.975)


def shares(between: Mapping[str, np.ndarray], typical: float) -> dict[str, np.ndarray]:
    """I² from each grouping's variance: in all, and for each if there are several."""
    total = np.sum(list(between.values()), 0)
    found = {f"I2({group})": own / (total + typical) for group, own in between.items() if len(between) > 1}
    return {"I2": total / (total + typical)} | found if between else {}


class Heterogeneity(NamedTuple):
    mean: np.ndarray  # draws of the mean effect, where marginal means hold the moderators
    between: np.ndarray  # of τ², summed over the groupings
    typical: float  # sampling variance
    moderated: bool

    @property
    def prediction(self) -> tuple[float, float]:
        """The 95 % interval of a mixture of normal laws, one for each draw."""
        from scipy.optimize import brentq

        sds = np.sqrt(self.between)
        ends = (self.mean - 3 * sds).min(), (self.mean + 3 * sds).max()
        low, high = (
            brentq(
                lambda x, p: ndtr((x - self.mean) / sds).mean() - p, *ends, (level,), 1e-6 * self.mean.std()
            )
            for level in _LEVELS[::2]
        )
        return low, high

    def to_dict(self) -> dict[str, Any]:
        draws = {"tau2": self.between, "I2": shares({"": self.between}, self.typical)["I2"]}
        found = {
            name: dict(zip(("q2.5", "median", "q97.5"), np.quantile(own, _LEVELS).tolist(), strict=True))
            for name, own in draws.items()
        }
        return {**found, "prediction_interval": list(self.prediction)}

    def note(self) -> str:
        found = self.to_dict()
        variance = "{1} ({0} to {2})".format(*(f"{each:.3g}" for each in found["tau2"].values()))
        share = "{1:.0f} % ({0:.0f} to {2:.0f})".format(*(100 * each for each in found["I2"].values()))
        low, high = (number(each, float(self.mean.std())) for each in found["prediction_interval"])
        beyond, where = (" beyond the moderators", " with average moderators") if self.moderated else ("", "")
        return (
            f"The true effects vary{beyond} with tau^2 = {variance}, and I^2 = {share}. That of a new study"
            f"{where} lies between {low} and {high}, with a probability of 95 %."
        )
