"""Without clipping, the default priors give the intervals of the textbook."""

import numpy as np
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.models.priors.given import parse_prior
from tests.support import CLASSICAL, assert_quantile


@pytest.mark.parametrize(("formula", "size"), [("y ~ arm", 1), ("y ~ arm + (1 | unit)", 4)])
def test_three_against_three_get_students_interval(formula, size):
    """The units are rows, or groups that differ far more than their rows do."""
    random, unit = np.random.default_rng(1), np.repeat(np.arange(6), size)
    y = random.normal(0, 5, 6)[unit] + random.normal(size=len(unit))
    posterior = rabc.fit(formula, {"y": y, "arm": unit // 3, "unit": unit}, ess=12_000, **CLASSICAL)
    means = y.reshape(2, 3, size).mean(2)
    interval = stats.ttest_ind(means[1], means[0]).confidence_interval()
    # Each proper prior may move a tail's probability by a tenth. A half-Cauchy halves it.
    for value, level in zip(interval, (0.025, 0.975), strict=True):
        assert_quantile(posterior.draws["arm"], value, level, reference_variance=(0.0025 / 4) ** 2)


def test_the_scale_of_a_variances_prior_is_the_sampling_variance_of_one_effect():
    priors = rabc.from_formula("strength ~ 1 + (1 | batch/cask)", rabc.dataset("Pastes")).specification.priors
    scales = [parse_prior(priors[f"var(Intercept|{each})"]).scale for each in ("batch", "batch:cask")]
    # The mean squares of the casks and of the residuals, over the rows of a batch and of a cask.
    assert scales == pytest.approx([17.545 / 6, 0.678 / 2], rel=0.25)
