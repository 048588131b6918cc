"""Censored, ordinal, zero-inflated, gamma and beta responses, against R's fits and under contamination."""

import re
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import robabc_jax as rabc
from robabc_jax.formula.designs import build_design
from tests.support import case_file

DATA = pd.read_csv(case_file("responses"))
CLASSICAL = pd.read_csv(Path(__file__).parents[1] / "reference" / "responses.csv", index_col=0)
# The left side, the options, and a gross error.
KINDS = {
    "censored": ("censored({})", {}, "25"),
    "ordinal": ("{}", {"family": "ordinal"}, None),
    "zero_inflated": ("{}", {"family": "poisson", "zero": "~ z"}, 900),
    "hurdle": ("{}", {"family": "gamma", "zero": "~ z"}, 900),
    "gamma": ("{}", {"family": "gamma"}, 900),
    "beta": ("{}", {"family": "beta"}, 0.9999),
    "beta_binomial": ("{} / 20", {"family": "beta_binomial"}, 20),
}
RESPONSES = [*KINDS, *(f"{kind}_g" for kind in KINDS)]
SLOW = [
    name for name in RESPONSES if name not in ("censored_g", "ordinal", "hurdle", "beta_binomial", "gamma")
]
WRONG = np.arange(5, 192, 33)


def model_of(name, data=DATA, **options):
    left, own, _ = KINDS[name.removesuffix("_g")]
    formula = f"{left.format(name)} ~ x + z{' + (1 | g)' * name.endswith('_g')}"
    return rabc.from_formula(formula, data, **own | options)


@cache
def fitted(name):
    return rabc.sample(model_of(name), ess=2000)


def spoiled(name):
    """Six of the 192 rows. An ordinal scale is read the wrong way round; an extra zero stays."""
    value, y = KINDS[name.removesuffix("_g")][2], DATA[name]
    wrong = DATA.index.isin(WRONG) & ((y != 0) | ("zero" not in KINDS[name.removesuffix("_g")][1]))
    return DATA.assign(**{name: y.where(~wrong, 5 - y if value is None else value)}), np.flatnonzero(wrong)


@pytest.mark.slow_cases(*SLOW)
@pytest.mark.parametrize("name", RESPONSES)
def test_clean_data_give_the_classical_answer(name):
    posterior, (estimates, errors) = fitted(name), CLASSICAL.loc[name].to_numpy().T
    table = posterior.summary().iloc[: len(estimates)]
    assert (np.abs(table["median"] - estimates) < 0.5 * table["sd"]).all()
    assert (table["q97.5"] - table["q2.5"]).between(0.9 * 3.92 * errors, 1.25 * 3.92 * errors).all()
    assert not posterior.warnings
    assert (posterior.method == "exact") == (name.removesuffix("_g") in ("gamma", "beta"))


@pytest.mark.slow_cases(*SLOW)
@pytest.mark.parametrize("name", RESPONSES)
def test_gross_errors_are_set_aside_and_move_no_coefficient_by_an_sd(name):
    (data, wrong), size = spoiled(name), len(CLASSICAL.loc[name])
    posterior = rabc.sample(model_of(name, data), ess=2000)
    clean, found = (each.summary().iloc[:size] for each in (fitted(name), posterior))
    assert (np.abs(found["median"] - clean["median"]) < clean["sd"]).all()
    if not name.startswith("ordinal"):
        assert set(map(str, wrong)) <= set(posterior.estimate.guarded_rows)


@pytest.mark.parametrize("name", ["censored_g", "hurdle"])
def test_a_censored_value_or_an_extra_zero_is_never_an_outlier(name):
    data, far = DATA.copy(), DATA["x"].nlargest(3).index
    data.loc[far, name] = "<-3" if name == "censored_g" else 0
    found = rabc.estimate(model_of(name, data))
    assert not found.guarded_rows and not found.weights()["outlier"].iloc[far].any()


