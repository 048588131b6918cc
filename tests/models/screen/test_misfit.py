"""A wrong model is named as such, and its ordinary rows are not set aside."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.base.warning_records import Kind, WarningRecord, warning_fields
from robabc_jax.models.designs.design import Covariate
from robabc_jax.models.screen import misfit

FORMULAS = ["y ~ x + arm + f", "y ~ x + arm + f + (1 | g)"]


def synthetic(response, seed=0, rows=240):
    rng, group = np.random.default_rng(seed), np.arange(rows) // 6
    x, e, u = rng.normal(size=rows), rng.normal(size=rows), 0.5 * rng.normal(size=rows)[group]
    data = {
        "x": x,
        "g": group,
        "arm": np.array(["a", "b"])[group % 2],
        "f": rng.choice(["u", "v", "w"], rows),
    }
    data["site"] = np.where(rng.random(rows) < 0.1, "B", "A")
    return data | {"y": response(e=e, u=u, rng=rng, **data)}


def blame(model):
    return [each for each in model.reporter.data_warnings if each.kind is Kind.WRONG_MODEL]


@pytest.mark.parametrize("formula", FORMULAS)
@pytest.mark.parametrize(
    ("response", "subject", "remedy"),
    [
        (lambda x, e, u, **_: np.exp(9 + 0.3 * x + 0.3 * u + 0.7 * e), "y", "log(y)"),
        (lambda x, rng, **_: x + rng.exponential(size=len(x)), "y", "skewed to the right"),
        (
            lambda x, e, arm, **_: x + e * np.where(arm == "b", 4, 1),
            "arm",
            "a variance for each level of arm",
        ),
        (lambda x, e, **_: x + e * np.exp(0.6 * x), "x", "a variance that changes with x"),
        (lambda x, e, **_: x + x**2 + e, "I(x^2)", "Add I(x^2)"),
        (lambda x, e, arm, f, **_: x + e + 7 * (arm == "b") * (f == "w"), "arm:f", "Add arm:f"),
    ],
    ids=["earnings", "skew", "arm", "growing", "curve", "cell"],
)
def test_the_cause_comes_first_with_its_column_and_remedy(formula, response, subject, remedy):
    reporter = rabc.from_formula(formula, synthetic(response)).reporter
    first = reporter.data_warnings[0]
    assert (first.kind, first.subject) == (Kind.WRONG_MODEL, subject) and remedy in first.text
    assert len(reporter.set_aside.rows) <= 1 and not reporter.set_aside.groups


def test_a_column_outside_the_model_is_named_and_changes_nothing():
    data = synthetic(lambda x, e, site, **_: x + e + 8 * (site == "B"))
    known, unknown = (rabc.from_formula(FORMULAS[0], each) for each in (data, data | {"site": data["arm"]}))
    assert [each.subject for each in blame(known)] == ["site"] and not blame(unknown)
    np.testing.assert_array_equal(known.problem.y, unknown.problem.y)


def test_a_missing_random_slope_is_named():
    data = synthetic(lambda x, e, g, rng, **_: e + 6 * x * (g % 5 == 0) * np.where(g % 2, 1, -1))
    assert [each.subject for each in blame(rabc.from_formula("y ~ x + (1 | g)", data))] == ["(x | g)"]


def test_unequal_variances_are_not_blamed_on_outliers_but_a_gross_error_still_is():
    data = rabc.read_table(Path(__file__).parents[2] / "cases/unequal_var.csv").to_pandas()
    reporter = rabc.from_formula("y ~ arm + (1 | id)", data).reporter
    assert [each.subject for each in reporter.data_warnings] == ["arm"]
    assert not reporter.set_aside.rows and not reporter.set_aside.groups
    data.loc[5, "y"] = 1000
    reporter = rabc.from_formula("y ~ arm + (1 | id)", data).reporter
    assert [each.subject for each in reporter.data_warnings] == ["arm", "row 5"]


def test_a_floor_is_no_set_of_outliers_but_a_code_for_missing_is():
    data = synthetic(lambda x, e, **_: np.maximum(1.2 + x + e, 0))
    reporter = rabc.from_formula("y ~ x", data).reporter
    assert reporter.scale_check.ties.end == "floor" and not reporter.set_aside.rows
    coded = rabc.from_formula("y ~ x", data | {"y": np.where(data["y"] > 0, data["y"], -999)}).reporter
    assert coded.scale_check.ties is None and set(np.flatnonzero(data["y"] == 0)) <= set(
        coded.set_aside.positions
    )


@pytest.mark.parametrize(
    ("response", "trials", "rate"),
    [
        (lambda x, e, u, **_: 6 + x + u + e, 100, 0.02),
        (lambda x, e, rng, **_: x + e + 7 * (rng.random(len(x)) < 0.1), 15, 0.02),
        (lambda x, e, rng, **_: x + e * np.where(rng.random(len(x)) < 0.1, 10, 1), 15, 0.02),
    ],
    ids=["clean", "one-sided", "wide"],
)
def test_a_right_model_is_seldom_blamed(response, trials, rate):
    models = (rabc.from_formula(FORMULAS[seed % 2], synthetic(response, seed, 120)) for seed in range(trials))
    assert sum(bool(blame(each)) for each in models) <= stats.binom.isf(1e-3, trials, rate)


def test_the_verdict_of_a_comparison_leads_with_the_cause(make_posterior, make_estimate):
    cause = WarningRecord(Kind.WRONG_MODEL, "arm", "The spread differs by arm.")
    robust = make_posterior(estimate=make_estimate(**warning_fields([cause])))
    verdict = rabc.Comparison(robust, make_posterior(method="classical")).verdict
    assert verdict.startswith(cause.text) and "Outliers" not in verdict


def test_terms_are_tried_even_if_every_row_is_more_likely_out_than_in():
    """Heavy tails can bring the mixture there, as on the wages of carData's SLID."""
    x, scores = np.random.default_rng(0).normal(size=(2, 200))
    every, ones = np.ones(200, bool), np.ones(200)
    residuals = misfit.RowScores(scores, every, every, x, None, 1.0, ones)
    assert misfit.find_misfit(residuals, np.column_stack([ones, x]), {"x": Covariate(x, None)}, {}) == []


def test_few_rows_of_real_data_with_far_covariates_are_set_aside():
    model = rabc.from_formula("weight ~ Treatment * sex + Lsize + (1 | Litter)", rabc.dataset("RatPupWeight"))
    assert dict(model.reporter.set_aside.shares)["rows"] < 0.06
