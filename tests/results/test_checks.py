"""Residuals, R², ArviZ's groups and the report, against closed forms and the laws that made the data."""

import pickle
import re
from functools import cache
from html.parser import HTMLParser

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import robabc_jax as rabc
from robabc_jax.cli.main import main
from robabc_jax.formula.designs import build_design
from robabc_jax.models.designs.row_laws import log_densities, quantile_scores
from robabc_jax.results.explained import _shares
from robabc_jax.results.methods_text import methods_paragraph
from tests.support import CLASSICAL, ERGO, STANDARD_ERRORS, assert_quantile, case_file

RESPONSES = pd.read_csv(case_file("responses"))
HOSTILE = "Z<script>alert(1)</script>$x$"


@cache
def spoiled():
    data = rabc.dataset("ergoStool").replace({"T4": HOSTILE}).assign(day=np.arange(36) % 9)
    data.loc[5, "effort"] = 140
    return rabc.fit(ERGO, data)


@cache
def least_squares():
    return rabc.fit("gamma ~ x + z", RESPONSES, **CLASSICAL)


MEAN, SHARE = np.exp(0.5 + 0.3 * RESPONSES["x"]), expit(0.5 + 0.3 * RESPONSES["x"])
# The left side, the options, the parameters after those of "~ x", and the law without extra zeros.
LAWS = {
    "gaussian": ("gamma", {}, [4.0], stats.norm(np.log(MEAN), 2)),
    "poisson": ("zero_inflated", {"family": "poisson"}, [], stats.poisson(MEAN)),
    "negative_binomial": (
        "zero_inflated",
        {"family": "negative_binomial"},
        [0.5],
        stats.nbinom(2, 2 / (2 + MEAN)),
    ),
    "binomial": ("beta_binomial / 20", {"family": "binomial"}, [], stats.binom(20, SHARE)),
    "beta_binomial": (
        "beta_binomial / 20",
        {"family": "beta_binomial"},
        [0.25],
        stats.betabinom(20, 4 * SHARE, 4 - 4 * SHARE),
    ),
    "gamma": ("gamma", {"family": "gamma"}, [0.5], stats.gamma(2, scale=MEAN / 2)),
    "beta": ("beta", {"family": "beta"}, [0.25], stats.beta(4 * SHARE, 4 - 4 * SHARE)),
    "inflated": ("zero_inflated", {"family": "poisson", "zero": "~ 1"}, [-1.0], stats.poisson(MEAN)),
    "hurdle": ("hurdle", {"family": "gamma", "zero": "~ 1"}, [-1.0, 0.5], stats.gamma(2, scale=MEAN / 2)),
}


@pytest.mark.parametrize("name", LAWS)
def test_densities_scores_and_variances_are_those_of_scipy(name):
    left, options, rest, base = LAWS[name]
    design, values = build_design(f"{left} ~ x", RESPONSES, **options), np.array([[0.5, 0.3, *rest]] * 2)
    law, y, extra = (
        design.laws(design.predictor(values), values),
        design.response,
        expit(-1) * ("zero" in options),
    )
    own = base.pmf(y) if design.family.discrete else base.pdf(y) * ((y != 0) | (not extra))
    own = (1 - extra) * own + extra * (y == 0)
    np.testing.assert_allclose(np.exp(log_densities(design, law)[1]), own, rtol=1e-6)
    below = extra + (1 - extra) * base.cdf(y) - 0.7 * own * (design.family.discrete | (y == 0))
    found = stats.norm.cdf(quantile_scores(design, law, np.full(len(y), 0.3))[1])
    np.testing.assert_allclose(
        found, below, atol=0.02 if name == "beta_binomial" else 1e-9
    )  # That is approximate.
    np.testing.assert_allclose(law.variance[1], (1 - extra) * (base.var() + extra * base.mean() ** 2))


