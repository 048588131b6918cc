"""A binomial row with no trials says nothing, and is dropped."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import robabc_jax as rabc

DATA = pd.DataFrame(
    {"hits": [3, 0, 5, 4, 7, 0, 8, 6], "n": [10, 0, 10, 10, 10, 0, 10, 10], "arm": list("aaaabcbb")},
    index=list("pqrstuvw"),
)
CLASSICAL = {"family": "binomial", "c1": np.inf, "guard": False}


@pytest.mark.parametrize("left", ["hits / n", "cbind(hits, n - hits)"])
def test_the_fit_is_that_of_the_other_rows(left):
    found = rabc.estimate(rabc.from_formula(f"{left} ~ arm", DATA, **CLASSICAL))
    np.testing.assert_allclose(found.theta, [logit(0.4), logit(0.7) - logit(0.4)], atol=1e-5)
    assert list(found.weights().index) == list("prstvw")
    assert found.warnings == (
        "Dropped 2 rows with no trials: rows q, u.",
        "Levels of 'arm' with no usable row are left out: 'c'.",
    )


@pytest.mark.slow
def test_each_response_of_a_batch_drops_its_own_rows_and_predicts_the_rest():
    data = DATA.assign(none=[2, 1, 4, 0, 3, 0, 2, 3], misses=[7, 9, 5, 0, 3, 0, 2, 4])
    fits = rabc.batch(
        "cbind(y, misses) ~ arm", data, responses=["hits", "none"], ess=100, progress=False, **CLASSICAL
    )
    assert list(fits["hits"].predict().index) == list("pqrstvw")
    assert list(fits["none"].predict().index) == list("pqrtvw")
    new = fits["hits"].predict({"arm": ["a", "a"], "hits": [0, 0], "misses": [0, 10]})
    assert new["upper"].iloc[0] == 0 < new["mean"].iloc[1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"hits": [3, 1, 5, 4, 7, 0, 8, 6]}, "between 0 and the number of trials; see row q"),
        ({"hits": 0, "n": 0}, "0 in all of them"),
        ({"n": DATA["n"] - 1}, "not negative; see rows q, u"),
    ],
)
def test_impossible_trials_are_still_refused(changes, message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.from_formula("hits / n ~ arm", DATA.assign(**changes), family="binomial")