def test_the_censored_fit_follows_the_units_and_the_side_of_the_response():
    cells = DATA["censored_g"]
    values, side = cells.str.lstrip("<").astype(float), np.where(cells.str[0] == "<", "right", "none")
    data = DATA.assign(y=1e7 - 1e4 * values, side=side)
    other = rabc.estimate(rabc.from_formula("censored(y, side) ~ x + z + (1 | g)", data))
    found = fitted("censored_g").estimate
    moved = (other.theta - [1e7, 0, 0, 0, 0]) / [-1e4, -1e4, -1e4, 1e8, 1e8]
    # The estimate is matched on 2,048 samples, whose noise changes sign with the response.
    assert (np.abs(moved - found.theta) < 4 * (2 / 2048) ** 0.5 * found.se).all()


def test_a_censored_response_is_predicted_as_it_would_have_been_measured():
    posterior = fitted("censored_g")
    table, medians = (
        posterior.predict({"x": [-3.0], "z": [1]}, population=True),
        posterior.summary()["median"],
    )
    assert table["mean"][0] == pytest.approx(medians.iloc[:3] @ [1, -3, 1], abs=0.05)
    seen = posterior.predict()["mean"][~DATA["censored_g"].str.startswith("<")]
    assert np.corrcoef(seen, DATA["censored_g"][seen.index].astype(float))[0, 1] > 0.5
    assert posterior.means("z").to_dict()["scale"] == "censored_g"


def test_ordinal_means_and_predictions_are_those_of_the_cumulative_logit(tmp_path):
    fitted("ordinal").save(tmp_path / "fit.nc")
    posterior = rabc.load(tmp_path / "fit.nc")
    draws, cuts = posterior.draws, np.stack([posterior.draws[f"threshold({k}|{k + 1})"] for k in (1, 2, 3)])
    assert (
        list(posterior.kinds.values()) == ["fixed"] * 2 + ["threshold"] * 3
        and (np.diff(cuts, axis=0) > 0).all()
    )
    latent = 0.5 * draws["x"] + draws["z"]
    chances = np.diff(expit(cuts - latent), axis=0, prepend=0, append=1)
    np.testing.assert_allclose(posterior.means("z", at={"x": 0.5}).draws["z=1"], latent - cuts.mean(0))
    means = posterior.means("z", at={"x": 0.5}, scale="response")
    np.testing.assert_allclose([means.draws[f"z=1, ordinal={k}"] for k in (1, 2, 3, 4)], chances)
    table = means.summary()
    assert (np.abs(table["estimate"] - table["median"]) < 0.5 * table["sd"]).all()
    np.testing.assert_allclose(table["se"], table["sd"], rtol=0.15)
    assert sum(means.pairs().summary()["mean"]) == pytest.approx(0, abs=1e-12)
    row = posterior.predict({"x": [0.5], "z": [1]}, draws=latent.size).iloc[0]
    np.testing.assert_allclose(row[[f"P({k})" for k in (1, 2, 3, 4)]], chances.mean((1, 2)))
    assert row["mean"] == pytest.approx(chances.mean((1, 2)) @ [1, 2, 3, 4]) and (
        row["lower"],
        row["upper"],
    ) == (1, 4)
    assert list(posterior.anova().index) == ["x", "z"]


def test_means_on_the_scale_of_the_response_include_the_extra_zeros(tmp_path):
    fitted("hurdle").save(tmp_path / "fit.nc")
    posterior = rabc.load(tmp_path / "fit.nc")
    draws = posterior.draws
    expected = [
        np.exp(draws["Intercept"] + z * draws["z"]) * expit(-draws["zero(Intercept)"] - z * draws["zero(z)"])
        for z in (0, 1)
    ]
    means = posterior.means("z", at={"x": 0}, scale="response")
    np.testing.assert_allclose(list(means.draws.values()), expected)
    np.testing.assert_allclose(means.pairs().draws["0 / 1"], expected[0] / expected[1])
    np.testing.assert_allclose(posterior.means("z", at={"x": 0}).draws["z=0"], draws["Intercept"])
    predicted = posterior.predict({"x": [0, 0], "z": [0, 1]}, draws=expected[0].size)
    np.testing.assert_allclose(predicted["mean"], np.mean(expected, (1, 2)))
    assert not predicted["lower"].any() and posterior.kinds["zero(z)"] == "zero"
    assert posterior.anova().loc["zero(z)", "fbst"] == pytest.approx(posterior.fbst("zero(z)"))


