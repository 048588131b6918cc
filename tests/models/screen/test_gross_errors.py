"""One gross error must not decide the answer."""

from itertools import cycle

import numpy as np
import pytest
from scipy import stats

import robabc_jax as rabc
from tests.support import ERGO, assert_same_posterior

INTERCEPT = "Reaction ~ Days + (1 | Subject)"
SLOPES = "Reaction ~ Days + (Days | Subject)"
PASTES = "strength ~ 1 + (1 | batch/cask)"
PENICILLIN = "diameter ~ 1 + (1 | plate) + (1 | sample)"
# In standard errors. θ̃ averages about 100 effective screenings, each half a standard error from the next;
# this is four standard errors of the difference between two such averages.
SCREEN_ERROR = 4 * 0.5 * (2 / 100) ** 0.5


def spoiled(name, formula, where, size):
    data, response = rabc.dataset(name), formula.split()[0]
    hit = data.index == where if isinstance(where, int) else data[where[0]].astype(str) == where[1]
    return data.assign(**{response: data[response] + size * hit})


def estimate(name, formula, where=0, size=0.0, **options):
    return rabc.estimate(rabc.from_formula(formula, spoiled(name, formula, where, size), **options))


def assert_named(found, where):
    if isinstance(where, int):
        assert str(where) in found.guarded_rows and found.weights()["probability"].iloc[where] > 0.99
        assert f"row {where}" in found.warnings[0]
    else:
        assert where in found.guarded_groups and found.weights(where[0]).loc[where[1], "probability"] > 0.99
        assert " ".join(where) in found.warnings[0]


@pytest.mark.slow
def test_no_single_row_or_subject_moves_a_variance_of_sleepstudy_by_a_standard_error():
    clean = estimate("sleepstudy", INTERCEPT)
    subjects = [("Subject", str(subject)) for subject in rabc.dataset("sleepstudy")["Subject"].unique()]
    cases = list(zip(range(0, 180, 17), cycle((300, 2500, 1e9, -2500)), strict=False))
    for where, size in cases + list(zip(subjects, cycle((2500, 1e9, -2500)), strict=False)):
        found = estimate("sleepstudy", INTERCEPT, where, size)
        assert np.all(np.abs(found.theta - clean.theta)[2:] < clean.se[2:]), f"{where} + {size}"
        assert_named(found, where)


@pytest.mark.slow
@pytest.mark.parametrize("where", [3, ("Subject", "333")])
def test_the_posterior_is_the_same_for_a_large_and_an_absurd_error(where):
    large, absurd = (
        rabc.fit(INTERCEPT, spoiled("sleepstudy", INTERCEPT, where, size), seed=seed)
        for seed, size in enumerate((2500, 1e9))
    )
    assert np.all(np.abs(large.estimate.theta - absurd.estimate.theta) < SCREEN_ERROR * large.estimate.se)
    assert_same_posterior(large.draws, absurd.draws)


@pytest.mark.slow_cases(
    "Pastes-strength ~ 1 + (1 | batch/cask)-7",
    "Pastes-strength ~ 1 + (1 | batch/cask)-where4",
    "Penicillin-diameter ~ 1 + (1 | plate) + (1 | sample)-7",
    "Penicillin-diameter ~ 1 + (1 | plate) + (1 | sample)-where6",
)
@pytest.mark.parametrize(
    ("name", "formula", "where"),
    [
        ("sleepstudy", SLOPES, 3),
        ("sleepstudy", SLOPES, 19),
        ("sleepstudy", SLOPES, ("Subject", "333")),
        ("Pastes", PASTES, 7),
        ("Pastes", PASTES, ("batch", "C")),
        ("Penicillin", PENICILLIN, 7),
        ("Penicillin", PENICILLIN, ("plate", "e")),
    ],
)
def test_in_every_structure_the_effect_is_small_and_stops_growing(name, formula, where):
    clean, large, absurd = (estimate(name, formula, where, size) for size in (0, 2500, 1e9))
    assert np.all(np.abs(large.theta - clean.theta) < clean.se)
    assert np.all(np.abs(absurd.theta - large.theta) < SCREEN_ERROR * clean.se)
    assert_named(absurd, where)


def test_without_the_guard_the_papers_equations_stand():
    assert estimate("ergoStool", ERGO, ("Subject", "1"), 100, guard=False).theta[-2] > 500
    assert estimate("ergoStool", ERGO, ("Subject", "1"), 100).theta[-2] < 4


@pytest.mark.parametrize("size", [2500, 1e9])
def test_without_the_guard_divergence_is_a_clear_error(size):
    with pytest.raises(rabc.ConvergenceError, match=r"row 3\b.*guard"):
        estimate("sleepstudy", INTERCEPT, 3, size, guard=False)


