"""Models without equations: the screen, and NUTS on what it leaves. Data are synthetic unless named."""

import pickle
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.infer import MCMC
from scipy import stats

import robabc_jax as rabc
from robabc_jax.models.from_numpyro.laws import deviances
from studies.gallery import multilevel, processes
from studies.gallery.__main__ import CASES, measure
from tests import numpyro_models as models
from tests.support import LEVELS, assert_quantile, assert_same_posterior

STUDIES = 24
ERRORS = np.linspace(0.05, 0.3, STUDIES)
EFFECTS = 0.5 + 0.4 * stats.norm.ppf((np.arange(STUDIES) * 7 % STUDIES + 0.5) / STUDIES)


def assert_meta_analysis(draws, kept):
    """With the effects integrated out, the posterior of the ``kept`` studies is a grid."""
    grids = {"mu": np.linspace(-0.5, 1.5, 1201), "tau": np.linspace(0.001, 1.5, 1200)}
    mu, tau = np.meshgrid(*grids.values(), indexing="ij", sparse=True)
    density = stats.norm.logpdf(mu, 0, 2) + stats.halfnorm.logpdf(tau)
    for y, error in zip(EFFECTS[kept], ERRORS[kept], strict=True):
        density += stats.norm.logpdf(y, mu, np.hypot(tau, error))
    for axis, (name, grid) in enumerate(grids.items()):
        mass = np.exp(density - density.max()).sum(1 - axis)
        for level in LEVELS.values():
            value = np.interp(level, (mass.cumsum() - mass / 2) / mass.sum(), grid)
            assert_quantile(np.asarray(draws[name]), value, level, name=name)


@pytest.mark.slow_cases("0")
@pytest.mark.parametrize("error", [0, 100, 1e200])
def test_the_posterior_is_that_of_the_clean_studies(error):
    y = EFFECTS + error * (np.arange(STUDIES) < 2)
    posterior = rabc.sample(rabc.from_numpyro(multilevel.meta_analysis, ERRORS, y), ess=2000)
    assert posterior.method == "screened"
    assert posterior.estimate.guarded_rows == (("1", "2") if error else ())
    assert_meta_analysis(posterior.draws, slice(2 * bool(error), None))
    assert posterior.summary().eval("estimate == median and se == sd").all()  # Not the pilot's.
    assert "std. error" not in str(posterior.estimate) + posterior.estimate._repr_html_()


def test_an_outlier_cannot_hide_in_its_own_latent_effect():
    # Eight sds of the effects, in a precise study: its own row fits perfectly.
    y = EFFECTS + 3.5 * (np.arange(STUDIES) == 1)
    comparison = rabc.compare(rabc.from_numpyro(multilevel.meta_analysis, ERRORS, y))
    found, tau = comparison.robust.estimate, comparison.robust.draws["tau"]
    assert found.guarded_groups == (("theta", "1"),) or found.guarded_rows == ("2",)
    assert abs(np.median(tau) - 0.38) < tau.std() < (np.median(comparison.classical.draws["tau"]) - 0.38) / 3


@pytest.mark.slow
def test_a_row_that_is_set_aside_does_not_come_back_through_its_own_effect():
    hits = np.array([23, 13, 8, 14, 17, 5, 15, 10, 45, 10, 9, 10, 12, 10, 10, 2, 7, 4])
    posterior = rabc.sample(rabc.from_numpyro(multilevel.partial_pooling, np.full(18, 45), hits), ess=400)
    assert posterior.estimate.guarded_rows == ("9",)
    # The other rows' beta-binomial posterior, on a grid of the mean and of the weight's prior probability.
    mean, share = np.linspace(0.1, 0.5, 400)[:, None], (np.arange(4000) + 0.5) / 4000
    weight = (1 - share) ** (-1 / 1.5)
    logs = sum(stats.betabinom.logpmf(y, 45, mean * weight, (1 - mean) * weight) for y in np.delete(hits, 8))
    masses = np.exp(logs - logs.max())
    for name, grid, own in (("mean", mean[:, 0], masses.sum(1)), ("weight", weight, masses.sum(0))):
        median = np.interp(0.5, (own.cumsum() - own / 2) / own.sum(), grid)
        assert_quantile(posterior.draws[name], median, 0.5, name=name)


