"""Levels of ``sigma`` whose values tie, or whose spreads lie far apart."""

import numpy as np
import pytest

import robabc_jax as rabc

ROWS = np.arange(96)
NOISE, X = np.random.default_rng(0).normal(size=(2, 96))
EFFECTS = np.random.default_rng(1).normal(size=12)[ROWS % 12]
MIXED = "y ~ arm + (1 | g)"


def model(formula, y):
    data = {"y": y, "x": X, "arm": np.where(ROWS < 48, "a", "b"), "g": ROWS % 12}
    return rabc.from_formula(formula, data, sigma="~ arm")


@pytest.mark.parametrize("formula", ["y ~ arm", MIXED])
@pytest.mark.parametrize(("tied", "mean"), [(44, 5), (44, 0), (35, 0)])
def test_ties_that_leave_a_level_no_scale_are_refused_by_name(formula, tied, mean):
    with pytest.raises(rabc.InputError, match=f"arm=b .* {tied} of its 48 values tie at 0"):
        model(formula, np.where(96 - tied <= ROWS, 0, mean + NOISE))


def test_so_are_rows_on_a_line():
    with pytest.raises(rabc.InputError, match=r"arm=b .* fits 44 of its 48 rows exactly"):
        model("y ~ arm + x", 2 * X + NOISE * (ROWS < 52))


def test_fewer_ties_get_a_warning_though_they_are_a_minority_of_the_response():
    found = rabc.estimate(model("y ~ arm", np.where(ROWS >= 70, 0, NOISE)))
    assert found.warnings[0].startswith("26 of the 48 values of arm=b tie at 0.")


@pytest.mark.slow
def test_sds_a_million_apart_are_fitted_without_a_warning():
    posterior = rabc.sample(model(MIXED, EFFECTS + NOISE * np.where(ROWS < 48, 1, 1e6)), ess=200)
    assert not posterior.warnings
    for arm, truth in (("a", 1), ("b", 1e12)):
        low, high = np.quantile(posterior.draws[f"var(residual|arm={arm})"], [0.005, 0.995])
        assert low < truth < high < 10 * low


def test_groups_beyond_the_reach_of_floating_point_are_named():
    with pytest.raises(rabc.ConvergenceError, match=r"groups of 'g' differ by about \de\+0[67] residual sds"):
        rabc.estimate(model(MIXED, EFFECTS + NOISE * np.where(ROWS < 48, 1, 1e-7)))
