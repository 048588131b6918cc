"""What each model reports once it is built. The data are synthetic or bundled."""

import pickle

import jax
import numpy as np
import pytest

import robabc_jax as rabc
from robabc_jax.base.warning_records import Kind
from tests.support import ERGO

X, NOISE = np.random.default_rng(0).normal(size=(2, 60))
COUNTS = np.random.default_rng(0).poisson(5, 60)


def with_gross_error():
    data = rabc.dataset("ergoStool")
    return rabc.from_formula(ERGO, data.assign(effort=data["effort"] + 500 * (data.index == 7)))


def regression(y, **options):
    return rabc.from_formula("y ~ x", {"x": X, "y": y}, **options)


def start_of(model):
    return np.asarray(model.problem.start, float)


@pytest.mark.parametrize(
    ("build", "kind", "subject"),
    [
        (with_gross_error, Kind.GUARD, "row 7"),
        (lambda: regression(np.where(X > 1.5, np.nan, NOISE)), Kind.DATA, ""),
        (lambda: regression(np.maximum(NOISE, 0)), Kind.FLOOR, "y"),
        (lambda: regression(np.maximum(NOISE, -0.4), estimator="mm"), Kind.FLOOR, "y"),
        (lambda: regression(COUNTS**2, family="poisson"), Kind.OVERDISPERSION, "y"),
        (lambda: regression(1 * (X > 0), family="binomial"), Kind.SEPARATION, "Intercept and x"),
    ],
)
def test_a_warning_has_a_kind_and_a_subject(build, kind, subject):
    model = build()
    first, *_ = *model.reporter.data_warnings, *model.reporter.check_estimate(start_of(model))
    assert (first.kind, first.subject) == (kind, subject)
    assert first.kind.concerns_robust_estimate == (kind is Kind.GUARD)


def test_models_that_report_different_things_have_one_tree_structure():
    clean, gross = rabc.from_formula(ERGO, rabc.dataset("ergoStool")), with_gross_error()
    assert clean.reporter.set_aside != gross.reporter.set_aside
    assert len({jax.tree.structure(clean), jax.tree.structure(gross)}) == 1
    assert jax.tree.map(lambda leaf: leaf, gross).reporter is gross.reporter


@pytest.mark.parametrize(
    "build",
    [
        with_gross_error,
        lambda: rabc.location_scale(NOISE),
        lambda: regression(NOISE, estimator="mm"),
        lambda: regression(COUNTS, family="poisson"),
    ],
)
def test_a_pickled_reporter_gives_the_same_weights(build):
    model = build()
    reporters = model.reporter, pickle.loads(pickle.dumps(model.reporter))
    np.testing.assert_array_equal(*(each.weights(model.problem, start_of(model)).rows for each in reporters))
