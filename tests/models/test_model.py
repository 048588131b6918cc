"""A user's own model: the public door, its checks, and the engine under jit and vmap."""

import inspect
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import robabc_jax as rabc
from robabc_jax.core.psi import huber, huber_second_moment
from tests.support import ESTIMATES, POSTERIORS, assert_matches_reference, assert_same_posterior

CHEM = rabc.dataset("chem")["y"].to_numpy()
PRIOR = {"mu": dist.Normal(0.0, 10.0), "sigma": dist.HalfCauchy(5.0)}
START = {"mu": 3.0, "sigma": 1.0}


def proposal_two(theta, y, data):
    z = (y - theta["mu"]) / theta["sigma"]
    return jnp.stack([huber(z, 1.345), huber(z, 2.07) ** 2], 1)


def correction(theta, data):
    return jnp.array([0, len(CHEM) * huber_second_moment(2.07)])


def normal_sample(theta, noise, data):
    return theta["mu"] + theta["sigma"] * noise


def huber_model(y=CHEM, start=START):
    return rabc.Model(proposal_two, normal_sample, PRIOR, y, correction=correction, start=start)


def test_a_users_model_matches_the_reference():
    posterior = rabc.sample(huber_model())
    assert posterior.method == "exact"
    assert posterior.estimate.values == pytest.approx(ESTIMATES["chem"]["robust"], rel=1e-5)
    assert_matches_reference(posterior, POSTERIORS["chem"])


def test_the_sandwich_matches_hubers_asymptotic_variance():
    found = rabc.estimate(huber_model())
    efficiency = (2 * stats.norm.cdf(1.345) - 1) ** 2 / huber_second_moment(1.345)
    # 8,192 simulations leave a standard error 0.8 % uncertain.
    assert found.se[0] == pytest.approx(found.theta[1] / np.sqrt(len(CHEM) * efficiency), rel=4 * 0.008)
    inverse = np.linalg.inv(found.sensitivity)
    np.testing.assert_allclose(found.sandwich, inverse @ found.variability @ inverse.T, rtol=1e-8)


def test_the_root_is_found_from_a_start_where_every_residual_is_clipped():
    found = rabc.estimate(huber_model(1e4 + 50 * CHEM, start=None))
    expected = ESTIMATES["chem"]["robust"]
    assert found.theta == pytest.approx([1e4 + 50 * expected["mu"], 50 * expected["sigma"]], rel=1e-6)


@pytest.mark.slow
def test_the_posterior_is_invariant_to_reparameterisation():
    def original(theta):
        return {"mu": theta["half"] * 2, "sigma": jnp.sqrt(theta["variance"])}

    def equations(theta, y, data):
        # The chain rule multiplies the equations by a function of θ, as it would a score.
        scores = proposal_two(original(theta), y, data).sum(0) - correction(theta, data)
        return scores * jnp.array([2 / original(theta)["sigma"], 1 / theta["variance"]])

    squared = dist.TransformedDistribution(dist.HalfCauchy(5.0), dist.transforms.PowerTransform(2.0))
    model = rabc.Model(
        equations,
        lambda theta, noise, data: normal_sample(original(theta), noise, data),
        {"half": dist.Normal(0.0, 5.0), "variance": squared},
        CHEM,
        start={"half": 1.5, "variance": 1.0},
    )
    draws = {name: np.asarray(value) for name, value in original(rabc.sample(model, seed=1).draws).items()}
    assert_same_posterior(draws, rabc.sample(huber_model()).draws)


def test_a_step_like_psi_gets_its_sensitivity_from_differences():
    y = np.random.default_rng(0).normal(5, 2, 201)
    model = rabc.Model(
        lambda theta, y, data: jnp.sign(y - theta["mu"]).sum(),
        lambda theta, noise, data: theta["mu"] + 2 * noise,
        {"mu": dist.Normal(0.0, 100.0)},
        y,
    )
    found = rabc.estimate(model)
    assert np.sort(y)[99] <= found.theta[0] <= np.sort(y)[101]
    # 2,600 simulations leave it about 1.6 % uncertain.
    assert found.se[0] == pytest.approx(2 * np.sqrt(np.pi / 2 / 201), rel=4 * 0.016)
    with pytest.raises(rabc.InputError, match="continuous"):
        rabc.sample(model, method="exact")


