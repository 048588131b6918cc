"""One gross error must not decide the answer."""

import numpy as np
import pytest
from scipy import stats

import robabc_jax as rabc
from tests.support import ERGO, assert_same_posterior

INTERCEPT = "Reaction ~ Days + (1 | Subject)"
SLOPES = "Reaction ~ Days + (Days | Subject)"
PASTES = "strength ~ 1 + (1 | batch/cask)"
PENICILLIN = "diameter ~ 1 + (1 | plate) + (1 | sample)"


def spoiled(name, formula, where, size):
    data, response = rabc.dataset(name), formula.split()[0]
    hit = data.index == where if isinstance(where, int) else data[where[0]].astype(str) == where[1]
    return data.assign(**{response: data[response] + size * hit})


def estimate(name, formula, where=0, size=0.0, **options):
    return rabc.estimate(rabc.from_formula(formula, spoiled(name, formula, where, size), **options))


def assert_named(found, where):
    if isinstance(where, int):
        assert str(where) in found.guarded_rows
        assert f"row {where}" in found.warnings[0]
    else:
        assert where in found.guarded_groups
        assert " ".join(where) in found.warnings[0]


def test_no_single_row_or_subject_moves_a_variance_of_sleepstudy_by_a_quarter():
    clean = estimate("sleepstudy", INTERCEPT).theta[2:]
    subjects = [("Subject", str(subject)) for subject in rabc.dataset("sleepstudy")["Subject"].unique()]
    cases = [(row, size) for row in range(0, 180, 17) for size in (300, 2500, 1e9, -2500)]
    for where, size in cases + [(subject, size) for subject in subjects for size in (2500, 1e9, -2500)]:
        found = estimate("sleepstudy", INTERCEPT, where, size)
        np.testing.assert_allclose(found.theta[2:], clean, rtol=0.25, err_msg=f"{where} + {size}")
        assert_named(found, where)


@pytest.mark.parametrize("where", [3, ("Subject", "333")])
def test_the_posterior_is_the_same_for_a_large_and_an_absurd_error(where):
    large, absurd = (
        rabc.fit(INTERCEPT, spoiled("sleepstudy", INTERCEPT, where, size), seed=seed)
        for seed, size in enumerate((2500, 1e9))
    )
    np.testing.assert_allclose(large.estimate.theta, absurd.estimate.theta, rtol=1e-3)
    assert_same_posterior(large.draws, absurd.draws)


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
    assert np.all(np.abs(absurd.theta - large.theta) < 0.01 * clean.se)
    assert_named(absurd, where)


def test_without_the_guard_the_papers_equations_stand():
    assert estimate("ergoStool", ERGO, ("Subject", "1"), 100, guard=False).theta[-2] > 500
    assert estimate("ergoStool", ERGO, ("Subject", "1"), 100).theta[-2] < 4


@pytest.mark.parametrize("size", [2500, 1e9])
def test_without_the_guard_divergence_is_a_clear_error(size):
    with pytest.raises(rabc.ConvergenceError, match=r"row 3\b.*guard"):
        estimate("sleepstudy", INTERCEPT, 3, size, guard=False)


@pytest.mark.parametrize("sizes", [[4] * 6, [2] * 15, [1, 1, 1, 2, 2, 3, 5, 8, 13, 30]])
def test_the_guard_is_quiet_on_clean_data(sizes):
    rng, group, trials = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes), 100
    fired = 0
    for _ in range(trials):
        y = rng.uniform(0, 2) * rng.normal(size=len(sizes))[group] + rng.normal(size=len(group))
        fired += bool(rabc.from_formula("y ~ 1 + (1 | g)", {"y": y, "g": group}).reporter.data_warnings)
    assert fired <= stats.binom.isf(1e-4, trials, 0.015)


def test_leverage_weights_keep_outlying_covariates_from_tilting_the_line():
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    data = {"x": np.r_[x[:56], 30 + x[56:]], "y": 1 + 2 * x + rng.normal(size=60)}
    plain, weighted = (
        rabc.estimate(rabc.from_formula("y ~ x", data, leverage=flag)) for flag in (False, True)
    )
    assert plain.values["x"] < 0.5
    assert abs(weighted.values["x"] - 2) < 3 * weighted.se[1]
    assert set(np.argsort(weighted.row_weights)[:4]) == {56, 57, 58, 59}
