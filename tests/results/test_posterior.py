import json
import subprocess
import sys

import arviz as az
import numpy as np
import pytest
from scipy import stats

from robabc_jax.base.errors import InputError
from robabc_jax.base.warning_records import Kind, WarningRecord, warning_fields
from robabc_jax.results.posterior import Posterior

COLUMNS = ["estimate", "se", "median", "mean", "sd", "q2.5", "q97.5", "ess", "r_hat", "fbst"]


def strict(result):
    return json.loads(json.dumps(result.to_dict(), allow_nan=False))


def test_the_summary_recovers_a_known_normal(posterior):
    summary = posterior.summary()
    assert list(summary) == COLUMNS
    row = summary.loc["Type[T.T3]"]
    assert (row["estimate"], row["se"]) == (0.6, 0.5)
    # The outer quantiles have the largest Monte Carlo error, 2.7 sd / √4000.
    expected = [0.6, 0.6, 0.5, 0.6 - 0.98, 0.6 + 0.98]
    np.testing.assert_allclose(row[COLUMNS[2:7]], expected, atol=4 * 2.7 * 0.5 / np.sqrt(4000))
    assert row["fbst"] == posterior.fbst("Type[T.T3]")


def test_the_json_has_the_promised_keys_and_tests_only_fixed_effects(posterior):
    whole = strict(posterior)
    assert {"n_obs", "warnings", "method", "bandwidth", "iterations", "seconds"} <= set(whole)
    first, *_, last = whole["parameters"]
    assert list(first) == ["name", "kind", *COLUMNS]
    assert (last["name"], last["kind"], "fbst" in last) == ("var(residual)", "variance", False)
    assert whole["guarded_groups"] == [{"group": "Subject", "level": "Zoë"}]


def test_stuck_chains_and_missing_estimates_are_null_in_json(make_posterior):
    (row,) = strict(make_posterior({"Intercept": np.ones((4, 50), np.float32)}, estimate=None))["parameters"]
    assert (row["ess"], row["r_hat"], row["estimate"], row["fbst"], row["median"]) == (0, None, None, None, 1)


def test_the_median_is_the_first_number_printed_and_the_only_centre(make_posterior):
    posterior = make_posterior()
    assert ["parameter", "median", "sd"] in [line.split()[:3] for line in str(posterior).splitlines()]
    assert ">estimate<" not in posterior._repr_html_() and posterior.to_dict()["replaced_estimates"] == {}


@pytest.mark.parametrize("kept", ["", "boundary", "classical"])
def test_an_estimate_outside_its_interval_gives_way_to_the_median(kept, make_posterior, make_estimate):
    name, draws = "var(residual)", make_posterior().draws
    posterior = make_posterior(
        draws | {name: draws[name] + 5},
        estimate=make_estimate(on_boundary=np.array(kept == "boundary")),
        method="classical" if kept == "classical" else "exact",
    )
    row, theta = posterior.summary().loc[name], posterior.estimate.values[name]
    assert theta < row["q2.5"] and row["estimate"] == (theta if kept else row["median"])
    assert posterior.to_dict()["replaced_estimates"] == ({} if kept else {name: theta})
    assert ("outside the interval for var(residual)" in str(posterior)) == (not kept)


def test_arrays_are_summarised_by_component_with_estimates_where_known(make_estimate, rng):
    estimate = make_estimate(names=("a", "beta[0]", "beta[1]", "c", "d"))
    draws = {"beta": rng.normal([3.9, 0.6], size=(2, 50, 2)), "m": rng.normal(size=(2, 50, 1, 2))}
    summary = Posterior(draws, estimate=estimate, kinds={"beta": "fixed"}).summary()
    assert list(summary.index) == ["beta[0]", "beta[1]", "m[0,0]", "m[0,1]"]
    np.testing.assert_array_equal(summary["estimate"], [3.9, 0.6, np.nan, np.nan])
    assert list(summary["fbst"].notna()) == [True, True, False, False]
    assert summary.loc["m[0,1]", "mean"] == pytest.approx(draws["m"][:, :, 0, 1].mean())


def test_draws_that_are_not_finite_are_kept_and_reported(rng):
    x = rng.normal(size=(2, 50))
    x[0, 3] = np.inf
    posterior = Posterior({"x": x})
    assert "Warning: Some draws of x are not finite" in str(posterior)
    with pytest.raises(InputError, match="not finite"):
        posterior.hdi("x")


def test_the_text_states_method_priors_widening_outliers_and_warnings(make_posterior, make_estimate):
    posterior = make_posterior(
        method="mcmc",
        bandwidth=0.55,
        diagnostics={"acceptance": 0.001, "widening": 1.245},
        estimate=make_estimate(warnings=("On the boundary.",)),
        warnings=("On the boundary.", "Low ESS."),
    )
    assert posterior.warnings == ("On the boundary.", "Low ESS.")
    for shown in (str(posterior), posterior._repr_html_()):
        for part in ("h = 0.55", "acceptance 0.1%", "about 1.25", "HalfCauchy(7)", "Low ESS", "r20", "Zoë"):
            assert part in shown
    assert "approximate" in str(make_posterior(method="adjusted"))


