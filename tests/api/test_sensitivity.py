"""Moving one observation: the classical posterior follows it, and the robust ones let go."""

import numpy as np
import pytest

import robabc_jax as rabc
from tests.support import ERGO, assert_quantile, assert_same_posterior

Y = np.random.default_rng(2).normal(size=15)
# A flat prior for mu makes the classical posterior symmetric about the sample mean.
PRIOR = {"mu": "Normal(0, 1e4)", "sigma": "HalfCauchy(5)"}
STOOLS = rabc.dataset("ergoStool")


@pytest.fixture(scope="module")
def moved():
    return rabc.sensitivity(Y, shifts=[30, -30, 15], prior=PRIOR)


def test_the_median_observation_moves_and_zero_is_added(moved):
    assert (moved.value, Y[int(moved.row) - 1]) == (np.median(Y), np.median(Y))
    assert (moved.shifts, moved.methods) == ((-30, 0, 15, 30), ("robust", "empirical", "classical"))


def test_the_classical_median_is_the_mean_of_the_moved_sample(moved):
    for shift in moved.shifts:
        assert_quantile(moved["classical", shift].draws["mu"], Y.mean() + shift / Y.size, 0.5)


def test_the_robust_posterior_stops_responding_once_the_row_is_clipped(moved):
    assert_same_posterior(moved["robust", 15].draws, moved["robust", 30].draws)


def test_the_table_the_display_and_the_violins_show_the_same_medians(moved):
    medians = moved.summary().set_index(["parameter", "method", "shift"]).sort_index()["median"]
    assert medians["mu", "classical", 30] == np.median(moved["classical", 30].draws["mu"])
    own = medians["mu", "classical"]
    move = (own - own[0]).abs().max() / moved["classical", 0].summary()["sd"]["mu"]
    assert f"{move:.2f} sd" in str(moved)
    assert f"{move:.2f} sd" in moved._repr_html_()
    for panel in moved.plot(parameters="mu").axes:
        dots = [line.get_ydata()[0] for line in panel.lines if line.get_label() == "median"]
        assert dots == medians["mu", panel.get_title()].tolist()


def test_default_shifts_are_the_papers_in_the_units_of_the_data():
    found = rabc.sensitivity(1000 * np.linspace(-1.2, 1.2, 15), prior=PRIOR, methods="robust", row=1)
    assert (found.shifts, found.value) == (tuple(range(-15_000, 15_001, 1000)), -1200)


@pytest.mark.slow
def test_a_formula_moves_the_row_with_that_label():
    data = STOOLS.set_axis([f"r{number}" for number in range(36)])
    found = rabc.sensitivity(ERGO, data, row="r5", shifts=[2], methods="robust")
    data.loc["r5", "effort"] += 2
    expected = rabc.estimate(rabc.from_formula(ERGO, data))
    np.testing.assert_allclose(found["robust", 2].estimate.theta, expected.theta, rtol=1e-5)


def test_a_fit_that_fails_is_reported_and_the_others_are_kept():
    # The shift makes the sample constant.
    found = rabc.sensitivity(
        [1.0] * 14 + [2.0], row=15, shifts=[-1], methods="robust", prior=PRIOR, c2=np.inf, c1=np.inf
    )
    assert found.summary().groupby("shift")["status"].first().to_dict() == {-1: "failed", 0: "ok"}
    assert "1 of 2 fits failed" in str(found)
    assert len(found.plot().axes) == 2
    with pytest.raises(rabc.InputError, match="constant"):
        found["robust", -1]
    with pytest.raises(rabc.InputError, match="no fit"):
        found["classical", 0]


@pytest.mark.parametrize(
    ("arguments", "options", "cause"),
    [
        ((ERGO,), {}, "formula and its data"),
        ((Y, STOOLS), {}, "sample alone"),
        ((["a", "b", "c"],), {}, "numeric"),
        ((Y,), {"row": 0}, "no usable row 0"),
        ((Y,), {"shifts": [1, np.nan]}, "finite"),
        ((Y,), {"shifts": "far"}, "finite"),
        ((Y,), {"leverage": False}, "has no leverage"),
        ((Y,), {"methods": ["bayes"]}, "bayes"),
        ((ERGO, STOOLS), {"methods": "empirical"}, "methods for this model"),
        (("effort ~ Type", STOOLS), {"family": "poisson"}, "give shifts"),
    ],
)
def test_bad_input_names_the_cause(arguments, options, cause):
    with pytest.raises(rabc.InputError, match=cause):
        rabc.sensitivity(*arguments, **options)