def test_levels_and_censored_values_have_their_probabilities():
    design, x = build_design("ordinal ~ x", RESPONSES, family="ordinal"), RESPONSES["x"].to_numpy()
    values, y = np.array([[0.0, -2, 0, 2], [0.3, -1, 0.5, 1]]), design.response.astype(int)
    cuts, law = np.array([-np.inf, -1, 0.5, 1, np.inf]), design.laws(design.predictor(values), values)
    own = expit(cuts[y] - 0.3 * x) - expit(cuts[y - 1] - 0.3 * x)
    np.testing.assert_allclose(np.exp(log_densities(design, law)[1]), own)

    design, values = build_design("censored(censored) ~ x", RESPONSES), np.array([[0.5, 0.3, 4.0]])
    law, true = design.laws(design.predictor(values), values), stats.norm(0.5 + 0.3 * x, 2)
    below, y = design.censoring < 0, design.response
    np.testing.assert_allclose(log_densities(design, law)[0], np.where(below, true.logcdf(y), true.logpdf(y)))
    found = stats.norm.cdf(quantile_scores(design, law, np.full(len(y), 0.3))[0])
    np.testing.assert_allclose(found, true.cdf(y) * np.where(below, 0.3, 1))


def test_a_regression_has_the_studentised_residuals():
    found, basis = least_squares().residuals(), np.linalg.qr(np.c_[np.ones(192), RESPONSES[["x", "z"]]])[0]
    y, leverage = RESPONSES["gamma"].to_numpy(), (basis**2).sum(1)
    residuals = y - basis @ (basis.T @ y)
    sd = np.sqrt(residuals @ residuals / 189)
    error = STANDARD_ERRORS * np.sqrt(leverage.max() / 400)  # of the mean of 400 draws
    np.testing.assert_allclose(found["residual"] / sd, residuals / sd, atol=error)
    np.testing.assert_allclose(found["score"], residuals / sd / np.sqrt(1 - leverage), rtol=0.02, atol=error)
    assert (found["observed"] == y).all() and not found["guarded"].any()


@pytest.mark.slow_cases("poisson", "se")
@pytest.mark.parametrize("kind", ["gaussian", "poisson", "se"])
def test_scores_stay_standard_where_the_effects_take_up_much_of_each_row(kind):
    random, group = np.random.default_rng(0), np.arange(600) // (1 if kind == "se" else 2)
    mean = 2 + random.normal(0, 0.7, 600)[group]
    y = random.poisson(np.exp(mean)) if kind == "poisson" else random.normal(mean, 0.3)
    options = {"se": "se"} if kind == "se" else {"family": kind}
    scores = rabc.fit("y ~ (1 | g)", {"y": y, "g": group, "se": 0.3}, ess=400, **options).residuals()["score"]
    assert (
        abs(scores.var() - 1) < STANDARD_ERRORS * np.sqrt(2 / 300) < 0.4
    )  # Plain residuals would give 0.55.


def test_an_error_is_marked_and_has_a_large_score():
    found = spoiled().residuals()
    assert found.index[found["guarded"]].tolist() == [5] and found["score"][5] > 30
    assert found["score"].drop(5).abs().max() < 3


def test_r2_is_nakagawas_without_what_was_set_aside():
    draws = {name: own.ravel() for name, own in spoiled().draws.items()}
    *effects, between, within = list(draws.values())[1:]
    columns = spoiled().model.reporter.design.fixed[np.arange(36) != 5, 1:]
    fixed, found = (columns @ effects).var(0), spoiled().r2().draws
    np.testing.assert_allclose(found["R2(marginal)"].ravel(), fixed / (fixed + between + within))
    np.testing.assert_allclose(found["R2(conditional)"].ravel(), 1 - within / (fixed + between + within))


def test_r2_of_counts_follows_the_lognormal_moments():
    design = build_design("zero_inflated ~ x + (x | g)", RESPONSES, family="poisson")
    x = RESPONSES["x"].to_numpy()
    variance = 0.8 + 0.1 * x**2 + 2 * 0.05 * x
    mean = np.exp(0.5 + 0.3 * x + variance / 2)
    parts = np.cumsum([mean.var(), np.mean(mean**2 * np.expm1(variance)), mean.mean()])
    found = _shares(design, np.array([[0.5, 0.3, 0.8, 0.1, 0.05]]), np.ones(192, bool))
    np.testing.assert_allclose(found[:, 0], parts[:2] / parts[2], rtol=1e-6)


