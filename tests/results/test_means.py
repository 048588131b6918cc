"""Marginal means, slopes, tests of terms and derived variances."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.formula.designs import build_design, compile_formula
from robabc_jax.models.linear.names import parameter_names
from tests.oracles import covariance_slopes
from tests.support import ANSWERS, CLASSICAL, STANDARD_ERRORS, case_file

DRAWS = 20_000
FACTORIAL = "y ~ drug * time + x + (1 | id)"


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
    names, kinds = parameter_names(design)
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
    "case", [ANSWERS["answers"][i] for i in (0, 1, 5, 6)], ids=lambda case: case["formula"]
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
            own, name = weights[name := "factor(Days)" if term == "Days" else term], name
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