@pytest.mark.slow
def test_under_mcmc_a_short_warm_up_is_made_up_and_the_kernel_says_what_ran():
    kernel = rabc.RobustABC(multilevel.meta_analysis)
    mcmc = MCMC(
        kernel, num_warmup=0, num_samples=1500, num_chains=2, chain_method="vectorized", progress_bar=False
    )
    with pytest.warns(rabc.RobustABCWarning, match="set aside 2 of the 24"):
        mcmc.run(jax.random.key(0), ERRORS, EFFECTS + 100 * (np.arange(STUDIES) < 2))
    copy = pickle.loads(pickle.dumps(mcmc))
    assert_meta_analysis(copy.get_samples(group_by_chain=True), slice(2, None))
    assert copy.get_samples()["theta"].shape == (3000, STUDIES)
    assert copy.sampler.method_used == "screened" and "counts in full" in repr(copy.sampler)
    assert copy.sampler.estimate.guarded_rows == ("1", "2")


def varying(group, x, y):
    b = sample("b", dist.Normal(0, sample("ridge", dist.HalfNormal(1))).expand([x.shape[1]]))
    fixed = sample("fixed", dist.Normal(0, 2).expand([5]))
    with plate("groups", 20):
        level = sample("z", dist.Normal())
    mean = sample("tau", dist.HalfNormal(3)) * level[group] + x @ b + fixed[np.arange(len(y)) % 5]
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(3))), obs=y)


def grouped(seed):
    random, group = np.random.default_rng(seed), np.arange(200) // 10
    return random, group, random.normal(size=(200, 6)), stats.norm.ppf((group + 0.5) / 20)


def test_a_wild_group_is_set_aside_but_no_coefficient_and_no_fixed_effect():
    random, group, x, level = grouped(0)
    y = random.normal(level + 9 * (group == 12) + 5 * x[:, 0], 0.5)
    found = rabc.estimate(rabc.from_numpyro(varying, group, x, y))
    assert found.guarded_groups == (("z", "12"),) and not found.guarded_rows
    assert list(found.group_weights) == ["z"]
    assert found.weights("z")["probability"].idxmax() == "12"
    assert abs(found.values["tau"] - 1) < 2 * found.summary()["se"]["tau"] < 0.6


@pytest.mark.parametrize(
    ("errors", "cause"),
    [
        (lambda random, x: random.lognormal(0, 0.8, len(x)), "skewed to the right"),
        (lambda random, x: random.normal(0, np.exp(0.7 * x[:, 2])), r"spread differs by x\[:, 2\]"),
        (lambda random, x: random.normal(x[:, 1] ** 2, 0.5), r"I\(x\[:, 1\]\^2\), which is missing"),
    ],
)
def test_a_wrong_model_is_named_before_any_outlier(errors, cause):
    random, group, x, level = grouped(1)
    with pytest.warns(rabc.RobustABCWarning, match=cause):
        found = rabc.estimate(rabc.from_numpyro(varying, group, x, level + errors(random, x)))
    assert found.warnings[0].startswith("The model is probably wrong") and len(found.guarded_rows) <= 2


@pytest.mark.slow
def test_clean_data_seldom_get_a_warning():
    warned = 0
    for seed in range(20):
        random, group, x, _ = grouped(seed)
        model = rabc.from_numpyro(varying, group, x, random.normal(random.normal(size=20)[group], 1))
        warned += bool(model.reporter.data_warnings)
    assert warned <= stats.binom.ppf(0.999, 20, 0.02)