@pytest.mark.slow
def test_a_numpyro_model_is_checked_by_simulation(tmp_path):
    def line(x, y=None):
        a, b = (numpyro.sample(name, dist.Normal(0, 10)) for name in "ab")
        numpyro.sample("y", dist.Normal(a + b * x, numpyro.sample("sd", dist.HalfNormal(5))), obs=y)

    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    y = 2 * x + noise + 50 * (np.arange(100) == 7)
    posterior, twin = rabc.sample(rabc.from_numpyro(line, x, y)), rabc.fit("y ~ x", {"x": x, "y": y})
    found = posterior.residuals()
    assert found.index[found["guarded"]].tolist() == [7] and found["score"][7] > 30
    assert np.corrcoef(found["score"].drop(7), twin.residuals()["score"].drop(7))[0, 1] > 0.99
    own = twin.r2().summary().iloc[1]
    assert abs(posterior.r2().summary()["median"].item() - own["median"]) < 0.5 * own["sd"]
    assert len(posterior.plot("residuals", by=x).axes) == 3
    with pytest.raises(rabc.InputError, match="Give by its values"):
        posterior.plot("residuals", by="x")
    posterior.report(tmp_path / "fit.html")
    assert (tmp_path / "fit.html").read_text().count("<img") == 3


@pytest.mark.parametrize("kind", ["residuals", "predictive"])
def test_a_check_takes_any_column_and_shows_what_was_set_aside(kind):
    figure = spoiled().plot(kind, by="day")
    (panel,) = (each for each in figure.axes if each.get_xlabel() == "day")
    assert [x for line in panel.lines if line.get_marker() == "X" for x in line.get_xdata()] == [5]
    assert sum(len(line.get_xdata()) for line in panel.lines if line.get_marker() == "o") == 35
    for by, cause in (("dya", "Did you mean day"), ([1, 2], "2 values")):
        with pytest.raises(rabc.InputError, match=cause):
            spoiled().plot(kind, by=by)


def test_arviz_gets_the_data_and_predictions_of_named_draws():
    import arviz
    import matplotlib

    found = least_squares().to_arviz()
    assert (found.observed_data["gamma"] == RESPONSES["gamma"]).all()
    predicted = found.posterior_predictive["gamma"]
    own = found.posterior.sel(chain=predicted.chain, draw=predicted.draw)
    means = own["Intercept"] + own["x"] * RESPONSES["x"].mean() + own["z"] * RESPONSES["z"].mean()
    scores = (predicted.mean("row") - means) / np.sqrt(own["var(residual)"] / 192)
    assert_quantile(np.abs(scores.transpose("chain", "draw").to_numpy()), 1.96, 0.95)
    matplotlib.use("agg")
    assert (arviz.plot_ppc if arviz.__version__ < "1" else arviz.plot_ppc_dist)(found) is not None


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_a_report_is_one_page_whose_labels_stay_text(tmp_path):
    spoiled().report(tmp_path / "fit.html")
    page = Page(tmp_path / "fit.html")
    assert "script" not in page.tags and f"Type[T.{HOSTILE}]" in page.text
    assert [source[:14] for source in page.sources] == ["data:image/png"] * 3
    assert all(
        text in page.text for text in (*spoiled().warnings, "R2(marginal)", methods_paragraph(spoiled()))
    )
    assert re.search(r"5140[\d.]+", page.text)  # The row, what was recorded, and what was fitted.


def test_the_methods_paragraph_is_true_of_the_fit():
    robust, plain = methods_paragraph(spoiled()), methods_paragraph(least_squares())
    assert all(each in robust for each in ("1 of the observations (2.8%)", "REML II", "c1 = 1.345", ERGO))
    assert f"{spoiled().summary()['ess'].min():,.0f}" in robust
    assert "screen" not in plain and "without any clipping" in plain


def test_a_stored_posterior_needs_its_model_for_checks_alone(tmp_path, capsys):
    spoiled().save(tmp_path / "fit.nc")
    loaded = rabc.load(tmp_path / "fit.nc")
    with pytest.raises(rabc.InputError, match="model="):
        loaded.residuals()
    assert loaded.residuals(model=spoiled().model).equals(spoiled().residuals())
    assert main(["show", str(tmp_path / "fit.nc"), "--report", str(tmp_path / "fit.html")]) == 0
    assert "They need the model" in Page(tmp_path / "fit.html").text
    assert main(["fit", "ergoStool.csv", ERGO, "--report", "ergoStool.csv"]) == 2
    assert "must end in .html" in capsys.readouterr().err


def test_a_model_that_keeps_its_file_can_be_pickled():
    model = rabc.from_formula("yi ~ (1 | trial)", case_file("bcg"), se="se")
    assert pickle.loads(pickle.dumps(model)).specification.source.table.column("ablat").numbers()[0] == 44
    assert pickle.loads(pickle.dumps(rabc.from_formula(ERGO, case_file("ergoStool")))).labels.n_obs == 36