def test_estimate_works_under_jit_and_vmap_and_compiles_once():
    chex.clear_trace_counter()

    @jax.jit
    @jax.vmap
    @chex.assert_max_traces(n=1)
    def fit(y):
        return rabc.estimate(
            rabc.Model(proposal_two, normal_sample, PRIOR, y, correction=correction, start=START)
        )

    expected = np.array(list(ESTIMATES["chem"]["robust"].values()))
    for shift in (0.5, -0.25):
        found = fit(np.stack([CHEM, CHEM + shift, np.full_like(CHEM, 3)]))
        np.testing.assert_allclose(found.theta[:2], [expected, expected + np.array([shift, 0])], rtol=1e-4)
        assert found.converged.tolist() == [True, True, False]


def test_the_correction_is_not_evaluated_while_sampling():
    from robabc_jax.fitting.estimates import fit_model
    from robabc_jax.fitting.runtime import Runtime
    from robabc_jax.samplers.approximate import abc_mcmc
    from robabc_jax.samplers.exact import kernel as exact

    calls = []

    def counted(theta, data):
        calls.append(1)
        return correction(theta, data)

    model = rabc.Model(proposal_two, normal_sample, PRIOR, CHEM, correction=counted, start=START)
    target, _ = fit_model(model, Runtime.choose(model.problem, None, None), 0)
    before = len(calls)
    for kernel, tuning in (
        (exact.Exact(), exact.Tuning(1.0, 1.0, 1.0)),
        (abc_mcmc.AbcMcmc(), abc_mcmc.Tuning(1.0)),
    ):
        with jax.enable_x64(True):
            state = kernel.init(target, 4)
            jax.eval_shape(
                lambda t, s, own, k=kernel: k.build(t)(jax.random.key(0), s, own), target, state, tuning
            )
    assert len(calls) == before > 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimating_function": lambda t, y, d: y - t["mu"]}, r"estimating function returns shape \(24,\)"),
        ({"estimating_function": lambda t, y, d: jnp.ones((24, 3))}, r"shape \(24, 3\).*2 parameters"),
        ({"simulator": lambda t, u, d: u[:5]}, r"simulator returns shape \(5,\)"),
        ({"correction": lambda t, d: jnp.ones(3)}, r"correction returns shape \(3,\)"),
        ({"y": [1.0, np.nan, 2.0]}, r"y has a non-finite value: nan at index \[1\]"),
        ({"y": ["a", "b"]}, "y must be numeric"),
        ({"y": [1.0]}, "too few rows"),
        ({"data": {"x": np.array([1, np.inf])}}, r"data\['x'\] has a non-finite value"),
        ({"prior": {"mu": 3.0}}, "'mu' is not a NumPyro distribution"),
        ({"prior": {"k": dist.Poisson(2.0)}}, "'k' is discrete"),
        ({"start": {"sigma": -1.0}}, "inside the support"),
        ({"start": {"sd": 1.0}}, r"start names \['sd'\]"),
        ({"start": np.array([3.0, 1.0])}, "start must be a dict by parameter name"),
        ({"start": {"mu": "three"}}, "start of 'mu' must be numeric"),
        ({"noise": "uniform"}, "noise must be"),
    ],
)
def test_a_faulty_model_is_refused_with_the_cause(change, message):
    given = {"estimating_function": proposal_two, "simulator": normal_sample, "prior": PRIOR, "y": CHEM}
    with pytest.raises(rabc.InputError, match=message):
        rabc.Model(**given | change)


def test_using_the_package_leaves_jax_settings_alone():
    script = (
        "import jax; before = dict(jax.config.values); import robabc_jax as r;"
        "r.sample(r.location_scale(r.dataset('chem')['y'])); assert dict(jax.config.values) == before"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_help_shows_the_users_arguments_alone_and_the_others_still_work():
    assert list(inspect.signature(rabc.Model).parameters)[-2:] == ["log_likelihood", "weights"]
    assert rabc.Model(proposal_two, normal_sample, PRIOR, CHEM, screen=None, labels=None).screen is None
    with pytest.raises(TypeError, match="no argument 'strat'"):
        rabc.Model(proposal_two, normal_sample, PRIOR, CHEM, strat=START)
