"""Marginal means, slopes, tests of terms and derived variances."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.formula.designs import build_design, compile_formula
from robabc_jax.models.families.gaussian import Gaussian
from tests.oracles import covariance_slopes
from tests.support import ANSWERS, CLASSICAL, STANDARD_ERRORS, case_file

DRAWS = 20_000
FACTORIAL = "y ~ drug * time + x + (1 | id)"
# From the terms of emmeans to those of the formula.
RENAMED = {
    "Days": "factor(Days)",
    "Treatment:Litter": "Treatment:factor(Litter)",
    "a:c:b": "b",
    "a:c:b:d": "b:d",
}


def normal_posterior(formula, data, tmp_path, **settings):
    """Saved and loaded: independent draws about the REML fit of a model with at most a random intercept."""
    design = build_design(formula, data, family=settings.get("family", "gaussian"))
    x, y, slopes = design.fixed, design.response, covariance_slopes(design)
    variances = np.ones(len(slopes))
    for _ in range(40):
        inverse = np.linalg.inv(np.tensordot(variances, slopes, 1))
        covariance = np.linalg.inv(x.T @ inverse @ x)
        projection = inverse - inverse @ x @ covariance @ x.T @ inverse
        variances *= np.einsum("i,kij,j", projection @ y, slopes, projection @ y) / (projection * slopes).sum(
            (1, 2)
        )
    labels = replace(design, family=Gaussian).labels
    names, kinds = labels.names, labels.kinds
    theta, sandwich = (
        np.append(covariance @ x.T @ inverse @ y, variances),
        np.pad(covariance, (0, len(slopes))),
    )
    draws = np.random.default_rng(0).multivariate_normal(theta, sandwich, (4, DRAWS // 4))
    arrays = dict.fromkeys(("sensitivity", "variability", "sandwich"), sandwich)
    rabc.Posterior(
        dict(zip(names, np.moveaxis(draws, -1, 0), strict=True)),
        kinds=dict(zip(names, kinds, strict=True)),
        estimate=rabc.Estimate(
            names=names, kinds=kinds, theta=theta, converged=True, on_boundary=False, **arrays
        ),
        formula=formula,
        terms=design.fixed_terms,
        settings=settings,
        _recipe=design.recipe,
    ).save(tmp_path / "fit.nc")
    return rabc.load(tmp_path / "fit.nc")


@pytest.mark.parametrize("case", ANSWERS["answers"], ids=lambda case: case["formula"])
def test_means_slopes_and_pairs_of_a_loaded_posterior_are_those_of_emmeans(case, tmp_path):
    posterior = normal_posterior(case["formula"], case_file(case["data"]), tmp_path)
    for question in case["questions"]:
        arguments = question["arguments"]
        found = (posterior.slopes if "covariate" in arguments else posterior.means)(**arguments)
        values, errors, pairs = (np.array(question[key], float).ravel() for key in ("values", "se", "pairs"))
        table = found.summary()
        np.testing.assert_allclose(table["estimate"], values, rtol=1e-4)
        np.testing.assert_allclose(table["se"], errors, rtol=1e-4)
        np.testing.assert_array_equal(table["estimable"], ~np.isnan(values))
        assert np.nanmax(np.abs(table["median"] - values) / errors) < STANDARD_ERRORS * 1.25 / DRAWS**0.5
        np.testing.assert_allclose(found.pairs().summary()["estimate"], pairs, rtol=1e-4)


@pytest.mark.parametrize(
    "case", [ANSWERS["answers"][i] for i in (0, 1, 5, 6, 7, 8)], ids=lambda case: case["formula"]
)
def test_anova_tests_the_hypotheses_of_type_three(case, tmp_path):
    from robabc_jax.formula.grid import Grid
    from robabc_jax.formula.marginals import Marginals

    posterior = normal_posterior(case["formula"], case_file(case["data"]), tmp_path)
    table, (_, _, beta, covariance) = posterior.anova(), posterior._coefficients
    weights = {
        term: own for term, own, _ in Marginals(posterior._encoder).hypotheses(Grid.of(posterior._encoder))
    }
    for term, df, ratio in zip(*map(np.atleast_1d, case["tests"].values()), strict=True):
        if term != "(confounded)":
            own = weights[name := RENAMED.get(term, term)]
            assert own @ beta @ np.linalg.solve(own @ covariance @ own.T, own @ beta) / df == pytest.approx(
                ratio, abs=2e-3
            )
            assert table.loc[name, "df"] == df
            assert table.loc[name, "fbst"] == pytest.approx(stats.chi2.sf(ratio * df, df), abs=0.03)


def test_a_term_that_needs_an_empty_cell_has_no_test_and_says_so(tmp_path):
    posterior = normal_posterior("y ~ drug * time + (1 | id)", case_file("empty_cell"), tmp_path)
    with pytest.warns(rabc.RobustABCWarning) as caught:
        assert np.isnan(posterior.anova().loc["drug", "fbst"])
    assert "drug is not wholly estimable: it has no test" in str(caught[0].message)
    means = posterior.means("time")
    assert "not estimable" in str(means) and means.warnings[-1].startswith("Not estimable: time=t1.")
    with pytest.raises(rabc.InputError, match="time=t1 is not estimable"):
        means.hdi("t1")
    assert posterior.means("drug", at={"time": ["t2", "t3"]}).summary()["estimable"].all()


def test_a_difference_can_be_estimable_where_its_means_are_not(tmp_path):
    data = pd.read_csv(case_file("empty_cell")).assign(side=lambda d: np.where(d["x"] > 0, "l", "r"))
    posterior = normal_posterior("y ~ drug * time + side", data, tmp_path)
    assert not posterior.means("side").summary()["estimable"].any()
    np.testing.assert_allclose(posterior.means("side").pairs().draws["l - r"], -posterior.draws["side[T.r]"])


def test_a_nested_term_stands_for_its_margin_too(tmp_path):
    table = normal_posterior("y ~ drug / time + drug:x", case_file("factorial"), tmp_path).anova()
    assert table["df"].to_dict() == {"drug": 1, "drug:time": 4, "drug:x": 2}


def test_nested_levels_are_shown_and_paired_within_their_outer_ones(tmp_path):
    data = pd.read_csv(case_file("nested"))
    posterior, cells = normal_posterior("y ~ a / b", data, tmp_path), data.groupby(["a", "b"])["y"].mean()
    means = posterior.means("b")
    assert list(means.draws) == [f"a={a}, b={b}" for a, b in cells.index] and "b is nested in a" in str(means)
    np.testing.assert_allclose(means.summary()["estimate"], cells)
    lines = posterior.means("b", by="a").plot().axes[0].lines
    assert [np.isfinite(line.get_ydata()).sum() for line in lines] == cells.groupby("a").size().tolist()
    with pytest.raises(rabc.InputError, match="'b' is nested in 'a'"):
        posterior.means("a", by="b")
    with pytest.raises(rabc.InputError, match="do not occur"):
        posterior.means(at={"a": "a1", "b": cells.index[-1][1]})


@pytest.mark.parametrize("right", ["a / b", "a + b", "a * b", "I(a == 'a1') + b", "one + b", "a / again"])
def test_nesting_is_found_however_it_is_written(right, tmp_path):
    data = pd.read_csv(case_file("nested")).assign(one=lambda d: 1 * (d["a"] == "a1"))
    data["again"] = data.groupby("a")["b"].rank(method="dense").astype(int).astype(str)
    posterior = normal_posterior(f"y ~ {right}", data, tmp_path)
    expected = data.groupby(["a", "b"])["y"].mean().groupby("a").mean().mean()
    assert posterior.means().summary()["estimate"].item() == pytest.approx(expected)
    assert posterior.anova()["df"].tolist() == [1, data["b"].nunique() - 2]


def test_nesting_does_not_hide_an_empty_cell_of_the_outer_factors(tmp_path):
    data = pd.read_csv(case_file("nested")).query("a != 'a1' or c != 'c1'")
    posterior = normal_posterior("y ~ a * c + b", data, tmp_path)
    assert posterior.means("a").summary()["estimable"].tolist() == [False, True]
    assert posterior.means("b").summary()["estimable"].all()


@pytest.mark.parametrize(
    ("cut", "made"),
    [
        ("factor(x > 0.5)", "x > 0.5"),
        ("ifelse(x > w, 'more', 'less')", "x > w"),
        ("(I(x > 0) + I(x > 0.5))", "1 * (x > 0) + 1 * (x > 0.5)"),
    ],
)
def test_a_factor_cut_from_covariates_is_averaged_over_its_levels(cut, made, tmp_path):
    data = pd.read_csv(case_file("factorial")).assign(w=lambda d: np.cos(d.index))
    posterior = normal_posterior(f"y ~ drug * {cut}", data, tmp_path)
    cells = data.groupby(["drug", data.eval(made, engine="python")])["y"].mean().unstack()
    np.testing.assert_allclose(posterior.means("drug").summary()["estimate"], cells.mean(axis=1))
    assert sorted(posterior.means("x").summary()["estimate"]) == pytest.approx(sorted(cells.mean()))
    np.testing.assert_allclose(posterior.means("drug", at={"x": 9}).summary()["estimate"], cells.iloc[:, -1])
    assert posterior.anova().loc["drug", "fbst"] == pytest.approx(posterior.means("drug").pairs().fbst())


def test_a_cut_follows_a_covariate_that_is_also_a_number(tmp_path):
    posterior = normal_posterior("y ~ x + I(x > -1)", case_file("factorial"), tmp_path)
    mean, (first, slope, step, _) = pd.read_csv(case_file("factorial"))["x"].mean(), posterior.estimate.theta
    assert posterior.means().summary()["estimate"].item() == pytest.approx(first + slope * mean + step)


@pytest.mark.parametrize("dose", [1e-9, 0.001, 0.005, 1000])
def test_a_slope_is_exact_on_any_scale_and_leaves_out_the_offset(dose, tmp_path):
    doses = np.logspace(-6, 3, 40)
    data = {"dose": doses, "y": 3 * np.log(doses) + np.sin(np.arange(40))}
    posterior = normal_posterior("y ~ log(dose) + offset(log(dose))", data, tmp_path)
    slopes = posterior.slopes("dose", at={"dose": dose})
    np.testing.assert_allclose(slopes.draws["overall"], posterior.draws["log(dose)"] / dose, rtol=1e-12)
    assert "leaves out offset(log(dose))" in str(slopes)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        *((each, "no slope at x = 0") for each in ("abs(x)", "pmax(x, 0)", "x + I(x > 0)", "floor(x)")),
        *((each, "no slope at x = 0") for each in ("I(x * (x > 0))", "bs(x, knots = 0, degree = 1)")),
        ("drug + offset(x)", r"only in offset\(x\)"),
        ("sqrt(abs(x))", "no slope at x = 0"),
    ],
)
def test_a_slope_that_does_not_exist_is_refused(right, message, tmp_path):
    with pytest.raises(rabc.InputError, match=message):
        normal_posterior(f"y ~ {right}", case_file("factorial"), tmp_path).slopes("x", at={"x": 0})


@pytest.mark.parametrize(
    "cells",
    [
        [("A",), ("A - B",), ("B - C",), ("C",)],
        [("p", "q r"), ("p", "r"), ("p q", "q r"), ("p q", "r")],
        [("p", "q, r"), ("p", "r"), ("p, q", "q, r"), ("p, q", "r")],
        [("p", "q, v=r"), ("p", "r"), ("p, v=q", "q, v=r"), ("p, v=q", "r")],
    ],
)
def test_labels_that_would_collide_keep_their_quantities_apart(cells, tmp_path):
    names = ["u", "v"][: len(cells[0])]
    data = pd.DataFrame(cells * 2, columns=names).assign(y=[0, 2, 6, 14, 2, 4, 8, 16])
    means = normal_posterior(f"y ~ {' * '.join(names)}", data, tmp_path).means(names)
    assert means.summary()["estimate"].tolist() == pytest.approx([1, 3, 7, 15])
    assert means.pairs().summary()["estimate"].tolist() == pytest.approx([-2, -6, -14, -4, -12, -8])
    with pytest.raises(rabc.InputError, match="no parameter"):
        means.hdi("p, q, r")


def test_groups_and_variances_whose_labels_would_collide_stay_apart():
    data = {"u": ["p", "p:q", "p", "p,v=q"] * 3, "v": ["q:r", "r", "q,v=r", "r"] * 3, "y": np.arange(12) ** 2}
    design = build_design("y ~ (1 | u:v)", data, sigma="~ u:v")
    assert len(set(design.random[0].levels)) == len(set(design.sigma.levels)) == 4


def test_a_trend_in_dates_is_held_at_a_date_and_has_a_slope_per_day(tmp_path):
    posterior = normal_posterior("sales ~ as.numeric(date)", case_file("dates"), tmp_path)
    line = (7.080708927e-03, -1.220514367e02)  # lm, in R
    assert posterior.slopes("date").summary()["estimate"].item() == pytest.approx(line[0])
    overall = posterior.means()
    assert overall.summary()["estimate"].item() == pytest.approx(
        pd.read_csv(case_file("dates"))["sales"].mean()
    )
    assert "At date = 202" in str(overall)
    table = posterior.means("date", at={"date": ["2022-01-01", pd.Timestamp("2022-02-01")]}).summary()
    assert table.loc["date=2022-02-01", "estimate"] == pytest.approx(np.polyval(line, 19024))
    with pytest.raises(rabc.InputError, match="it takes dates"):
        posterior.means(at={"date": 2022})


def test_simultaneous_intervals_are_tukeys(tmp_path):
    posterior = normal_posterior("effort ~ Type + (1 | Subject)", case_file("ergoStool"), tmp_path)
    table = posterior.means("Type").pairs().summary()
    assert list(table.index[:4]) == ["T1 - T2", "T1 - T3", "T1 - T4", "T2 - T3"]
    widths = (table["simultaneous_upper"] - table["simultaneous_lower"]) / 2 / table["se"]
    np.testing.assert_allclose(widths, stats.studentized_range.ppf(0.95, 4, 1e5) / 2**0.5, rtol=0.03)


@pytest.mark.parametrize(
    ("left", "family", "inverse", "ratio"),
    [
        ("log10(effort)", "gaussian", lambda x: 10**x, lambda x: 10**x),
        ("log(effort + 2)", "gaussian", lambda x: np.exp(x) - 2, None),
        ("sqrt(effort)", "gaussian", np.square, None),
        ("effort", "poisson", np.exp, np.exp),
        ("effort / 20", "binomial", lambda x: 1 / (1 + np.exp(-x)), np.exp),
    ],
)
def test_the_scale_of_the_response(left, family, inverse, ratio, tmp_path):
    posterior = normal_posterior(f"{left} ~ Type", case_file("ergoStool"), tmp_path, family=family)
    link, means = posterior.means("Type"), posterior.means("Type", scale="response")
    a, b = link.draws["Type=T1"], link.draws["Type=T4"]
    np.testing.assert_allclose(means.draws["Type=T1"], inverse(a))
    if ratio is None:
        np.testing.assert_allclose(means.pairs().draws["T1 - T4"], inverse(a) - inverse(b), atol=1e-12)
    else:
        np.testing.assert_allclose(means.pairs().draws["T1 / T4"], ratio(a - b))
        assert means.pairs().fbst("T1 / T4") == pytest.approx(link.pairs().fbst("T1 - T4"), abs=1e-3)


def test_an_offset_is_held_like_a_covariate(tmp_path):
    posterior = normal_posterior("y ~ drug + offset(x)", case_file("factorial"), tmp_path)
    np.testing.assert_allclose(
        posterior.means("drug", at={"x": 2}).draws["drug=a"], posterior.draws["Intercept"] + 2
    )


def test_the_figure_has_a_line_for_each_level_of_by(tmp_path):
    means = normal_posterior(FACTORIAL, case_file("factorial"), tmp_path).means("time", by="drug")
    (panel,) = means.plot().axes
    assert [line.get_label() for line in panel.lines] == ["drug = a", "drug = b"]
    np.testing.assert_allclose(
        np.concatenate([line.get_ydata() for line in panel.lines]), means.summary()["median"]
    )
    assert len(panel.collections) == 2 and len(means.pairs().plot().axes[0].lines) == 3


def test_a_numeric_by_goes_on_the_x_axis(tmp_path):
    posterior = normal_posterior("y ~ drug * x", case_file("factorial"), tmp_path)
    means = posterior.means("drug", by="x", at={"x": [0, 1, 4]})
    (panel,) = means.plot().axes
    assert panel.get_xlabel() == "x" and [line.get_label() for line in panel.lines] == [
        "drug = a",
        "drug = b",
    ]
    np.testing.assert_allclose(panel.lines[1].get_xdata(), [0, 1, 4], atol=0.05)
    np.testing.assert_allclose(panel.lines[1].get_ydata(), means.summary()["median"].iloc[1::2])
    assert means.pairs().plot().axes[0].get_ylabel() == "difference in y: a - b"


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: p.means("durg"), "Did you mean 'drug'"),
        (lambda p: p.means("id"), "It is a group"),
        (lambda p: p.means("x"), "'x' is numeric"),
        (lambda p: p.means("drug", by="drug"), "both compared and in by"),
        (lambda p: p.means("drug", at={"time": "t9"}), "its levels are 't1'"),
        (lambda p: p.means("drug", at={"x": "low"}), "finite numbers"),
        (lambda p: p.means("drug", at=3), "by column"),
        (lambda p: p.means("drug", scale="log"), "one of link, response"),
        (lambda p: p.means().pairs(), "two levels"),
        (lambda p: p.slopes("drug"), "has no slope"),
        (lambda p: p.predict({"drug": ["a"], "time": ["t1"], "x": [0]}), "pass model="),
    ],
)
def test_a_question_that_cannot_be_answered_says_why(ask, message, tmp_path):
    with pytest.raises(rabc.InputError, match=message):
        ask(normal_posterior(FACTORIAL, case_file("factorial"), tmp_path))


@pytest.mark.parametrize("case", ANSWERS["bases"]["calls"], ids=lambda case: case["call"])
def test_bases_are_those_of_r_on_old_and_new_rows(case):
    x, new = ANSWERS["bases"]["x"], ANSWERS["bases"]["new"]
    design, encoder = compile_formula(f"y ~ 0 + {case['call']}", {"x": x, "y": np.sin(x)})
    np.testing.assert_allclose(np.vstack([design.fixed, encoder({"x": new}).fixed]), case["rows"], atol=1e-7)


@pytest.fixture(scope="module")
def factorial():
    return rabc.fit(FACTORIAL, case_file("factorial"), **CLASSICAL)


def test_a_fit_has_the_means_of_emmeans(factorial):
    question, table = ANSWERS["answers"][0]["questions"][1], factorial.means("drug", by="time").summary()
    np.testing.assert_allclose(table["estimate"], question["values"], rtol=1e-6)
    assert (
        np.abs(table["mean"] - question["values"]) < STANDARD_ERRORS * table["sd"] / table["ess"] ** 0.5
    ).all()


def test_anova_does_not_depend_on_the_reference_levels(factorial):
    formula = 'y ~ relevel(drug, "b") * relevel(time, "t3") + x + (1 | id)'
    first, second = factorial.anova(), rabc.fit(formula, case_file("factorial"), **CLASSICAL).anova()
    assert first.loc["drug", "fbst"] < 0.001 and 0.01 < first.loc["x", "fbst"] < 0.1
    np.testing.assert_allclose(first, second, atol=STANDARD_ERRORS * np.sqrt(2 * 0.05 / 4000))


def test_the_test_of_a_term_inside_an_interaction_says_what_it_tests(factorial, recwarn):
    at_reference = factorial.fbst("drug[T.b]")
    assert factorial.fbst("x") < 1 and factorial.summary().size
    assert not [each for each in recwarn if issubclass(each.category, rabc.RobustABCWarning)]
    with pytest.warns(rabc.RobustABCWarning, match="only at the reference level, or at 0, of time"):
        assert factorial.fbst("drug") == at_reference > 0.1


def test_the_population_has_no_random_effects(factorial, tmp_path):
    factorial.save(tmp_path / "fit.nc")
    rows = pd.read_csv(case_file("factorial")).head(3)
    found = rabc.load(tmp_path / "fit.nc").predict(rows, population=True, draws=10**6)
    expected = factorial.means("time", at={"drug": "a", "x": rows["x"][1]}).summary().loc["time=t2"]
    assert list(found.iloc[1, :3]) == pytest.approx(list(expected[["mean", "q2.5", "q97.5"]]))
    assert list(factorial.predict(population=True, draws=10**6)["mean"][:3]) == pytest.approx(
        list(found["mean"])
    )


def test_sds_correlations_and_intraclass_correlations():
    values = {
        "var(Intercept|g)": 4,
        "var(x|g)": 9,
        "cov(Intercept,x|g)": -3,
        "var(Intercept|h)": 1,
        "var(residual|a=b)": 5,
    }
    kinds = {name: "variance" if name[0] == "v" else "covariance" for name in values}
    found = rabc.Posterior(
        {name: np.full((2, 9), value) for name, value in values.items()}, kinds=kinds
    ).variances()
    assert {name: draws[0, 0] for name, draws in found.draws.items()} == pytest.approx(
        values
        | {"sd(Intercept|g)": 2, "sd(x|g)": 3, "sd(Intercept|h)": 1, "sd(residual|a=b)": 5**0.5}
        | {"cor(Intercept,x|g)": -0.5, "icc(g|a=b)": 0.4, "icc(h|a=b)": 0.1}
    )
