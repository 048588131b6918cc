"""Pooled screenings against the posterior of the remaining rows, and their diagnostics against repetition."""

import numpy as np
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.fitting import pooling
from robabc_jax.jit import remembering
from robabc_jax.models.linear.screen import screening
from robabc_jax.models.screen import mixture
from robabc_jax.samplers import legs
from robabc_jax.samplers.engine.driver import Driver
from tests.oracles import RandomInterceptPosterior, grid_quantile
from tests.support import ERGO, LEVELS, PAPER_PRIORS, assert_quantile, compilations

WRONG = [1, 6, 11, 12, 17, 22, 27, 32]
UNCLIPPED = {"c1": 1e3, "c2": 1e3}


@pytest.fixture
def spoiled(monkeypatch):
    """ergoStool with eight gross errors, which the screen is told of. It may set nothing else aside."""
    odds = np.where(np.isin(np.arange(36), WRONG), np.inf, 0)
    monkeypatch.setattr(screening, "second_start", lambda *_: ([], odds))
    monkeypatch.setattr(mixture, "ACTING", 0.99)
    remembering.forget()  # Tests change constants, which it does not know of.
    data = rabc.dataset("ergoStool")
    return data.assign(effort=data["effort"] + 500.0 * np.isinf(odds))


def assert_quantiles(posterior, quantile):
    for index, (name, draws) in enumerate(posterior.draws.items()):
        for level in LEVELS.values():
            noise = level * (1 - level) * posterior._screening_errors[name][0]
            assert_quantile(draws, quantile(index, level), level, noise, name)


@pytest.mark.parametrize("alternating", [False, True])
def test_without_clipping_the_pool_is_the_posterior_of_the_other_rows(spoiled, alternating, monkeypatch):
    monkeypatch.setattr(legs, "_FEW_LEVELS", np.inf if alternating else 0)
    posterior = rabc.fit(ERGO, spoiled, **PAPER_PRIORS, **UNCLIPPED)
    assert ("moves" in posterior.diagnostics) == alternating and posterior.diagnostics["screenings"] > 1000
    assert posterior.estimate.set_aside == {"rows": pytest.approx(8 / 36), "Subject": 0}
    truth = RandomInterceptPosterior(ERGO, spoiled.drop(WRONG), np.zeros(4), np.full(4, 10.0), 7)
    assert_quantiles(posterior, truth.quantile)


def test_a_screened_sample_has_the_posterior_of_its_other_values(spoiled):
    y, prior = spoiled["effort"].to_numpy(), {"mu": "Normal(8, 1)", "sigma": "HalfCauchy(1)"}
    posterior, kept = (
        rabc.sample(rabc.location_scale(y, prior=prior, guard=True, **UNCLIPPED)),
        np.delete(y, WRONG),
    )
    mu, sigma = np.linspace(5, 15, 1001)[:, None], np.geomspace(1, 8, 600)
    likelihood = sigma**-28 * np.exp(-28 * (kept.var() + (mu - kept.mean()) ** 2) / (2 * sigma**2))
    mass = likelihood * stats.norm.pdf(mu, 8) * stats.halfcauchy.pdf(sigma) * sigma
    grids = mu[:, 0], sigma
    assert_quantiles(posterior, lambda i, level: grid_quantile(grids[i], mass.sum(1 - i) / mass.sum(), level))


def test_the_empirical_likelihood_of_a_pool_is_near_that_of_the_other_rows(spoiled):
    y, prior = spoiled["effort"].to_numpy(), {"mu": "Normal(10, 10)", "sigma": "HalfCauchy(5)"}
    models = (
        rabc.location_scale(y, prior=prior, guard=True),
        rabc.location_scale(np.delete(y, WRONG), prior=prior),
    )
    pooled, rest = (rabc.sample(each, method="empirical").summary().loc["mu"] for each in models)
    error = (1 / pooled["ess"] + 1 / rest["ess"]) ** 0.5
    assert abs(pooled["mean"] - rest["mean"]) < 4 * error * rest["sd"]
    assert abs(np.log(pooled["sd"] / rest["sd"])) < 4 * error / 2**0.5


@pytest.mark.cpu_only
def test_the_ess_of_few_screenings_is_that_which_other_seeds_show(spoiled, monkeypatch):
    monkeypatch.setattr(pooling, "_ALL_WORK", 1)
    monkeypatch.setattr(pooling, "_FEWEST_SCREENINGS", 1)
    model, seeds = rabc.from_formula(ERGO, spoiled), 24
    fits = [rabc.sample(model, seed=seed) for seed in range(seeds)]
    tables = [each.summary().loc["Type[T.T2]"] for each in fits]
    means, errors = np.array([(each["mean"], each["sd"] / each["ess"] ** 0.5) for each in tables]).T
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], seeds - 1)
    assert low < (seeds - 1) * means.var(ddof=1) / np.mean(errors**2) < high
    least = fits[0].summary()["ess"].min()
    assert tables[0]["ess"] < 2000 and ("limits the precision" in fits[0].warnings[-1]) == (least < 1000)
    assert fits[0].contrast({"Type[T.T2]": 1}).summary()["ess"].item() <= tables[0]["ess"]


@pytest.mark.cpu_only
def test_an_ess_that_is_named_buys_the_screenings_that_reach_it(spoiled, monkeypatch):
    model = rabc.from_formula(ERGO, spoiled)
    monkeypatch.setattr(pooling, "_ALL_WORK", 1000 * model.screen.work)
    default, named = rabc.sample(model), rabc.sample(model, ess=4000)
    assert default.settings["ess"] == 4000 and default.diagnostics["screenings"] <= 1000
    assert default.summary()["ess"].min() < 4000 <= named.summary()["ess"].min()


