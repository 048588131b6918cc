"""What ``sample`` promises around the draws: options, seeds, invariances and warnings."""

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import robabc_jax as rabc
from tests.support import ERGO, assert_same_posterior

DATA = rabc.dataset("ergoStool")


def test_the_seed_decides_the_draws():
    first, again, other = (rabc.fit(ERGO, DATA, seed=seed).draws["Intercept"] for seed in (3, 3, 4))
    np.testing.assert_array_equal(first, again)
    assert first[0, 0] != other[0, 0]
    assert len(np.unique(first[:, 0])) == len(first)


@hypothesis.settings(max_examples=6, deadline=None, derandomize=True, database=None)
@hypothesis.given(
    order=st.permutations(range(36)),
    labels=st.permutations(range(9)),
    unit=st.sampled_from([1e-20, 1e-3, 7.0, 1e15]),
    origin=st.sampled_from([0, -50, 1e6]),
    outlier=st.sampled_from([0, 40]),
)
def test_row_order_group_labels_and_units_leave_the_inference_unchanged(order, labels, unit, origin, outlier):
    data = DATA.assign(effort=DATA["effort"] + outlier * (DATA.index == 5))
    changed = data.assign(
        effort=unit * (origin + data["effort"]), Subject=[f"s{labels[i - 1]}" for i in data["Subject"]]
    )
    original, other = rabc.fit(ERGO, data), rabc.fit(ERGO, changed.iloc[list(order)], seed=1)
    shift, scale = np.array([origin, 0, 0, 0, 0, 0]), unit ** np.array([1, 1, 1, 1, 2, 2])
    np.testing.assert_allclose(other.estimate.theta / scale - shift, original.estimate.theta, rtol=1e-4)
    assert other.estimate.guarded_rows == original.estimate.guarded_rows
    back = {
        name: draws / a - b for (name, draws), a, b in zip(other.draws.items(), scale, shift, strict=True)
    }
    assert_same_posterior(back, original.draws)


def test_a_transformed_response_is_the_same_as_a_transformed_column():
    inside = rabc.estimate(rabc.from_formula(f"log(effort) ~{ERGO.split('~')[1]}", DATA))
    outside = rabc.estimate(rabc.from_formula(ERGO, DATA.assign(effort=np.log(DATA["effort"]))))
    np.testing.assert_allclose(inside.theta, outside.theta)


def test_default_priors_follow_the_robust_scale_and_are_printed():
    def scales(size):
        priors = rabc.from_formula(
            ERGO, DATA.assign(effort=DATA["effort"] + size * (DATA.index == 5))
        ).specification.priors
        return np.array(
            [float(text.rstrip(")").replace("(", ",").split(",")[-1]) for text in priors.values()]
        )

    np.testing.assert_allclose(scales(1e9), scales(0), rtol=0.25)
    assert "Lomax" in str(rabc.fit(ERGO, DATA))


def test_chains_that_cannot_converge_say_so():
    with pytest.warns(rabc.RobustABCWarning, match="have not converged") as caught:
        posterior = rabc.sample(
            rabc.location_scale(DATA["effort"], prior={"mu": "Normal(10, 0.00001)"}), ess=1, chains=2
        )
    assert "Do not rely" in str(posterior)
    assert caught[-1].filename == __file__


def test_a_prior_that_excludes_the_data_is_an_error():
    with pytest.raises(rabc.ConvergenceError, match=r"Uniform\(100, 101\), which excludes it"):
        rabc.fit(ERGO, DATA, prior_fixed="Uniform(100, 101)")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "method must be one of"),
        ({"ess": 0}, "ess must be a whole number"),
        ({"seed": -1}, "seed must be a whole number"),
        ({"bandwidth": 1.0, "acceptance": 0.01}, "not both"),
        ({"bandwidth": -1.0}, "must be positive"),
        ({"bandwidth": 1e-6, "method": "mcmc"}, "would accept about"),
        ({"acceptance": 5.0}, "0.001 is 0.1 %"),
        ({"acceptance": 0.01, "method": "exact"}, "not of exact"),
        ({"precision": "half"}, "precision must be"),
        ({"c1": 0}, "c1 must be positive"),
        ({"c2": np.nan}, "c2 must be positive"),
        ({"prior_fixed": "Normal(0, -1)"}, "impossible scale"),
        ({"prior_fixed": "Normal(0, 1, 2, 3)"}, "cannot read the prior"),
        ({"prior_fixed": "print('x')"}, "cannot read the prior"),
        ({"prior_fixed": "Normal(0, len('ab'))"}, "cannot read the prior"),
        ({"prior_variance": {"var(x)": "HalfCauchy(1)"}}, r"names \['var\(x\)'\]"),
        ({"prior_correlation": 0}, "LKJ"),
        ({"leverage": [1, 0.5]}, "each of the 36 rows"),
        ({"leverage": [2] * 36}, r"one weight in \(0, 1\]"),
        ({"seed": None}, "seed must be a whole number"),
    ],
)
def test_an_impossible_option_is_refused(options, message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.fit(ERGO, DATA, **options)


@pytest.mark.parametrize(
    ("y", "message"), [([2, 2, 2], "constant"), ([1, 2], "too few"), ([1, 2, np.inf], "finite")]
)
def test_an_unusable_sample_is_refused(y, message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.location_scale(y)