@pytest.mark.slow
def test_a_row_set_aside_does_not_return_as_the_next_row_s_predictor():
    random, y, wrong = np.random.default_rng(0), np.zeros(120), [20, 50, 80, 81]
    for t in range(1, len(y)):
        y[t] = 0.8 * y[t - 1] + random.normal()
    spoiled = y + 1000 * np.isin(np.arange(len(y)), wrong)
    posterior = rabc.sample(rabc.from_numpyro(processes.lagged, spoiled), ess=2000)
    assert posterior.estimate.guarded_rows == tuple(map(str, wrong))

    # The exact likelihood of a series with gaps, on a grid.
    grids = {
        "level": np.linspace(-0.7, 0.7, 71),
        "lag": np.linspace(0.4, 0.9999, 151),
        "sigma": np.linspace(0.6, 1.4, 121),
    }
    level, lag, sigma = np.meshgrid(*grids.values(), indexing="ij", sparse=True)
    density, times = (
        stats.norm.logpdf(level, 0, 5) - sigma**2 / 8 + 0 * lag,
        np.delete(np.arange(len(y)), wrong),
    )
    for before, now in pairwise(times):
        powers = [lag**each for each in range(now - before)]
        mean, sd = (
            level * sum(powers) + lag * powers[-1] * y[before],
            sigma * sum(p * p for p in powers) ** 0.5,
        )
        density -= ((y[now] - mean) / sd) ** 2 / 2 + np.log(sd)
    for axis, (name, grid) in enumerate(grids.items()):
        mass = np.exp(density - density.max()).sum(tuple({0, 1, 2} - {axis}))
        for share in LEVELS.values():
            value = np.interp(share, (mass.cumsum() - mass / 2) / mass.sum(), grid)
            assert_quantile(posterior.draws[name], value, share, name=name)


@pytest.mark.slow_cases("gaussian-process", "closure", "odeint", "garch", "imputed", "censored")
@pytest.mark.parametrize(
    "name", ["scan", "censored", "imputed", "gaussian-process", "closure", "odeint", "factor", "garch"]
)
def test_the_screen_finds_the_gross_errors_of_a_gallery_model(name):
    case = CASES[name]
    data = case.data()
    spoiled = case.spoiled(data, 0)
    fits = [rabc.sample(rabc.from_numpyro(case.model, **each), ess=200) for each in (data, spoiled)]
    before, after = (len(each.estimate.guarded_rows) for each in fits)
    assert abs(after - before - (spoiled["y"] != data["y"]).sum()) <= 1
    clean, found = (each.summary() for each in fits)
    top = [not name.startswith(case.local) for name in clean.index]
    assert (np.abs(found["median"] - clean["median"]) < 2 * np.maximum(clean["sd"], found["sd"]))[top].all()


@pytest.mark.slow
def test_a_gallery_model_meets_the_bounds_against_nuts():
    found = measure(CASES["measurement-error"])
    assert found["median, sd"] < 0.6 and found["width"] < 1.3 and found["with gross errors, sd"] < 1.5


def rates(group, y):
    sample("y", dist.Bernoulli(logits=sample("logit", dist.Normal(0, 1.5).expand([2]))[group]), obs=y)


@pytest.mark.slow
def test_a_group_of_ones_has_the_posterior_that_its_prior_allows_and_the_equations_say_why_not():
    group = np.arange(40) // 30
    y = np.maximum(group, np.arange(40) % 2)
    posterior, grid = rabc.sample(rabc.from_numpyro(rates, group, y)), np.linspace(-5, 12, 4000)
    mass = stats.norm.pdf(grid, 0, 1.5) * stats.logistic.cdf(grid) ** 10
    for level in LEVELS.values():
        assert_quantile(
            posterior.draws["logit"][..., 1], np.interp(level, mass.cumsum() / mass.sum(), grid), level
        )
    assert posterior.method == "screened" and posterior.estimate.se.max() < 1.5
    with pytest.warns(rabc.RobustABCWarning, match="do not bound logit"):
        rabc.estimate(rabc.from_numpyro(rabc.RobustABC(rates, guard=False), group, y))


