"""Separated and saturated count models, on synthetic data, against quadrature and rejection sampling."""

from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import special, stats

import robabc_jax as rabc
from tests.support import LEVELS, assert_quantile

CASES = Path(__file__).parents[2] / "cases"
HAULS = pd.read_csv(CASES / "zero_level.csv")
X = np.linspace(-1.5, 1.5, 59)
COLUMNS = np.column_stack([X**0, X])


def assert_weighted(draws, values, weights, sampled=False):
    """``draws`` follow ``values`` with these weights: a grid, or an importance sample."""
    order, mass = np.argsort(values), weights / weights.sum()
    for level in LEVELS.values():
        quantile = np.interp(level, mass[order].cumsum() - mass[order] / 2, values[order])
        assert_quantile(draws, quantile, level, sampled * level * (1 - level) * (mass**2).sum())


def test_the_other_levels_keep_their_estimates_and_the_penalised_one_is_named():
    found = rabc.estimate(rabc.from_formula("count ~ year", HAULS, family="poisson"))
    # robustbase 0.95.0: glmrob(acc = 1e-12), without the year y3.
    others = [0, 1, 3, 4]
    np.testing.assert_allclose(found.theta[others], [0.863541, -0.641222, -0.927590, 0.256553], atol=1e-6)
    np.testing.assert_allclose(found.se[others], [0.172737, 0.295802, 0.328112, 0.230148], atol=1e-6)
    (warning,) = found.warnings
    assert "only the prior bounds year[T.y3], which" in warning
    assert "15 of 75 rows" in warning and "penalised by the prior" in warning and found.root is None


@pytest.mark.slow
def test_both_posteriors_of_a_level_of_zeros_equal_quadrature():
    # With c1 = inf the summary is sufficient. Given the intercept, the other coefficients are independent.
    model = rabc.from_formula(
        "count ~ year", HAULS, family="poisson", c1=np.inf, prior_fixed="Normal(0, 2.5)"
    )
    both, totals = rabc.compare(model), HAULS.groupby("year")["count"].sum().to_numpy()
    a, b = np.linspace(-0.5, 2, 501)[:, None], np.linspace(-15, 3, 1801)
    joint = [np.exp(total * (a + b) - 15 * np.exp(a + b) - b**2 / 12.5) for total in totals[1:]]
    intercept = np.exp(totals[0] * a - 15 * np.exp(a) - a**2 / 12.5)[:, 0] * np.prod(np.sum(joint, 2), 0)
    for posterior in (both.robust, both.classical):
        assert_weighted(posterior.draws["Intercept"], a[:, 0], intercept)
        for year, density in enumerate(joint, 2):
            assert_weighted(posterior.draws[f"year[T.y{year}]"], b, intercept / density.sum(1) @ density)


@pytest.mark.slow
@pytest.mark.parametrize("wrong", [[], [42]])
def test_a_covariate_that_splits_the_outcomes_has_the_posterior_of_importance_sampling(wrong):
    y = (X > 0) ^ np.isin(np.arange(len(X)), wrong)
    posterior = rabc.fit("y ~ x", {"x": X, "y": y}, family="binomial", prior_fixed="Normal(0, 10)", ess=500)
    (warning,) = posterior.estimate.warnings
    assert warning.startswith(f"{'Near s' if wrong else 'S'}eparation: only the prior bounds Intercept and x")
    assert posterior.warnings == (warning,)
    generator = np.random.default_rng(0)
    theta = generator.normal(0, 10, (200_000, 2))
    linear = theta @ COLUMNS.T
    log_weights = (y * linear - np.logaddexp(0, linear)).sum(1)
    if wrong:  # Given the equations at the penalised fit, blurred by a variance of 0.05.
        mean = special.expit(COLUMNS @ posterior.estimate.theta)
        bound = 1.345 * np.sqrt(mean * (1 - mean))
        failure, success = -np.minimum(mean, bound), np.minimum(1 - mean, bound)
        variability = (COLUMNS.T * (mean * success**2 + (1 - mean) * failure**2)) @ COLUMNS + np.eye(2) / 100
        simulated = generator.random(linear.shape) < special.expit(linear)
        gaps = ((simulated - 1.0 * y) * (success - failure)) @ COLUMNS
        log_weights = -(gaps @ np.linalg.inv(variability) * gaps).sum(1) / (2 * 0.05)
    for draws, values in zip(posterior.draws.values(), theta.T, strict=True):
        assert_weighted(draws, values, special.softmax(log_weights), sampled=True)


def test_every_separated_level_is_found_however_rare_and_the_default_priors_stay_moderate():
    generator = np.random.default_rng(0)
    x, level = generator.normal(size=5000), np.r_[[1] * 8, [2] * 8, [0] * 4984]
    y = np.where(level > 0, level - 1, generator.random(5000) < special.expit(x))
    model = rabc.from_formula("y ~ x + factor(g)", {"x": x, "g": level, "y": y}, family="binomial")
    assert "bounds factor(g)[T.1] and factor(g)[T.2], which" in model.reporter.data_warnings[0].text
    assert "16 of 5,000 rows" in model.reporter.data_warnings[0].text
    assert 5 < float(model.specification.priors["x"].split(",")[1][:-1]) < 20


def test_the_anchor_lies_inside_a_bounded_prior_and_an_improper_one_is_refused():
    model = rabc.from_formula("count ~ 0 + year", HAULS, family="poisson", prior_fixed="Uniform(-1, 3)")
    assert -1 < model.problem.parameters.shift[2] < 0
    flat = dist.ImproperUniform(dist.constraints.real, (), ())
    with pytest.raises(rabc.InputError, match=r"only a prior can bound year\[T.y3\].*improper"):
        rabc.from_formula("count ~ year", HAULS, family="poisson", prior_fixed=flat)


def test_two_rows_of_aggregated_counts_give_the_odds_ratio():
    found = rabc.estimate(rabc.from_formula("events/n ~ arm", CASES / "two_rows.csv", family="binomial"))
    cells = np.array([455, 19_690, 310, 23_545])
    assert found.theta[1] == pytest.approx(np.log(cells) @ [1, 1, -1, -1], abs=1e-3)
    # Woolf's standard error, at the 95 % efficiency of Huber's ψ.
    assert found.se[1] == pytest.approx(np.sqrt((1 / cells).sum() / 0.95), rel=0.002)
    (warning,) = found.warnings
    assert "2 rows with 2 coefficients cannot check each other" in warning


@pytest.mark.slow
def test_a_saturated_poisson_model_with_offsets_has_the_classical_posterior():
    y, time = np.array([0, 1, 2, 6, 9, 51, 104, 30_000]), np.linspace(1, 9, 8)
    data = {"y": y, "t": time, "g": list("abcdefgh")}
    posterior = rabc.fit("y ~ 0 + g + offset(log(t))", data, family="poisson", prior_fixed="Normal(0, 5)")
    grid = np.linspace(-30, 10, 400_001)
    for draws, count, exposure in zip(posterior.draws.values(), y, time, strict=True):
        log_density = stats.poisson.logpmf(count, exposure * np.exp(grid)) - grid**2 / 50
        assert_weighted(draws, grid, special.softmax(log_density))
