"""Groups whose counts are all 0, or all successes."""

from functools import cache

import numpy as np
import pytest

import robabc_jax as rabc

# By the number of groups that are all 0: the slope, its standard error and the variance, from lme4 1.1's
# glmer(y ~ x + (1 | g), family = poisson, nAGQ = 15).
GLMER = {4: (0.426, 0.069, 7.64), 6: (0.422, 0.077, 16.2), 8: (0.476, 0.097, 27.1)}
GROUPS = np.arange(12)


@cache
def with_zeros(groups):
    random, g = np.random.default_rng(1), np.repeat(GROUPS, 8)
    x = random.normal(size=len(g))
    y = random.poisson(6 * np.exp(0.3 * x + 0.5 * random.normal(size=12)[g])) * (g >= groups)
    return rabc.from_formula("y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, family="poisson")


@pytest.mark.parametrize("groups", GLMER)
def test_a_slope_is_no_more_precise_than_its_counts_allow(groups):
    found, (slope, error, variance) = rabc.estimate(with_zeros(groups)), GLMER[groups]
    assert found.se[1] == pytest.approx(error, rel=0.05)
    assert found.theta[1] == pytest.approx(slope, abs=error / 4)
    assert variance / 3 < found.theta[2] < 1.5 * variance and not found.on_boundary
    assert any("rough fit" in each for each in found.warnings) == (groups == 8)


def test_the_posterior_is_as_wide_as_the_likelihood_or_says_that_it_may_not_be():
    posterior, error = rabc.sample(with_zeros(4), ess=1000), GLMER[4][1]
    assert posterior.method == "screened" and not posterior.warnings
    assert posterior.draws["x"].std() == pytest.approx(error, rel=4 / np.sqrt(2000))
    assert "intervals may be wrong" in rabc.sample(with_zeros(4), method="adjusted", ess=100).warnings[-1]


@pytest.mark.parametrize(
    ("formula", "data", "counted"),
    [
        ("y / 20 ~ 1 + (1 | g)", {"y": 20 * (GROUPS < 6), "g": GROUPS}, "6 have only successes, and 6"),
        ("y / 20 ~ 1 + (1 | g)", {"y": 20 * (GROUPS < 2), "g": GROUPS}, "2 have only successes, and 10"),
        (
            "y ~ x + (1 | g)",
            {"y": np.tile(GROUPS < 6, 5), "g": np.tile(GROUPS, 5), "x": np.sin(np.arange(60))},
            "6 have only successes, and 6",
        ),
        (
            "y / 20 ~ arm + (1 | g)",
            {"y": 20 * (GROUPS < 3), "g": GROUPS, "arm": GROUPS < 6},
            "3 have only successes, and 3",
        ),
    ],
)
def test_groups_that_each_have_one_outcome_have_an_infinite_variance(formula, data, counted):
    with pytest.raises(rabc.InputError, match=rf"var\(Intercept\|g\) is infinite.*{counted}"):
        rabc.from_formula(formula, data, family="binomial")


def test_such_groups_are_fitted_if_a_prior_or_a_fixed_effect_accounts_for_them():
    data = {"y": 20 * (GROUPS < 6), "g": GROUPS, "arm": GROUPS < 6}
    model = rabc.from_formula("y / 20 ~ 1 + (1 | g)", data, family="binomial", prior_variance="HalfNormal(9)")
    found = rabc.estimate(model)
    assert "is infinite" in found.warnings[0] and found.theta[1] > 10 and not found.on_boundary
    found = rabc.estimate(rabc.from_formula("y / 20 ~ arm + (1 | g)", data, family="binomial"))
    assert found.warnings[0].startswith("Separation") and "infinite" not in " ".join(found.warnings)
