"""The exact sampler where a boundary or a prior matters."""

from functools import partial
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.core import rescue
from robabc_jax.fitting import single
from robabc_jax.samplers import legs
from robabc_jax.samplers.engine.driver import Driver
from robabc_jax.samplers.exact import alternating_sampler
from tests.oracles import RandomInterceptPosterior, grid_quantile
from tests.support import (
    CLASSICAL,
    ERGO,
    LEVELS,
    PAPER_PRIORS,
    POSTERIORS,
    assert_matches_reference,
    assert_quantile,
    assert_same_posterior,
)

CASES = Path(__file__).parents[1] / "cases"
GAUGE = "y ~ (1|sample) + (1|op) + (1|sample:op)"


def solves_a_draw(posterior):
    return posterior.iterations / posterior.summary()["ess"].min()


def firm(model):
    """A prior for every coefficient that is half as wide as the likelihood, and three errors off."""
    found = rabc.estimate(model)
    each = zip(found.names, found.kinds, found.theta, found.se, strict=True)
    return {name: dist.Normal(value + 3 * se, se / 2) for name, kind, value, se in each if kind == "fixed"}


def test_it_matches_the_reference(monkeypatch):
    monkeypatch.setattr(legs, "_FEW_LEVELS", np.inf)
    model = rabc.from_formula(ERGO, rabc.dataset("ergoStool"), guard=False, **PAPER_PRIORS)
    posterior = rabc.sample(model, ess=40_000, chains=32)
    assert "moves" in posterior.diagnostics and not posterior.warnings
    assert_matches_reference(posterior, POSTERIORS["ergoStool"])


@pytest.mark.slow
def test_under_firm_priors_it_agrees_with_the_chain_of_roots(monkeypatch):
    data = rabc.dataset("ergoStool")
    priors = firm(rabc.from_formula(ERGO, data))
    model = rabc.from_formula(ERGO, data, prior_fixed={"Type[T.T2]": priors["Type[T.T2]"]})
    alternating = rabc.sample(model, ess=20_000, chains=32)
    assert "moves" in alternating.diagnostics and not alternating.warnings
    everywhere = rabc.fit(ERGO, data, prior_fixed=priors)
    assert not everywhere.warnings and solves_a_draw(everywhere) < 15

    monkeypatch.setattr(single, "prepare", partial(single.prepare, markov=True))
    roots = rabc.sample(model, ess=20_000, chains=32)
    assert "moves" not in roots.diagnostics
    assert_same_posterior(alternating.draws, roots.draws)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "law"),
    [
        ("Laplace(0.5, 0.1)", stats.laplace(0.5, 0.1)),
        ("Cauchy(0.5, 0.02)", stats.cauchy(0.5, 0.02)),
        ("Uniform(0.5, 0.9)", stats.uniform(0.5, 0.4)),
    ],
)
def test_priors_that_are_not_normal_give_the_posterior_of_quadrature(prior, law, monkeypatch):
    monkeypatch.setattr(legs, "_FEW_LEVELS", np.inf)
    y = stats.norm.ppf((np.arange(16) + 0.5) / 16)
    posterior = rabc.fit("y ~ 1", {"y": y}, prior_fixed=prior, prior_variance="HalfCauchy(1)", **CLASSICAL)
    mean, variance = np.linspace(-3, 3, 12_000)[:, None], np.geomspace(0.1, 30, 400)
    likelihood = variance**-8 * np.exp(-16 * (y.var() + mean**2) / (2 * variance))
    mass = likelihood * law.pdf(mean) * stats.halfcauchy.pdf(variance) * variance
    assert "moves" in posterior.diagnostics and not posterior.warnings
    for draws, grid, axis in zip(posterior.draws.values(), (mean[:, 0], variance), (1, 0), strict=True):
        for level in LEVELS.values():
            assert_quantile(draws, grid_quantile(grid, mass.sum(axis) / mass.sum(), level), level)


