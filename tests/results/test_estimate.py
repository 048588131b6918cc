import json

import numpy as np
import pytest

from robabc_jax.base.errors import InputError


def test_standard_errors_come_from_the_sandwich(make_estimate):
    estimate = make_estimate(sandwich=np.diag([4.0, 9, 16, 25, 36]) + 1 - np.eye(5))
    assert list(estimate.summary()["se"]) == [2, 3, 4, 5, 6]
    assert estimate.values["var(Subject)"] == 1.9
    whole = json.loads(json.dumps(estimate.to_dict(), allow_nan=False))
    assert whole["parameters"][-1] == {"name": "var(residual)", "kind": "variance", "estimate": 1.1, "se": 6}
    assert (whole["n_obs"], whole["warnings"], whole["converged"]) == (36, [], True)


def test_weights_mark_outliers_and_what_the_guard_moved(make_estimate):
    rows = make_estimate(guarded_rows=("r0",)).weights()
    assert list(rows.index[rows["outlier"]]) == ["r0", "r10", "r20"]
    assert list(rows.index[rows["guarded"]]) == ["r0"]
    assert list(make_estimate().weights("Subject").loc["Zoë"]) == [0.2, True, True]


def test_rows_without_labels_count_from_one(make_estimate):
    assert make_estimate(rows=None, guarded_rows=()).to_dict()["outlying_rows"] == ["21", "11"]


@pytest.mark.parametrize("size", [36, 5000])
def test_clean_data_seldom_have_a_row_named_whatever_their_size(size, make_estimate, rng):
    weights = np.minimum(1, 1.345 / np.abs(rng.normal(size=(200, size))))
    named = [
        make_estimate(row_weights=w, rows=None, guarded_rows=()).to_dict()["outlying_rows"] for w in weights
    ]
    assert np.mean([bool(rows) for rows in named]) < 0.1 + 3 * np.sqrt(0.09 / 200)


def test_random_effects_of_a_sole_group_need_no_name(make_estimate):
    assert make_estimate().random_effects().loc["Zoë", "Intercept"] == 4


def test_missing_groups_and_weights_are_refused_by_name(make_estimate):
    with pytest.raises(InputError, match="has Subject, not 'Plate'"):
        make_estimate().weights("Plate")
    with pytest.raises(InputError, match="a and b"):
        make_estimate(group_effects={"a": {}, "b": {}}).random_effects()
    with pytest.raises(InputError, match="no random effects"):
        make_estimate(group_effects={}).random_effects()
    with pytest.raises(InputError, match="no robustness weights"):
        make_estimate(row_weights=None).weights()


def test_an_estimate_that_did_not_converge_says_so(make_estimate):
    assert "did not converge" in str(make_estimate(converged=np.array(False)))
    assert "did not converge" not in str(make_estimate())


def test_a_batch_gives_arrays_and_refuses_a_table(make_estimate):
    batch = make_estimate(theta=np.arange(15.0).reshape(3, 5), sandwich=np.tile(4 * np.eye(5), (3, 1, 1)))
    np.testing.assert_array_equal(batch.se, np.full((3, 5), 2))
    np.testing.assert_array_equal(batch.values["Type[T.T2]"], [1, 6, 11])
    assert repr(batch).startswith("Estimate(")
    assert repr(make_estimate(theta=object())).startswith("Estimate(")
    with pytest.raises(InputError, match="batch"):
        batch.summary()
