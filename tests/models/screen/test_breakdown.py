"""Many gross errors are found, or else the fit says that it cannot be relied on."""

import numpy as np
import pytest

import robabc_jax as rabc
from studies import breakdown


@pytest.mark.parametrize(("size", "sigma"), [(4, None), (10, None), (10, "~ arm")])
def test_errors_on_one_side_do_not_pass_for_a_spread_that_grows_with_the_mean(size, sigma):
    random, group = np.random.default_rng(size), np.arange(2000) // size
    x, gross = random.normal(size=2000), random.permutation(2000) < 100
    y = 1 + x + random.normal(size=2000)[group] + random.normal(size=2000) + 60 * gross
    data = {"x": x, "g": group, "arm": np.array(["a", "b"])[group % 2], "y": y}
    found = rabc.from_formula("y ~ x + (1 | g)", data, sigma=sigma).reporter
    assert set(np.flatnonzero(gross)) <= set(found.set_aside.positions) and len(found.set_aside.rows) <= 103
    assert not any(each.kind.blames_model for each in found.data_warnings)


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("groups-of-8", 0.35),
        ("poisson-groups-of-8", 0.25),
        ("negative-binomial-groups-of-8", 0.2),
        pytest.param("numpyro-groups-of-8", 0.3, marks=pytest.mark.slow),
    ],
)
def test_a_large_share_of_errors_is_found(name, share):
    assert all(breakdown.outcome(name, share, number)["found"] for number in range(3))


@pytest.mark.parametrize("name", ["regression", "groups-of-8", "wild-groups", "poisson"])
def test_beyond_the_breakdown_point_there_is_a_warning(name):
    assert all(breakdown.outcome(name, 0.5, number)["warned"] for number in range(3))