@pytest.mark.slow_cases("sizes1")
@pytest.mark.parametrize("sizes", [[4] * 6, [2] * 15, [1, 1, 1, 2, 2, 3, 5, 8, 13, 30]])
def test_the_guard_is_quiet_on_clean_data(sizes):
    rng, group, trials = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes), 100
    models = []
    for _ in range(trials):
        y = rng.uniform(0, 2) * rng.normal(size=len(sizes))[group] + rng.normal(size=len(group))
        models.append(rabc.from_formula("y ~ 1 + (1 | g)", {"y": y, "g": group}))
    assert sum(bool(each.reporter.data_warnings) for each in models) <= stats.binom.isf(1e-4, trials, 0.015)
    assert sum(each.screen is not None for each in models) <= stats.binom.isf(1e-4, trials, 0.15)


def test_clean_data_get_the_papers_posterior_to_the_last_digit():
    default, paper = (rabc.fit(ERGO, rabc.dataset("ergoStool"), guard=guard) for guard in (True, False))
    np.testing.assert_array_equal(default.draws["var(residual)"], paper.draws["var(residual)"])
    assert default.diagnostics["screenings"] == 1 and not any(default.estimate.set_aside.values())
    assert 0 < default.estimate.weights()["probability"].max() < 0.5
    assert "probability" not in paper.estimate.weights()


def test_an_outlying_group_keeps_its_information_within_the_group():
    clean, moved = (estimate("ergoStool", ERGO, ("Subject", "1"), size) for size in (0, 1e4))
    within = [1, 2, 3, 5]  # the contrasts and the residual variance
    assert np.all(np.abs(moved.theta - clean.theta)[within] < SCREEN_ERROR * clean.se[within])
    # Without the group, the contrasts' errors would be √(9 / 8) times as large.
    np.testing.assert_allclose(
        (moved.se / moved.theta[-1] ** 0.5)[1:4], (clean.se / clean.theta[-1] ** 0.5)[1:4], rtol=0.03
    )
    assert moved.random_effects().loc["1", "Intercept"] == pytest.approx(1e4, abs=5)


def test_the_order_of_the_rows_and_the_units_change_nothing():
    data = spoiled("sleepstudy", INTERCEPT, 3, 300)
    other = data.sample(frac=1, random_state=0).assign(Reaction=lambda frame: frame["Reaction"] / 1024)
    first, second = (rabc.estimate(rabc.from_formula(INTERCEPT, each)) for each in (data, other))
    np.testing.assert_allclose(second.theta * 1024.0 ** np.array([1, 1, 2, 2]), first.theta, rtol=1e-5)


def test_the_papers_example_can_be_screened_too():
    y = rabc.dataset("newcomb")["y"].to_numpy()
    plain, screened = (rabc.estimate(rabc.location_scale(y, **own)) for own in ({}, {"guard": True}))
    assert plain.guarded_rows == () and [y[int(row) - 1] for row in screened.guarded_rows] == [-44, -2]
    without = rabc.estimate(rabc.location_scale(y[y > 0]))
    assert np.all(np.abs(screened.theta - without.theta) < 0.5 * without.se)


@pytest.mark.parametrize("far", [12, 1e6])
def test_wrong_covariates_are_found_although_they_mask_each_other(far):
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    y = 1 + 2 * x + rng.normal(size=60)
    found = rabc.estimate(rabc.from_formula("y ~ x", {"x": np.r_[x[:51], far + x[51:]], "y": y}))
    assert set(map(int, found.guarded_rows)) == set(range(51, 60))
    line = stats.linregress(x[:51], y[:51])
    assert abs(found.values["x"] - line.slope) < line.stderr
    assert found.se[1] == pytest.approx(line.stderr, rel=0.2)


def test_a_far_row_that_is_alone_in_its_group_is_not_blamed_for_the_groups_effect():
    rng, group = np.random.default_rng(0), np.append(np.arange(300) // 3, 100)
    x, effects = np.append(rng.normal(size=300), 5), np.append(rng.normal(size=100), 1.5)
    y = x + 10 * effects[group] + rng.normal(size=301)
    set_aside = rabc.from_formula("y ~ x + (1 | g)", {"y": y, "x": x, "g": group}).reporter.set_aside
    assert set_aside.row_probabilities[-1] < 0.5


def test_a_fifth_of_the_rows_on_one_side_do_not_mask_each_other():
    rng, group = np.random.default_rng(1), np.arange(300) // 3
    bad = rng.random(300) < 0.2
    y = rng.normal(size=100)[group] + rng.normal(size=300) + 10 * bad
    set_aside = rabc.from_formula("y ~ 1 + (1 | g)", {"y": y, "g": group}).reporter.set_aside
    # Where all three rows of a group are moved, the group may take the blame.
    alone = np.bincount(group, bad)[group] < 3
    assert np.array_equal((set_aside.row_probabilities > 0.5)[alone], bad[alone])


def test_leverage_weights_keep_outlying_covariates_from_tilting_the_line():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    data = {"x": np.r_[x[:56], 30 + x[56:]], "y": 1 + 2 * x + rng.normal(size=60)}
    plain, weighted = (
        rabc.estimate(rabc.from_formula("y ~ x", data, leverage=flag, guard=False)) for flag in (False, True)
    )
    assert plain.values["x"] < 0.5
    assert abs(weighted.values["x"] - 2) < 3 * weighted.se[1]
    assert set(np.argsort(weighted.row_weights)[:4]) == {56, 57, 58, 59}
