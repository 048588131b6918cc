"""A single fit is padded so that data of about one size share their programs. That changes no posterior."""

import pickle

import numpy as np
import pytest

import robabc_jax as rabc
from robabc_jax.fitting.preparing import serving
from robabc_jax.formula.designs import build_design
from robabc_jax.models.designs.padding import for_a_single_fit
from robabc_jax.samplers.methods import Request
from tests.support import ERGO, assert_same_posterior, ragged


def test_sizes_are_few_and_waste_little():
    rows = for_a_single_fit(build_design(ERGO, rabc.dataset("ergoStool"))).rows
    assert all(size <= rows(size) <= max(2 * size, 48) for size in range(1, 200))
    assert all(size <= rows(size) <= (1.5 if size < 1024 else 1.25) * size for size in range(200, 70_000))
    assert len(set(map(rows, range(1, 10_000)))) < 30


@pytest.mark.slow_cases("y ~ x + (x | a)-options0")
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x + (x | a)", {"sigma": "~ o"}), ("y ~ x + (1 | a/b)", {}), ("y ~ x", {"estimator": "mm"})],
)
def test_padding_leaves_the_estimate_as_it_is(formula, options):
    model = pickle.loads(pickle.dumps(rabc.from_formula(formula, ragged(), **options)))
    assert model.problem.y.size > model.unpadded().problem.y.size == 150
    padded, plain = rabc.estimate(model), rabc.estimate(model.unpadded())
    np.testing.assert_allclose(padded.theta, plain.theta, 1e-6, 1e-9)
    assert padded.warnings == plain.warnings


def test_padding_hides_no_lack_of_rows():
    data = ragged(7).assign(g=[0, 0, 0, 0, 1, 1, 1])
    with pytest.raises(rabc.InputError, match="too few rows: 7 observations for 8 parameters"):
        rabc.from_formula("y ~ x + o + s + (x | g)", data)


def test_a_long_run_takes_the_size_of_the_data_and_has_the_same_posterior():
    model = rabc.from_formula(ERGO, rabc.dataset("ergoStool"))
    short, long = rabc.sample(model), rabc.sample(model, ess=20_000)
    assert model.problem.y.size > serving(model, Request(ess=20_000)).problem.y.size == 36
    assert short.model is long.model is model
    assert_same_posterior(short.draws, long.draws)
