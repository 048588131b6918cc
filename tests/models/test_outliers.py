"""Which rows are outliers, whatever the ψ. Weights are taken at the start, which compiles nothing."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import robabc_jax as rabc
from robabc_jax.fitting.estimates import with_labels, with_weights
from tests.support import ERGO

ROWS = 10_000
# Clean data have 0.1 rows named on average, and more than this once in 10,000 times.
MOST_BY_CHANCE = stats.poisson.isf(1e-4, 0.1)


def at_start(model):
    position, labels = np.asarray(model.problem.start, float), model.labels
    unused = dict.fromkeys(("sensitivity", "variability", "sandwich", "converged", "on_boundary"))
    found = rabc.Estimate(names=labels.names, kinds=labels.kinds, theta=position, **unused)
    return with_weights(with_labels(found, model), model.reporter.weights(model.problem, position))


def named(model):
    return np.flatnonzero(at_start(model).weights()["outlier"]).tolist()


def line(rows):
    x, noise = np.random.default_rng(0).normal(size=(2, rows))
    return {"x": x, "y": 1 + 2 * x + noise}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"c1": 0.8},
        {"c1": 3},
        {"leverage": True},
        {"estimator": "mm"},
        {"estimator": "s", "psi": "hampel"},
    ],
    ids=str,
)
def test_clean_rows_are_not_named_and_a_five_sigma_error_is(options):
    assert len(named(rabc.from_formula("y ~ x", line(ROWS), **options))) <= MOST_BY_CHANCE
    data = line(100)
    data["y"][7] = 1 + 2 * data["x"][7] + 5
    assert named(rabc.from_formula("y ~ x", data, **options)) == [7]


@pytest.mark.parametrize("c1", [0.8, 3])
def test_a_sample_and_a_group_are_judged_by_their_own_constant(c1):
    y = stats.norm.ppf((np.arange(100) + 0.5) / 100)
    y[50] = 5
    assert named(rabc.location_scale(y, c1=c1)) == [50]
    data = {"g": np.repeat(np.arange(100), 4), "y": np.repeat(y, 4) + np.tile([-0.3, -0.1, 0.1, 0.3], 100)}
    groups = at_start(rabc.from_formula("y ~ (1 | g)", data, c1=c1, guard=False)).weights("g")
    assert groups.index[groups["outlier"]].tolist() == ["50"]


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_counts_are_judged_by_their_own_tails(family):
    generator = np.random.default_rng(0)
    x = np.append(-14, generator.normal(size=ROWS))
    y = (
        generator.poisson(np.exp(x - 1))
        if family == "poisson"
        else generator.binomial(1, special.expit(2 * x))
    )
    y[0] = 1
    found = named(rabc.from_formula("y ~ x", {"x": x, "y": y}, family=family))
    assert found[0] == 0 and len(found) <= 1 + MOST_BY_CHANCE


def test_a_clean_row_is_not_marked_for_sharing_its_label_with_a_gross_one():
    data = rabc.dataset("ergoStool")
    data.loc[5, "effort"] = 140
    twice = pd.concat([data[:20], data[20:].reset_index(drop=True)])
    weights = at_start(rabc.from_formula(ERGO, twice)).weights()
    assert weights.loc["5", "guarded"].tolist() == weights.loc["5", "outlier"].tolist() == [True, False]
