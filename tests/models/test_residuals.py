"""Correlated and known residuals, against nlme, metafor and closed forms, and under contamination."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import robabc_jax as rabc
from tests.support import CLASSICAL, LEVELS, assert_quantile, assert_same_posterior, case_file

REML = pd.read_csv(Path(__file__).parents[1] / "reference" / "residuals.csv", index_col=0)["estimate"]
OVARY, TRIAL, BCG, SLEEP = (rabc.dataset(name).dropna() for name in ("Ovary", "BtheB", "bcg", "sleepstudy"))
SERIES = pd.read_csv(case_file("serial"))
ZIGZAG = SERIES["level"][0] + (-1) ** SERIES["week"] * (SERIES["level"] - SERIES["level"].mean())
WAVE, SE = "follicles ~ sin(2*pi*Time) + cos(2*pi*Time) + (1 | Mare)", {"se": "se"}
CASES = {
    "uneven": (WAVE, OVARY, {"residual": "ar1(Time | Mare)"}),
    "gaps": ("level ~ week", SERIES[SERIES["week"] % 7 != 3], {"residual": "ar1(week)"}),
    "negative": ("level ~ week", SERIES.assign(level=ZIGZAG), {"residual": "ar1(week)"}),
    "sigma": ("Reaction ~ Days", SLEEP, {"residual": "ar1(Days | Subject)", "sigma": "~ Days"}),
    "visits": (
        "bdi ~ bdi.pre + treatment * factor(month)",
        TRIAL,
        {"residual": "unstructured(month | subject)"},
    ),
    "studies": ("yi ~ 1 + (1 | trial)", BCG, SE),
    "moderator": ("yi ~ ablat + (1 | trial)", BCG, SE),
    "nested": ("yi ~ 1 + (1 | band / trial)", BCG.assign(band=BCG["ablat"] // 15), SE),
}


def model_of(name, data=None, **options):
    formula, own, given = CASES[name]
    return rabc.from_formula(formula, own if data is None else data, **given | options)


@cache
def fitted(name):
    return rabc.sample(model_of(name), ess=2000)


@pytest.mark.slow_cases("sigma", "moderator", "nested")
@pytest.mark.parametrize("name", CASES)
def test_without_clipping_the_estimate_is_reml(name):
    theta, reml = rabc.estimate(model_of(name, **CLASSICAL)).theta, REML[name].to_numpy()
    np.testing.assert_allclose(theta[: len(reml)], reml, rtol=1e-4)


@pytest.mark.slow_cases("visits")
@pytest.mark.parametrize("name", ["uneven", "visits", "studies"])
def test_the_order_of_the_rows_changes_nothing(name):
    shuffled = rabc.estimate(model_of(name, CASES[name][1].sample(frac=1, random_state=0)))
    usual = rabc.estimate(model_of(name))
    np.testing.assert_allclose(shuffled.theta, usual.theta, rtol=1e-6)
    assert set(shuffled.guarded_rows) == set(usual.guarded_rows)


def test_a_meta_analysis_has_the_posterior_that_a_grid_gives():
    priors = {"prior_fixed": "Normal(0, 10)", "prior_variance": "HalfCauchy(1)"}
    equal = BCG.assign(se=0.3)  # Then the estimate is sufficient.
    draws = rabc.sample(model_of("studies", equal, **CLASSICAL | priors)).draws
    mean, between = np.linspace(-3, 2, 1001)[:, None], np.linspace(0.001, 8, 4000)
    weights = norm.pdf(mean, 0, 10) / (1 + between**2)
    for y in BCG["yi"]:
        weights *= norm.pdf(y, mean, np.sqrt(between + 0.09))
    for own, grid, axis in zip(draws.values(), (mean[:, 0], between), (1, 0), strict=True):
        below = (np.cumsum(weights.sum(axis)) - weights.sum(axis) / 2) / weights.sum()
        for level in LEVELS.values():
            assert_quantile(own, np.interp(level, below, grid), level)


@pytest.mark.slow
def test_with_complete_visits_the_exact_sampler_agrees_with_nuts():
    model = rabc.from_formula(
        "Reaction ~ factor(Days)",
        SLEEP[SLEEP["Days"] % 4 == 0],
        residual="unstructured(Days | Subject)",
        **CLASSICAL,
    )
    assert_same_posterior(rabc.sample(model).draws, rabc.sample(model, method="classical", ess=2000).draws)


@pytest.mark.slow
def test_with_many_visits_a_row_that_is_set_aside_counts_as_a_missed_visit():
    random, (subject, visit) = np.random.default_rng(0), np.indices((60, 7)).reshape(2, -1)
    data = pd.DataFrame(
        {"y": random.normal(size=60)[subject] + random.normal(size=420), "t": visit, "g": subject}
    )
    wrong, options = np.arange(420) % 50 == 3, {"residual": "unstructured(t | g)", "ess": 1000}
    posterior = rabc.fit("y ~ t", data.assign(y=data["y"] + 30 * wrong), **options)
    assert posterior.method == "screened" and "too many entries" in posterior.route["sampler"]
    aside = posterior.estimate.weights()["guarded"].to_numpy()
    assert aside[wrong].all() and aside[~wrong].mean() < 0.01
    assert_same_posterior(
        posterior.draws, rabc.fit("y ~ t", data[~aside], method="classical", **options).draws
    )


@pytest.mark.slow
def test_beside_singular_slopes_a_row_that_is_set_aside_leaves_a_gap_in_its_series():
    formula, options = "Reaction ~ Days + (Days | Subject)", {"residual": "ar1(Days | Subject)", "ess": 2000}
    priors = {"prior_fixed": "Normal(0, 1000)", "prior_variance": "HalfCauchy(500)"}
    spoiled = SLEEP.assign(Reaction=SLEEP["Reaction"] + 900 * SLEEP.index.isin([20, 34, 35, 179]))
    posterior = rabc.fit(formula, spoiled, **options, **priors)
    assert posterior.method == "screened" and "singular random slopes" in posterior.route["sampler"]
    aside = posterior.estimate.weights()["guarded"].to_numpy()
    assert aside[[20, 34, 35, 179]].all()
    rest = rabc.fit(formula, SLEEP[~aside], method="classical", **options, **priors)
    assert_same_posterior(posterior.draws, rest.draws)


def test_a_wandering_series_shows_no_trend_once_the_warning_is_followed():
    (warning,) = (each for each in rabc.estimate(rabc.from_formula("level ~ week", SERIES)).warnings)
    assert 'residual="ar1(week)"' in warning
    posterior = rabc.fit("level ~ week", SERIES, residual="ar1(week)", ess=1000)
    assert posterior.fbst("week") > 0.3  # nlme's p is 0.53.
    assert not posterior.warnings and "whose week differs by 1." in " ".join(str(posterior).split())


@pytest.mark.slow_cases("visits")
@pytest.mark.parametrize(("name", "shift"), [("uneven", 40), ("visits", 70)], ids=["uneven", "visits"])
def test_a_wrong_value_is_set_aside_without_its_neighbours(name, shift):
    (formula, data, _), wrong, clean = CASES[name], CASES[name][1].index[[7, 100, 201]], fitted(name)
    response = formula.split()[0]
    spoiled = data.assign(**{response: data[response] + shift * data.index.isin(wrong)})
    posterior = rabc.sample(model_of(name, spoiled), ess=2000)
    subjects = data["Mare" if name == "uneven" else "subject"]
    related = set(map(str, data.index[subjects.isin(subjects[wrong])])) - set(clean.estimate.guarded_rows)
    assert related & set(posterior.estimate.guarded_rows) == set(map(str, wrong))
    found, before = posterior.summary(), clean.summary()
    assert (np.abs(found["median"] - before["median"]) < before["sd"]).all()


def test_an_odd_study_is_named_and_marked_in_the_forest_plot():
    posterior = rabc.sample(
        model_of("studies", BCG.assign(yi=BCG["yi"] + 12 * (BCG["trial"] == 4))), ess=2000
    )
    assert posterior.estimate.guarded_groups == (("trial", "4"),)
    before = fitted("studies").summary().loc["Intercept"]
    assert abs(posterior.summary().loc["Intercept", "median"] - before["median"]) < before["sd"]
    assert "outl" in str(
        [text.get_text() for text in posterior.plot("forest").findobj(lambda a: hasattr(a, "get_text"))]
    )


def test_heterogeneity_is_reported_as_metafor_defines_it(tmp_path):
    posterior = fitted("studies")
    between, mean = posterior.draws["var(Intercept|trial)"], posterior.draws["Intercept"]
    typical = 0.3132431 * (1 / 0.9222139 - 1)  # From metafor's tau² and I².
    np.testing.assert_allclose(posterior.variances().draws["I2"], between / (between + typical), rtol=1e-4)
    found = posterior.to_dict()["heterogeneity"]
    new = np.random.default_rng(0).normal(mean, np.sqrt(between))
    for end, level in zip(found["prediction_interval"], (0.025, 0.975), strict=True):
        assert_quantile(new, end, level)
    posterior.save(tmp_path / "fit.nc")
    assert rabc.load(tmp_path / "fit.nc").to_dict()["heterogeneity"] == found


def test_standard_errors_can_be_computed_from_a_column():
    posterior = rabc.fit("effect ~ 1 + (1 | study)", case_file("meta"), se="1 / sqrt(w)", ess=2000)
    found = posterior.summary().loc["Intercept"]  # nlme has 0.224 (0.056, 0.392).
    assert abs(found["median"] - 0.224) < 0.5 * found["sd"]
    assert 1 < (found["q97.5"] - found["q2.5"]) / 0.336 < 1.25


def test_a_known_subject_is_predicted_from_its_other_rows():
    posterior, own = fitted("visits"), TRIAL[TRIAL["subject"] == 1]
    new = pd.concat([own.iloc[:1].assign(month=5), own.iloc[:1].assign(month=5, subject=-1)])
    found = posterior.predict(new, draws=4000)
    means = {name: each.mean() for name, each in posterior.draws.items()}
    names = ("var(residual|month=2)", "cov(month=2,month=3|residual)", "var(residual|month=3)")
    seen = np.array([means[name] for name in names])[[[0, 1], [1, 2]]]
    related = [means[f"cov(month={month},month=5|residual)"] for month in (2, 3)]
    residuals = own["bdi"] - posterior.predict(own, population=True)["mean"]
    shift = related @ np.linalg.solve(seen, residuals)
    assert found["mean"].iloc[0] - found["mean"].iloc[1] == pytest.approx(shift, rel=0.05)
    assert np.diff(found["upper"] - found["lower"]) > 0


def test_a_stored_fit_keeps_its_means_and_tests(tmp_path):
    posterior = fitted("visits")
    posterior.save(tmp_path / "fit.nc")
    loaded = rabc.load(tmp_path / "fit.nc")
    assert loaded.anova().equals(posterior.anova()) and len(posterior.anova()) == 4
    assert (
        loaded.means("treatment", by="month")
        .summary()
        .equals(posterior.means("treatment", by="month").summary())
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uneven", "visits", "studies"])
def test_comparisons_and_batches_work(name):
    (_, data, options), (response, right) = CASES[name], CASES[name][0].split("~")
    assert not rabc.compare(model_of(name)).outliers_matter
    fits = rabc.batch(f"~ {right}", data.assign(twin=data[response.strip()]), responses=["twin"], **options)
    assert_same_posterior(fits["twin"].draws, fitted(name).draws)


@pytest.mark.parametrize(
    ("formula", "data", "options", "message"),
    [
        (WAVE, pd.concat([OVARY, OVARY[:1]]), {"residual": "ar1(Time | Mare)"}, "the same Mare and Time"),
        (WAVE, OVARY, {"residual": "ar1(Time)"}, r"ar1\(Time \| subject\)"),
        (
            "follicles ~ 1",
            OVARY.assign(Time=OVARY["Time"].where(OVARY.index != 4)),
            {"residual": "ar1(Time | Mare)"},
            "'Time' is missing in row 4",
        ),
        ("follicles ~ ar1(Time + 0 | Mare)", OVARY, {}, r'residual="ar1\(time \| subject\)"'),
        (WAVE, OVARY, {"residual": "arma(Time | Mare)"}, "unstructured"),
        (WAVE, OVARY, {"residual": "unstructured(Time | Mare)"}, "up to 15 visits"),
        ("bdi ~ month + (1 | subject)", TRIAL, CASES["visits"][2], "random effects of 'subject'"),
        ("bdi ~ month", TRIAL, CASES["visits"][2] | {"sigma": "~ factor(month)"}, "cannot tell sigma"),
        ("Reaction ~ (1 | Days)", SLEEP, {"residual": "ar1(Days | Subject)"}, "'Days' changes within"),
        (
            "bdi ~ (1 | subject)",
            TRIAL[TRIAL["month"] < 4],
            {"residual": "ar1(month | subject)"},
            "cannot tell",
        ),
        (
            "follicles ~ 1",
            OVARY,
            {"family": "poisson", "residual": "ar1(Time | Mare)"},
            "residual",
        ),
        ("yi ~ 1", BCG, SE, r"\(1 \| study\)"),
        ("yi ~ (1 | trial)", BCG.assign(se=BCG["se"] * (BCG.index != 2)), SE, "positive; see row 2"),
        ("yi ~ (1 | trial)", BCG, SE | {"sigma": "~ ablat"}, "sigma has nothing left"),
        ("yi ~ (1 | trial)", BCG, SE | {"residual": "ar1(ablat)"}, "does not combine"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_cannot_be_fitted_is_refused_by_name(formula, data, options, message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.from_formula(formula, data, **options)


@pytest.mark.slow
def test_many_series_can_show_a_correlation_near_1():
    random, (subject, time) = np.random.default_rng(0), np.indices((200, 4)).reshape(2, -1)
    noise = random.multivariate_normal(np.zeros(4), 0.99 ** np.abs(time[:4] - time[:4, None]), 200)
    data = {"y": noise.ravel(), "t": time, "g": subject}
    found = rabc.estimate(rabc.from_formula("y ~ 1", data, residual="ar1(t | g)"))
    assert not found.on_boundary and abs(found.theta[1] - 0.99) < 4 * found.se[1] < 0.01


def test_a_bandwidth_is_refused_under_jeffreys_prior():
    with pytest.raises(rabc.InputError, match="prior_correlation=2"):
        rabc.sample(model_of("visits"), method="mcmc")


def test_rows_that_vary_beyond_their_standard_errors_get_a_warning():
    data = BCG.assign(half=BCG.index % 2, se=BCG["se"] ** 2)
    assert "and not variances" in " ".join(
        rabc.estimate(rabc.from_formula("yi ~ (1 | half)", data, **SE)).warnings
    )