@pytest.mark.cpu_only
def test_a_pooled_posterior_is_saved_and_resumed_whole(spoiled, tmp_path, monkeypatch):
    model, record = rabc.from_formula(ERGO, spoiled), Driver._record
    whole = rabc.sample(model)
    whole.save(tmp_path / "fit.nc")
    loaded = rabc.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(whole.summary()) and loaded.to_dict() == whole.to_dict()
    for group in (None, "Subject"):
        assert loaded.estimate.weights(group).equals(whole.estimate.weights(group))

    def interrupted(self, fit, *rest):
        if fit.kept:
            raise KeyboardInterrupt
        record(self, fit, *rest)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Driver, "_record", interrupted)
        rabc.sample(model, checkpoint=tmp_path / "chains")
    resumed = rabc.sample(model, checkpoint=tmp_path / "chains")
    np.testing.assert_array_equal(resumed.draws["Intercept"], whole.draws["Intercept"])


@pytest.fixture
def sweeps(monkeypatch):
    """The sweeps of each call for screenings. A list of some length in ``limit`` ends in an interrupt."""
    made, limit, advance = [], [], pooling.advance

    def counted(orders, *rest):
        if limit and len(made) == limit[0]:
            raise KeyboardInterrupt
        before = orders[0][0].sweeps
        advance(orders, *rest)
        made.append(orders[0][0].sweeps - before)

    monkeypatch.setattr(pooling, "advance", counted)
    return made, limit


def test_screenings_that_were_interrupted_go_on_and_finished_ones_are_kept(spoiled, sweeps, tmp_path):
    (made, limit), model, path = sweeps, rabc.from_formula(ERGO, spoiled), tmp_path / "chains"

    def run(**options):
        remembering.forget()
        made.clear()
        return rabc.sample(model, ess=10_000, **options).draws["Intercept"]

    whole, (of_estimate, *calls) = run(), made
    limit.append(2)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    limit.clear()
    with pytest.raises(rabc.InputError, match="of another run, which differs in seed"):
        run(checkpoint=path, seed=1)
    np.testing.assert_array_equal(run(checkpoint=path), whole)
    assert len(calls) > 1 and made == [of_estimate, *calls[1:]]
    np.testing.assert_array_equal(run(checkpoint=path), whole)
    assert made == [of_estimate]


def test_a_batch_that_was_interrupted_keeps_its_screenings(spoiled, sweeps, tmp_path):
    made, limit = sweeps

    def run(**options):
        made.clear()
        return rabc.batch(ERGO, spoiled, responses=["effort"], ess=10_000, **options)["effort"].draws

    whole, calls = run(out=tmp_path / "whole"), list(made)
    limit.append(1)
    with pytest.raises(KeyboardInterrupt):
        run(out=tmp_path / "stopped")
    limit.clear()
    np.testing.assert_array_equal(run(out=tmp_path / "stopped")["Intercept"], whole["Intercept"])
    assert len(calls) > 1 and made == calls[1:]


def test_another_prior_reuses_the_screenings_and_nothing_else_does(spoiled, sweeps):
    def fit(data=spoiled, **options):
        sweeps[0].clear()
        return rabc.fit(ERGO, data, **options).draws["Intercept"], bool(sweeps[0])

    firm = {"prior_fixed": {"Intercept": "Normal(8, 0.5)"}}
    fit()
    reused, screened = fit(**firm)
    assert not screened
    remembering.forget()
    np.testing.assert_array_equal(fit(**firm)[0], reused)
    nudged = spoiled.assign(effort=spoiled["effort"] + 1e-9 * (np.arange(36) == 0))
    assert all(fit(**other)[1] for other in ({"data": nudged}, {"seed": 1}, {"c1": 2.0}, {"ess": 4001}))


@pytest.mark.parametrize(("ess", "status"), [(100, "ok"), (4000, "unreliable")])
def test_a_fit_far_short_of_its_ess_is_not_ok(spoiled, monkeypatch, ess, status):
    monkeypatch.setattr(pooling, "_ALL_WORK", 1)
    monkeypatch.setattr(pooling, "_FEWEST_SCREENINGS", 1)
    monkeypatch.setattr(pooling, "_FEWEST_SWEEPS", 4)
    fits = rabc.batch({"a": rabc.from_formula(ERGO, spoiled)}, ess=ess)
    assert fits.summary()["ess"].min() < 500 and fits.statuses == {"a": status}


def test_other_outliers_compile_nothing():
    data = rabc.dataset("ergoStool")
    rabc.fit(ERGO, data.assign(effort=data["effort"] + 90 * (np.arange(36) == 20)))
    data.loc[5, "effort"] = 140
    with compilations() as compiled:
        posterior = rabc.fit(ERGO, data)
    assert posterior.diagnostics["screenings"] > 1 and posterior.summary()["ess"].min() >= 4000
    assert not compiled
    predicted = posterior.predict().loc[5]
    assert predicted["upper"] < 20


@pytest.mark.slow
def test_the_estimate_lies_amid_the_posterior_where_many_rows_are_in_doubt():
    rng, group = np.random.default_rng(0), np.arange(3000) // 3
    y = rng.normal(size=1000)[group] + rng.standard_t(5, 3000)
    posterior = rabc.fit("y ~ 1 + (1 | g)", {"y": y, "g": group}, ess=100)
    draws = posterior.draws["var(residual)"]
    assert posterior.diagnostics["screenings"] > 1
    assert abs(posterior.estimate.theta[-1] - np.median(draws)) < draws.std()
