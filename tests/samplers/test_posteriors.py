"""Posteriors against reference quantiles, quadrature, asymptotics and each other."""

import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import robabc_jax as rabc
from tests.oracles import RandomInterceptPosterior, grid_quantile
from tests.support import (
    CLASSICAL,
    ERGO,
    ESTIMATES,
    LEVELS,
    PAPER_PRIORS,
    POSTERIORS,
    assert_matches_reference,
    assert_quantile,
    assert_same_posterior,
    compilations,
    data_of,
)

PAPER_EXAMPLE = {"mu": "Normal(0, 10)", "sigma": "HalfCauchy(5)"}


def reference_model(case):
    if "formula" in case:
        return rabc.from_formula(case["formula"], data_of(case), guard=False, **PAPER_PRIORS)
    return rabc.location_scale(data_of(case)["y"], prior=PAPER_EXAMPLE)


@pytest.mark.slow_cases("synthetic_24x6", "chem")
@pytest.mark.parametrize("name", ["ergoStool", "synthetic_24x6", "newcomb", "chem"])
def test_the_exact_sampler_matches_the_reference(name):
    posterior = rabc.sample(reference_model(POSTERIORS[name]), ess=40_000)
    assert (posterior.method, posterior.bandwidth, posterior.warnings) == ("exact", 0, ())
    assert posterior.summary()["ess"].min() >= 40_000
    assert_matches_reference(posterior, POSTERIORS[name])


def test_both_samplers_give_the_papers_posterior_at_bandwidth_one():
    model = reference_model(POSTERIORS["ergoStool_h1"])
    paper = rabc.sample(model, method="mcmc", bandwidth=1.0, ess=6000)
    exact = rabc.sample(model, method="exact", bandwidth=1.0, ess=6000)
    assert_matches_reference(paper, POSTERIORS["ergoStool_h1"])
    assert_matches_reference(exact, POSTERIORS["ergoStool_h1"])
    assert_same_posterior(paper.draws, exact.draws)
    assert paper.diagnostics["widening"] == pytest.approx(2**0.5)
    assert "widens the posterior by a factor of about 1.41" in str(paper)


@pytest.mark.slow
def test_the_bandwidth_is_tuned_to_one_acceptance_in_a_thousand():
    posterior = rabc.sample(reference_model(POSTERIORS["chem"]), method="mcmc", ess=1000)
    # The last warm-up rounds see about 1,500 correlated acceptances: 4 % in the rate.
    assert posterior.diagnostics["acceptance"] == pytest.approx(0.001, rel=4 * 0.04)
    assert posterior.bandwidth < 0.01
    assert_matches_reference(posterior, POSTERIORS["chem"])


@pytest.mark.slow_cases("boundary")
@pytest.mark.parametrize(
    ("name", "distance"),
    [("ergoStool", None), ("ergoStool", 6), ("Dyestuff2", None)],
    ids=["weak", "far", "boundary"],
)
def test_without_clipping_the_exact_sampler_gives_the_ordinary_posterior(name, distance):
    formula, data = ESTIMATES[name]["formula"], rabc.dataset(name)
    found = rabc.estimate(rabc.from_formula(formula, data, **CLASSICAL))
    size = len(found.theta) - 2
    means, sds = np.zeros(size), np.full(size, 10.0)
    if distance:
        means[1], sds[1] = found.theta[1] + distance * found.se[1], found.se[1]
    priors = {name: dist.Normal(mean, sd) for name, mean, sd in zip(found.names, means, sds, strict=False)}
    posterior = rabc.fit(formula, data, prior_fixed=priors, prior_variance="HalfCauchy(7)", **CLASSICAL)
    truth = RandomInterceptPosterior(formula, data, means, sds, 7)
    for index, (parameter, draws) in enumerate(posterior.draws.items()):
        for level in LEVELS.values():
            assert_quantile(draws, truth.quantile(index, level), level, name=parameter)
    assert len(posterior.warnings) == (name == "Dyestuff2" or bool(distance))
    assert ("moves" in posterior.diagnostics) == (name == "Dyestuff2" or bool(distance))
    assert not distance or "Type[T.T2] is 3.889, 6.0 prior sds away" in posterior.warnings[0]


@pytest.mark.slow
def test_chains_find_the_support_when_nearly_every_root_lies_beyond_it():
    data, formula = rabc.dataset("Dyestuff2"), ESTIMATES["Dyestuff2"]["formula"]
    # Batch means this alike leave about one fresh proposal in 700 with a positive variance.
    data["Yield"] -= 0.7 * (data.groupby("Batch")["Yield"].transform("mean") - data["Yield"].mean())
    posterior = rabc.fit(formula, data, ess=400, **PAPER_PRIORS, **CLASSICAL)
    truth = RandomInterceptPosterior(formula, data, np.zeros(1), np.full(1, 10.0), 7)
    assert len(posterior.warnings) == 1
    for index, draws in enumerate(posterior.draws.values()):
        for level in LEVELS.values():
            assert_quantile(draws, truth.quantile(index, level), level)


