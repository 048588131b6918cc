"""The paper's nested model: every group has one row for each treatment, and a random intercept."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import stats

import robabc_jax as rabc
from studies.fitting import LEVELS, Replication, fit_all

# The paper's priors: normal on the coefficients, half-Cauchy on the variances.
COEFFICIENT_SCALE, VARIANCE_SCALE = 10.0, 7.0
PRIORS = {"prior_fixed": f"Normal(0, {COEFFICIENT_SCALE})", "prior_variance": f"HalfCauchy({VARIANCE_SCALE})"}
GROUP_VARIANCE, RESIDUAL_VARIANCE = "var(Intercept|group)", "var(residual)"
_LETTERS = "abcdefg"
_DRAWS = 4000


class Sample(NamedTuple):
    theta: np.ndarray  # the intercept, the contrasts with the first treatment, and the two variances
    y: np.ndarray  # (groups, treatments)

    @property
    def truth(self) -> dict[str, float]:
        contrasts = [f"treatment[T.{letter}]" for letter in _LETTERS[1 : self.y.shape[1]]]
        return dict(
            zip(["Intercept", *contrasts, GROUP_VARIANCE, RESIDUAL_VARIANCE], self.theta, strict=True)
        )


def respond(theta: np.ndarray, effects: np.ndarray, residuals: np.ndarray) -> Sample:
    """From ``(groups, 1)`` effects and ``(groups, treatments)`` residuals, in standard deviations."""
    means = theta[0] + np.append(0, theta[1:-2])
    return Sample(theta, means + np.sqrt(theta[-2]) * effects + np.sqrt(theta[-1]) * residuals)


def model(y: np.ndarray, **options: Any) -> rabc.Model:
    group, treatment = np.indices(y.shape).reshape(2, -1)
    return rabc.from_formula(
        "y ~ treatment + (1 | group)",
        {"y": y.ravel(), "treatment": np.array(list(_LETTERS))[treatment], "group": group},
        **PRIORS,
        **options,
    )


def robust(samples: Mapping[int, Sample]) -> pd.DataFrame:
    fits = {
        key: Replication(each.truth, partial(model, each.y, guard=False)) for key, each in samples.items()
    }
    # H and J only scale the sampler, so few simulations do.
    return fit_all(fits, ess=100, chains=1, simulations=40)


def classical_draws(y: np.ndarray, random: Generator) -> tuple[np.ndarray, np.ndarray]:
    """Independent draws ``(draws, θ)`` from the ordinary posterior, and their weights.

    The design is balanced, so under a flat prior the two mean squares' expectations are scaled inverse χ²
    and the treatments' means are normal given them. The real prior is then the weight.
    """
    groups, treatments = y.shape
    centred = y - y.mean(0)
    levels = centred.mean(1, keepdims=True)
    between = treatments * (levels**2).sum() / random.chisquare(groups - 3, _DRAWS)
    within = ((centred - levels) ** 2).sum() / random.chisquare((groups - 1) * (treatments - 1) - 2, _DRAWS)
    normals = random.normal(size=(treatments, _DRAWS))
    shared = normals.mean(0)
    means = (
        y.mean(0)[:, None] + (np.sqrt(between) * shared + np.sqrt(within) * (normals - shared)) / groups**0.5
    )
    theta = np.vstack([means[0], means[1:] - means[0], (between - within) / treatments, within])
    weights = stats.norm.pdf(theta[:-2], 0, COEFFICIENT_SCALE).prod(0)
    return theta.T, weights * stats.halfcauchy.pdf(theta[-2:], 0, VARIANCE_SCALE).prod(0)


def classical(samples: Mapping[int, Sample]) -> pd.DataFrame:
    """Records like those of ``robust``, for the ordinary posterior."""
    records = []
    for key, sample in samples.items():
        draws, weights = classical_draws(sample.y, np.random.default_rng(key))
        status = "ok" if weights.sum() ** 2 >= 100 * (weights**2).sum() else "unreliable"
        quantiles = np.quantile(draws, list(LEVELS.values()), 0, weights=weights, method="inverted_cdf")
        for (name, truth), own in zip(sample.truth.items(), quantiles.T, strict=True):
            record = {"replication": key, "parameter": name, "truth": truth, "status": status}
            records.append(record | dict(zip(LEVELS, own, strict=True)))
    return pd.DataFrame(records)


def kinds(records: pd.DataFrame) -> pd.Series:
    """The parameter of each record, with the contrasts pooled."""
    named = {
        "Intercept": "intercept",
        GROUP_VARIANCE: "group variance",
        RESIDUAL_VARIANCE: "residual variance",
    }
    return records["parameter"].map(named).fillna("contrasts")