@pytest.mark.slow
def test_a_factor_of_two_levels_has_the_posterior_of_its_analysis_of_variance():
    data = pd.read_csv(CASES / "gauge.csv")
    data["y"] = 100 * np.log(data["y"])
    priors = {"prior_fixed": "Normal(700, 1000)", "prior_variance": "HalfCauchy(10000)"}
    posterior = rabc.fit(GAUGE, data, **priors, **CLASSICAL)

    y = data["y"].to_numpy().reshape(2, 6, 2)
    cells, op, sample = y.mean(2, keepdims=True), y.mean((1, 2), keepdims=True), y.mean((0, 2), keepdims=True)
    parts = sample - y.mean(), op - y.mean(), cells - op - sample + y.mean(), y - cells, y.mean() - 700
    grids = (
        np.geomspace(3e3, 1e7, 140),
        np.geomspace(1e-3, 1e8, 80),
        np.geomspace(1e-3, 1e5, 45),
        np.geomspace(4, 400, 50),
    )
    variances = a, b, c, e = np.meshgrid(*grids, indexing="ij", sparse=True)
    inner = e + 2 * c
    strata = inner + 4 * a, inner + 12 * b, inner, e, inner + 4 * a + 12 * b + 24e6
    log_mass = sum(stats.halfcauchy.logpdf(each, scale=1e4) + np.log(each) for each in variances)
    for part, freedom, stratum in zip(parts, (5, 1, 5, 12, 1), strata, strict=True):
        log_mass -= (freedom * np.log(stratum) + ((part + 0 * y) ** 2).sum() / stratum) / 2
    mass = np.exp(log_mass - log_mass.max())
    for axis, (name, draws) in enumerate(list(posterior.draws.items())[1:]):
        own = mass.sum(tuple(set(range(4)) - {axis})) / mass.sum()
        for level in LEVELS.values():
            assert_quantile(draws, np.exp(grid_quantile(np.log(grids[axis]), own, level)), level, name=name)


def test_a_root_is_found_where_one_variance_is_thousands_of_times_the_rest(monkeypatch):
    monkeypatch.delattr(rescue, "rescue")
    found = rabc.estimate(rabc.from_formula(GAUGE, CASES / "gauge.csv"))
    means = pd.read_csv(CASES / "gauge.csv").groupby("sample")["y"].mean()
    assert found.converged and means.median() < found.theta[0] < means.mean()


@pytest.mark.slow
@pytest.mark.parametrize(("file", "formula"), [("gauge", GAUGE), ("singular_block", "y ~ b + (b | site)")])
def test_small_hard_models_take_few_solves(file, formula):
    posterior = rabc.fit(formula, CASES / f"{file}.csv")
    assert solves_a_draw(posterior) <= 15
    assert posterior.warnings == posterior.estimate.warnings


@pytest.mark.slow
def test_a_run_that_was_handed_over_resumes_to_the_same_draws(tmp_path, monkeypatch):
    data = rabc.dataset("ergoStool")
    model = rabc.from_formula(ERGO, data, prior_fixed=firm(rabc.from_formula(ERGO, data)))
    whole, record = rabc.sample(model), Driver._record

    def interrupted(self, fit, *rest):
        if self.draws_limit is None and fit.kept:
            raise KeyboardInterrupt
        record(self, fit, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Driver, "_record", interrupted)
        rabc.sample(model, checkpoint=tmp_path / "chains")
    resumed = rabc.sample(model, checkpoint=tmp_path / "chains")
    assert (resumed.warnings, resumed.iterations) == ((), whole.iterations)
    np.testing.assert_array_equal(resumed.draws["Intercept"], whole.draws["Intercept"])


@pytest.mark.slow_cases("False")
@pytest.mark.parametrize("typical", [False, True])
def test_a_response_centred_within_groups_has_its_posterior_also_from_the_typical_sample(
    typical, monkeypatch
):
    if typical:
        monkeypatch.setattr(alternating_sampler, "_LEAST_RENEWAL", 2)
    data = rabc.dataset("ergoStool")
    data["effort"] -= data.groupby("Subject")["effort"].transform("mean")
    posterior = rabc.fit(ERGO, data, **PAPER_PRIORS, **CLASSICAL)
    assert ("approximate" in posterior.warnings[-1]) == typical and len(posterior.warnings) == 1 + typical
    # Without clipping, the typical sample is the observed one.
    truth = RandomInterceptPosterior(ERGO, data, np.zeros(4), np.full(4, 10.0), 7)
    for index, draws in enumerate(posterior.draws.values()):
        for level in LEVELS.values():
            assert_quantile(draws, truth.quantile(index, level), level)
