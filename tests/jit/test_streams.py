"""The screen's random numbers against their laws, and against SplitMix64's published output."""

import jax
import numpy as np
import pytest
from scipy import stats

from robabc_jax.jit.streams import Stream, _mixed, seed_of

COUNT = 100_000


@pytest.fixture(autouse=True)
def wide_types():
    with jax.enable_x64(True):
        yield


def test_the_bits_are_splitmix64s():
    found = _mixed(np.uint64(1234567), np.arange(1, 4, dtype=np.uint64))
    assert found.tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


@pytest.mark.parametrize("shape", [1 / 14, 0.5, 1, 7, 2e5])
def test_gammas_have_their_law(shape):
    drawn = np.array(Stream(seed_of(1)).gamma(np.full(COUNT, shape)), float)
    levels = np.linspace(0.05, 0.999, 30)
    shares = (drawn[:, None] < stats.gamma.ppf(levels, shape)).mean(0)
    assert (np.abs(shares - levels) < 4.5 * np.sqrt(levels * (1 - levels) / COUNT)).all()


def test_calls_steps_and_seeds_give_independent_normals():
    first = Stream(seed_of(0))
    streams = first, first, Stream(seed_of(0), 1), Stream(seed_of(1)), Stream(first.seed())
    drawn = np.array([each.normal(COUNT) for each in streams])
    assert min(stats.kstest(each, "norm").pvalue for each in drawn) > 1e-4
    shifted = np.concatenate([drawn[:, 1:], drawn[:, :-1]])
    assert np.abs(np.corrcoef(shifted) - np.eye(10)).max() < 4.5 / COUNT**0.5


def test_more_rows_change_no_earlier_row():
    few, many = (Stream(seed_of(0)).uniform(rows, 4) for rows in (5, 9))
    np.testing.assert_array_equal(few, many[:5])