@pytest.mark.slow_cases("ordinal_g", "hurdle", "beta_g")
@pytest.mark.parametrize("name", ["gamma", "censored_g", "ordinal_g", "hurdle", "beta_g"])
def test_on_clean_data_nuts_on_the_likelihood_finds_the_same_posterior(name):
    classical, robust = rabc.sample(model_of(name), method="classical").summary(), fitted(name).summary()
    assert (np.abs(classical["median"] - robust["median"]) < 0.6 * robust["sd"]).all()
    assert (
        (robust["q97.5"] - robust["q2.5"]).div(classical["q97.5"] - classical["q2.5"]).between(0.8, 1.3).all()
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["censored", "ordinal", "hurdle"])
def test_a_batch_fits_each_response_as_a_single_fit_does(name, tmp_path):
    left, options, _ = KINDS[name]
    fits = rabc.batch(f"{left.format('y')} ~ x + z", DATA, responses=f"{name}*", out=tmp_path, **options)
    assert set(fits.statuses.values()) == {"ok"} and len(fits.test("x")) == 2
    single, found = fitted(name).summary(), rabc.Batch.load(tmp_path)[name].summary()
    assert (np.abs(found["median"] - single["median"]) < 0.25 * single["sd"]).all()


@pytest.mark.slow
def test_the_remedy_for_extra_zeros_gives_the_effect_on_the_mean():
    data = case_file("extra_zeros")
    advice = " ".join(rabc.estimate(rabc.from_formula("larvae ~ plot_type", data, family="poisson")).warnings)
    assert 'zero="~ plot_type"' in advice
    posterior = rabc.fit("larvae ~ plot_type", data, family="poisson", zero="~ plot_type")
    (ratios,) = posterior.means("plot_type", scale="response").pairs().draws.values()
    # Quasi-Poisson gives −0.33, with a standard error of 0.09.
    assert abs(np.median(-np.log(ratios)) + 0.33) < 0.045
    assert not posterior.estimate.weights()["guarded"][pd.read_csv(data)["larvae"].to_numpy() == 0].any()


@pytest.mark.slow
def test_the_remedy_for_overdispersed_proportions_gives_the_effect_and_a_small_variance():
    formula, data = "grown / sown ~ soil + (1 | bench)", case_file("failed_trays")
    assert 'family="beta_binomial"' in " ".join(
        rabc.estimate(rabc.from_formula(formula, data, family="binomial")).warnings
    )
    table = rabc.fit(formula, data, family="beta_binomial").summary()
    assert abs(table["median"].iloc[1] + 1.37) < 0.5 * table["sd"].iloc[1]
    assert table.loc["var(Intercept|bench)", "q2.5"] < 0.09 < table.loc["var(Intercept|bench)", "q97.5"]


def warnings_of(formula, y):
    return " ".join(rabc.estimate(rabc.from_formula(formula, DATA.assign(y=y))).warnings)


@pytest.mark.parametrize("left", ["y", "log(y)"])
def test_the_remedy_for_a_floor_can_be_pasted(left):
    y = np.maximum(np.exp(DATA["gamma"].map(np.log) / 4), 1.5)
    remedy = re.search(r"write (censored\(.*\))\.", warnings_of(f"{left} ~ x + z", y))[1]
    design = build_design(f"{remedy} ~ x + z", DATA.assign(y=y))
    np.testing.assert_array_equal(design.censoring, -1.0 * (y == 1.5))


@pytest.mark.parametrize(
    ("y", "remedy"),
    [
        (DATA["gamma"] ** 2, 'family="gamma"'),
        (DATA["hurdle"], 'family="gamma" with zero="~ 1"'),
        (DATA["ordinal"].clip(2, 3), 'family="ordinal"'),
    ],
    ids=["skew", "zeros", "steps"],
)
def test_a_gaussian_fit_names_the_family_that_the_data_need(y, remedy):
    assert remedy in warnings_of("y ~ x + z", y)