def test_a_sample_of_six_has_its_ordinary_posterior_too():
    y = np.array([0.3, -1.2, 2.0, 0.8, 0.1, -0.4])
    posterior = rabc.sample(rabc.location_scale(y, prior=PAPER_EXAMPLE, c1=np.inf, c2=np.inf), ess=6000)
    mu, sigma = np.linspace(-25, 25, 2001)[:, None], np.geomspace(0.1, 100, 1000)
    likelihood = sigma ** (-6) * np.exp(-(6 * y.var() + 6 * (mu - y.mean()) ** 2) / (2 * sigma**2))
    mass = likelihood * stats.norm.pdf(mu, 0, 10) * stats.halfcauchy.pdf(sigma, scale=5) * sigma
    for name, grid, axis in (("mu", mu[:, 0], 1), ("sigma", sigma, 0)):
        for level in LEVELS.values():
            assert_quantile(
                posterior.draws[name], grid_quantile(grid, mass.sum(axis) / mass.sum(), level), level
            )


def test_the_posterior_approaches_the_sandwich_normal_in_large_samples():
    rng = np.random.default_rng(0)
    x = rng.normal(size=5000)
    posterior = rabc.fit("y ~ x", {"x": x, "y": 1 + 2 * x + rng.standard_t(5, 5000)}, ess=1500, guard=False)
    found = posterior.estimate
    for draws, theta, se in zip(posterior.draws.values(), found.theta, found.se, strict=True):
        for level in LEVELS.values():
            z = stats.norm.ppf(level)
            # K comes from 400 simulations, which adds their error to that of the draws.
            assert_quantile(draws, theta + z * se, level, (z * stats.norm.pdf(z)) ** 2 / 800)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sleepstudy", "Pastes", "Penicillin"])
def test_without_clipping_exact_and_classical_agree_for_slopes_nesting_and_crossing(name):
    model = rabc.from_formula(ESTIMATES[name]["formula"], data_of(ESTIMATES[name]), **CLASSICAL)
    comparison = rabc.compare(model, ess=2000)
    assert_same_posterior(comparison.robust.draws, comparison.classical.draws)
    assert not comparison.outliers_matter


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sleepstudy", "Pastes", "Penicillin"])
def test_both_samplers_agree_for_slopes_nesting_and_crossing(name):
    # Under a prior that reaches 0, Algorithm 1 spends minutes in the neck of a correlated covariance matrix.
    prior = "LogNormal(5.5, 1.5)" if name == "sleepstudy" else None
    model = rabc.from_formula(ESTIMATES[name]["formula"], data_of(ESTIMATES[name]), prior_variance=prior)
    paper = rabc.sample(model, method="mcmc", bandwidth=0.5, ess=500)
    exact = rabc.sample(model, method="exact", bandwidth=0.5, ess=3000)
    assert_same_posterior(paper.draws, exact.draws)


@pytest.mark.slow
def test_a_correlation_of_one_gives_a_posterior_and_a_note():
    data = rabc.dataset("sleepstudy")
    rng, subject = np.random.default_rng(2), np.arange(180) // 10
    noise = rng.normal(size=(18, 10))
    days = np.arange(10) - 4.5
    noise -= 0.5 * np.outer(noise @ days / (days @ days), days)
    data["Reaction"] = rng.normal(size=18)[subject] * (2 + 0.3 * data["Days"]) + noise.ravel()
    comparison = rabc.compare(
        rabc.from_formula(ESTIMATES["sleepstudy"]["formula"], data, **CLASSICAL), ess=1000
    )
    _, _, first, second, covariance, _ = comparison.robust.estimate.theta
    assert covariance / np.sqrt(first * second) == pytest.approx(1, abs=1e-6)
    assert "perfectly correlated" in comparison.robust.warnings[0]
    assert_same_posterior(comparison.robust.draws, comparison.classical.draws)


def test_a_second_fit_of_the_same_shape_compiles_nothing():
    data = rabc.dataset("ergoStool")
    rabc.fit(ERGO, data)
    variances = {"var(Intercept|Subject)": "Lomax(1, 2)", "var(residual)": "LogNormal(0, 4)"}
    with compilations() as compiled:  # The priors are of the defaults' families.
        logs = data.assign(effort=np.log(data["effort"]))
        rabc.fit(ERGO, logs, c1=2.0, seed=5, prior_fixed="Normal(0, 10)", prior_variance=variances)
    assert not compiled