@pytest.mark.parametrize(("location", "scale"), [(1e6, 1), (3e-12, 1e-13), (1e15, 1e9), (0, 1e4)])
def test_printed_digits_resolve_the_posterior_in_any_units(location, scale, rng):
    posterior = Posterior({"x": rng.normal(location, scale, (4, 200))})
    printed = next(line for line in str(posterior).splitlines() if line.startswith("x ")).split()
    assert abs(float(printed[1]) - np.median(posterior.draws["x"])) < 0.01 * scale


def test_the_hdi_of_an_exponential_starts_at_zero(rng):
    low, high = Posterior({"x": rng.exponential(size=(4, 5000))}).hdi("x", 0.9)
    assert low < 0.005
    assert high == pytest.approx(np.log(10), abs=4 * 3 / np.sqrt(20_000))


def test_the_hdi_is_the_shortest_interval_with_enough_draws():
    assert Posterior({"x": np.array([[0, 10, 11, 12, 13, 30, 50, 90]])}).hdi(prob=0.5) == (10, 13)


def test_a_contrast_has_the_closed_form_posterior(posterior):
    contrast = posterior.contrast({"Type[T.T2]": 1, "Type[T.T3]": -2})
    law = stats.norm(3.9 - 1.2, 0.5 * np.sqrt(5))
    row = contrast.summary().loc["Type[T.T2] - 2 Type[T.T3]"]
    np.testing.assert_allclose(row[["mean", "sd"]], [law.mean(), law.std()], atol=4 * law.std() / 4000**0.5)
    assert contrast.fbst() == pytest.approx(2 * law.cdf(0), abs=8 * np.sqrt(0.016 / 4000))
    low, high = contrast.hdi()
    assert law.cdf(high) - law.cdf(low) == pytest.approx(0.95, abs=4 * np.sqrt(0.05 / 4000))


def test_derived_quantities_keep_warnings_and_cannot_alter_the_draws(make_posterior):
    posterior = make_posterior(warnings=("Low ESS.",))
    before = posterior.draws["var(residual)"].copy()
    derived = posterior.derive(sd=lambda d: np.sqrt(d["var(residual)"], out=d["var(residual)"]))
    np.testing.assert_array_equal(posterior.draws["var(residual)"], before)
    np.testing.assert_array_equal(derived.draws["sd"], np.sqrt(before))
    assert "Low ESS." in str(derived)


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda p: p.fbst("type"), "no parameter 'type'.*terms are Type"),
        (lambda p: p.fbst(0), "no parameter 0"),
        (lambda p: p.fbst(), "Name a parameter"),
        (lambda p: p.fbst([]), "at least one"),
        (lambda p: p.fbst("Type", [0, 0, 0]), "2 finite numbers"),
        (lambda p: p.fbst("Intercept", np.nan), "finite number"),
        (lambda p: p.hdi("Type"), "Name one of"),
        (lambda p: p.hdi("Intercept", 95), "between 0 and 1"),
        (lambda p: p.contrast({}), "needs parameters"),
        (lambda p: p.contrast({"Intercept": "one"}), "weights"),
        (lambda p: p.derive(x=3), "named functions"),
        (lambda p: p.derive(x=lambda d: d["nope"]), "no parameter 'nope'"),
        (lambda p: p.derive(x=lambda d: d["Intercept"].mean()), "shape"),
        (lambda p: Posterior({}), "none"),
        (lambda p: Posterior({"x": np.ones(9)}), r"x \(9,\)"),
        (lambda p: Posterior({"x": np.ones((2, 9)), "y": np.ones((2, 8))}), r"y \(2, 8\)"),
        (lambda p: Posterior({"x": [["a"]]}), "not real numbers"),
    ],
)
def test_a_bad_question_names_its_cause(ask, cause, posterior):
    with pytest.raises(InputError, match=cause):
        ask(posterior)


def test_arviz_gets_the_same_draws(posterior):
    np.testing.assert_allclose(
        az.ess(posterior.to_arviz())["Type[T.T2]"], posterior.summary().loc["Type[T.T2]", "ess"]
    )


def test_printing_a_posterior_imports_nothing_heavy():
    program = """
import sys, numpy as np, robabc_jax
before = set(sys.modules)
from robabc_jax.results import comparison
str(comparison.Posterior({"x": np.sin(np.arange(400)).reshape(4, 100)}, kinds={"x": "fixed"}))
print(*{"scipy.stats", "matplotlib", "arviz", "h5py", "pandas", "jax"} & set(sys.modules) - before)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).split() == []


def test_a_classical_report_sets_the_robust_estimate_and_its_guard_apart(make_posterior, make_estimate):
    warnings = ("Dropped 1 of 37 rows.", "The guard pulled in row r20.")
    records = map(WarningRecord, (Kind.DATA, Kind.GUARD), ("", "r20"), warnings)
    classical = make_posterior(method="classical", estimate=make_estimate(**warning_fields(records)))
    assert "no screen" in str(classical)
    assert "Warning: Dropped 1" in str(classical)
    assert "Warning: For the robust estimate only: The guard" in str(classical)
    assert classical.to_dict()["warnings"] == list(warnings) and "estimate" in classical.summary()
    assert "robust estimate" not in str(make_posterior(estimate=classical.estimate))
