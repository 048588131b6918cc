"""Small cells, ties and too many outliers: a right answer, or one that says it is not."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.core.psi import huber, huber_second_moment
from robabc_jax.models.designs.scale import huber_variance
from tests.support import ERGO, LEVELS, assert_quantile


def with_a_pair(gap):
    y = np.random.default_rng(0).normal(size=60)
    return {"y": np.r_[y[:58], 1 - gap / 2, 1 + gap / 2], "g": ["a"] * 29 + ["b"] * 29 + ["c"] * 2}


@pytest.mark.parametrize("gap", [0.5, 5.0])
def test_a_level_of_two_rows_has_their_midpoint_and_the_posterior_of_a_mean_of_two(gap):
    posterior = rabc.fit("y ~ 0 + g", with_a_pair(gap), prior_fixed="Normal(0, 100)")
    assert posterior.warnings == ()
    assert posterior.estimate.theta[2] == pytest.approx(1, abs=0.01)
    *_, level, variance = posterior.draws.values()
    for share in LEVELS.values():
        assert_quantile((level - 1) / np.sqrt(variance / 2), stats.norm.ppf(share), share)


@pytest.mark.parametrize("gap", [20, 1e9])
def test_a_pair_that_disagrees_grossly_is_named(gap):
    data = with_a_pair(0.0)
    data["y"][-1] += gap
    (warning,) = rabc.estimate(rabc.from_formula("y ~ 0 + g", data)).warnings
    assert warning.startswith("Do not rely on g[c]:")


def test_beyond_the_breakdown_point_the_result_says_so_and_the_priors_stay_weak():
    rng = np.random.default_rng(0)
    y = rng.permutation(np.r_[rng.normal(0, 0.01, 17), rng.gamma(4, 5, 7)])
    for model in (rabc.location_scale(y), rabc.from_formula("y ~ 1", {"y": y}, guard=False)):
        found = rabc.estimate(model)
        assert "more outliers than Huber's scale withstands" in found.warnings[0]
        assert float(next(iter(model.specification.priors.values())).split(",")[1][:-1]) > 10 * found.se[0]
    screened = rabc.estimate(rabc.from_formula("y ~ 1", {"y": y}))
    assert len(screened.guarded_rows) == 7 and screened.values["var(residual)"] < 3 * 0.01**2


@pytest.mark.parametrize("c2", [0.7, 2.07, np.inf])
def test_huber_variance_solves_the_scale_equation(c2):
    residuals = np.random.default_rng(0).standard_cauchy(50)
    clipped = np.minimum(residuals**2 / huber_variance(residuals, c2), c2**2)
    assert clipped.mean() == pytest.approx(huber_second_moment(c2))


def test_one_point_on_a_rating_scale_is_no_gross_error():
    data = rabc.dataset("ergoStool")
    data["effort"] = data["Subject"] % 5 + data["Type"].str[1].astype(int) + data.index.isin([0, 5, 10, 15])
    found = rabc.estimate(rabc.from_formula(ERGO, data))
    assert found.guarded_rows == ()
    assert "steps of 1" in found.warnings[0]


def test_a_root_beyond_a_bounded_prior_is_not_a_failed_solve():
    y = np.random.default_rng(0).normal(size=20)
    model = rabc.Model(
        lambda theta, y, c: huber(y - theta["mu"], c).sum(),
        lambda theta, noise, c: theta["mu"] + noise,
        {"mu": dist.Uniform(0.0, 5.0)},
        y - y.mean() + 0.1,
        data=np.inf,
        start={"mu": 0.5},
    )
    posterior, sd = rabc.sample(model), 20**-0.5
    assert posterior.warnings == ()
    for share in LEVELS.values():
        assert_quantile(
            posterior.draws["mu"], stats.truncnorm.ppf(share, -0.1 / sd, 4.9 / sd, 0.1, sd), share
        )


@pytest.mark.slow
def test_formula_models_stack_under_jit_and_vmap():
    data = rabc.dataset("ergoStool")
    models = [rabc.from_formula(ERGO, data.assign(effort=data["effort"] ** power)) for power in (1, 2)]
    found = jax.jit(jax.vmap(rabc.estimate))(jax.tree.map(lambda *leaves: np.stack(leaves), *models))
    assert found.converged.all()
    np.testing.assert_allclose(found.theta, [rabc.estimate(model).theta for model in models], rtol=1e-4)