@pytest.mark.slow
def test_either_method_can_be_forced_and_a_failed_trial_hands_over(monkeypatch, tmp_path):
    x, y = models.CASES["linear"].data(outliers=True)
    model = rabc.from_numpyro(models.linear, x, y=y)
    forced = rabc.sample(model, method="screened")
    assert_same_posterior(
        models.scalars(forced.draws), models.run(models.nuts(models.linear), x[5:], y=y[5:])
    )
    assert rabc.sample(forced.model, method="exact", ess=100).method == "exact"

    monkeypatch.setattr("robabc_jax.samplers.exact.sampler.ExactSampler.gave_up", lambda *_: True)
    for _ in range(2):
        handed = rabc.sample(model, checkpoint=tmp_path / "chains")
        np.testing.assert_array_equal(handed.draws["sigma"], forced.draws["sigma"])
    in_a_batch = rabc.batch({"only": model}, ess=100)["only"]
    assert handed.route == in_a_batch.route and handed.route["equations"].endswith(
        "exact sampler proved slow"
    )
    handed.save(tmp_path / "posterior.nc")
    assert rabc.load(tmp_path / "posterior.nc").estimate.guarded_rows == ("1", "2", "3", "4", "5")


@pytest.mark.slow
def test_counts_that_only_numpyro_can_simulate_go_to_nuts():
    def inflated(y):
        gate, rate = sample("gate", dist.Beta(2, 2)), sample("rate", dist.LogNormal(1, 1))
        sample("y", dist.ZeroInflatedPoisson(gate, rate), obs=y)

    random = np.random.default_rng(0)
    y = random.poisson(6, 200) * (random.random(200) > 0.3)
    posterior = rabc.sample(rabc.from_numpyro(inflated, y), ess=400)
    assert posterior.method == "screened"
    # Few of the zeros are the Poisson's own.
    for name, value in {"gate": (y == 0).mean(), "rate": y[y > 0].mean()}.items():
        assert abs(np.median(posterior.draws[name]) - value) < posterior.draws[name].std() / 2


@pytest.mark.slow
def test_a_batch_takes_models_without_equations():
    built = {
        k: rabc.from_numpyro(multilevel.meta_analysis, ERRORS, EFFECTS + k * (ERRORS < 0.07)) for k in (0, 99)
    }
    fits = rabc.batch(built, ess=1000, progress=False)
    assert_meta_analysis(fits[0].draws, slice(None))
    assert_meta_analysis(fits[99].draws, slice(2, None))


LAWS = {
    "log-normal": (lambda: dist.LogNormal(1.0, 2.0), stats.lognorm(2, scale=np.e)),
    "gamma": (lambda: dist.Gamma(3.0, 2.0), stats.gamma(3, scale=0.5)),
    "weibull": (lambda: dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2)),
    "beta": (lambda: dist.Beta(4.0, 9.0), stats.beta(4, 9)),
    "student": (lambda: dist.StudentT(4.0, 1.0, 2.0), stats.t(4, 1, 2)),
    "poisson": (lambda: dist.Poisson(40.0), stats.poisson(40)),
}


@pytest.mark.parametrize("name", LAWS)
def test_a_score_is_near_the_normal_quantile_far_into_both_tails(name):
    law, reference = LAWS[name]
    normal = np.array([-5, -3, 3, 5.0])
    values = np.where(normal < 0, reference.ppf(stats.norm.cdf(normal)), reference.isf(stats.norm.sf(normal)))
    with jax.enable_x64(True):
        found = jax.jit(lambda values: deviances.score(law(), values))(values)
    np.testing.assert_allclose(found, normal, atol=1e-6 if name == "log-normal" else 0.5)


def test_entries_of_a_normal_vector_have_their_conditional_scores():
    random, kept = np.random.default_rng(0), np.arange(6) % 3 > 0
    covariance, y = np.cov(random.normal(size=(6, 9))), random.normal(size=6)

    @jax.jit
    def found(y):
        law = dist.MultivariateNormal(jnp.zeros(6), covariance)
        return deviances.entries_scores(law, y, kept), deviances.entries_log_density(law, y, kept)

    with jax.enable_x64(True):
        scores, density = map(np.asarray, found(y))
    for i in range(6):
        others = kept & (np.arange(6) != i)
        weights = np.linalg.solve(covariance[others][:, others], covariance[others, i])
        sd = (covariance[i, i] - weights @ covariance[others, i]) ** 0.5
        assert scores[i] == pytest.approx((y[i] - weights @ y[others]) / sd)
    whole = stats.multivariate_normal(cov=covariance[kept][:, kept]).logpdf(y[kept])
    assert density == pytest.approx(whole + 2 * np.log(2 * np.pi))
