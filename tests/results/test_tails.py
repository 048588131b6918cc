"""Evidence beyond the last draw, against the t and F tests that a classical posterior reproduces."""

import numpy as np
import pytest
from scipy import stats

from robabc_jax.results.tails import q_values, tail_evidence
from tests.support import STANDARD_ERRORS

DRAWS = 4000


def student(random, centre, freedom):
    variance = freedom / random.chisquare(freedom, DRAWS)
    return np.array(centre)[:, None] + random.normal(size=(len(centre), DRAWS)) * variance**0.5, variance


def assert_tail(found, centre, freedom):
    """The Monte Carlo error of the sd, and twice that of a variance for the degrees of freedom."""
    size, error = len(centre), STANDARD_ERRORS / (2 * DRAWS) ** 0.5
    low, high = (
        stats.f.sf(
            np.sum(np.square(centre)) / size * (1 + side * error) ** 2, size, freedom * (1 + side * 2 * error)
        )
        for side in (1, -1)
    )
    assert low < found < high


@pytest.mark.parametrize(("centre", "freedom"), [([1.0], 4), ([60.0], 4), ([9.0], 120), ([5.0, -7, 2], 30)])
def test_the_evidence_is_that_of_the_t_or_f_test(centre, freedom):
    draws, variance = student(np.random.default_rng(0), centre, freedom)
    assert_tail(tail_evidence(draws, variance[None], DRAWS), centre, freedom)


def test_the_degrees_of_freedom_are_those_of_the_variance_that_matters():
    random = np.random.default_rng(0)
    (between, of_groups), (within, of_rows) = student(random, [12.0], 6), student(random, [7.0], 60)
    variances = np.array([of_groups / of_groups.mean(), of_rows / of_rows.mean()])
    # A part that does not matter keeps a little weight, so these are judged on the log scale.
    for draws, t, freedom in ((between, 12, 6), (within, 7, 60)):
        assert np.log(tail_evidence(draws, variances, DRAWS)) == pytest.approx(
            np.log(2 * stats.t.sf(t, freedom)), 0.15
        )


def test_without_variances_it_errs_on_the_side_of_no_effect():
    random, none = np.random.default_rng(0), np.empty((0, DRAWS))
    assert 2 * stats.norm.sf(7) < tail_evidence(7 + random.normal(size=(1, DRAWS)), none, DRAWS) < 1e-7
    assert tail_evidence(student(random, [8.0], 10)[0], none, DRAWS) > stats.t.sf(8, 10)


def test_a_second_mode_at_no_effect_is_not_smoothed_away():
    random = np.random.default_rng(0)
    draws = random.normal(size=(1, DRAWS)) + 30 * (np.arange(DRAWS) >= 0.04 * DRAWS)
    assert tail_evidence(draws, np.ones((1, DRAWS)), DRAWS) > 0.01


@pytest.mark.parametrize(
    ("draws", "ess"), [([1.0] * 9, 9), ([1, 2, np.nan, 4, 5], 5), ([1.0, 2, 3, 4, 5], 2)]
)
def test_draws_that_cannot_be_judged_have_no_evidence(draws, ess):
    assert np.isnan(tail_evidence(np.array([draws]), np.empty((0, len(draws))), ess))


def test_q_values_are_benjamini_and_hochbergs():
    evidence = np.random.default_rng(0).uniform(size=200) ** 3
    found = q_values(np.insert(evidence, 7, np.nan))
    assert np.isnan(found[7])
    np.testing.assert_allclose(np.delete(found, 7), stats.false_discovery_control(evidence))
