"""``RobustABC`` under NumPyro's own ``MCMC``."""

import copy
import functools
import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, Predictive
from numpyro.infer.util import potential_energy

import robabc_jax as rabc
from robabc_jax.results.diagnostics import bulk_ess
from tests import numpyro_models as models
from tests.numpyro_models import CASES, assert_close_to, nuts, run, scalars
from tests.support import assert_same_posterior

X, Y = CASES["linear"].data(outliers=True)


@functools.cache
def driver_draws():
    return scalars(rabc.sample(rabc.from_numpyro(models.linear, X, y=Y), ess=1000).draws)


@functools.cache
def finished(chain_method):
    mcmc = MCMC(
        rabc.RobustABC(models.linear),
        num_warmup=100,
        num_samples=1000,
        num_chains=2,
        chain_method=chain_method,
        progress_bar=False,
    )
    mcmc.run(jax.random.PRNGKey(0), X, y=Y)
    return mcmc


def assert_good_chains(draws):
    assert_same_posterior(draws, driver_draws())
    for values in draws.values():
        assert values.shape == (2, 1000)
        assert bulk_ess(values) > 1000
        assert abs(np.corrcoef(values)[0, 1]) < 4 / np.sqrt(500)


@pytest.mark.slow
@pytest.mark.parametrize("chain_method", ["sequential", "vectorized"])
def test_chains_are_independent_and_agree_with_our_own_driver(chain_method):
    assert_good_chains(scalars(finished(chain_method).get_samples(group_by_chain=True)))


PARALLEL = """
import sys, jax, numpy, robabc_jax
from numpyro.infer import MCMC
from tests.numpyro_models import CASES, linear, run

x, y = CASES["linear"].data(outliers=True)
mcmc = MCMC(robabc_jax.RobustABC(linear), num_warmup=100, num_samples=1000, num_chains=2)
assert mcmc.chain_method == "parallel"
numpy.savez(sys.argv[1], **run(mcmc, x, y=y))
"""


@pytest.mark.slow
def test_parallel_chains_run_on_two_devices(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", PARALLEL, tmp_path / "draws.npz"],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "screen set aside 5" in done.stderr
    assert_good_chains(dict(np.load(tmp_path / "draws.npz")))


def test_deterministic_sites_are_collected_and_left_out_of_the_summary(capsys):
    mcmc = finished("sequential")
    samples = mcmc.get_samples()
    np.testing.assert_allclose(samples["at_one"], np.sum(np.asarray(samples["beta"]), -1), rtol=1e-5)
    assert samples["mean"].shape == (2000, len(X))
    mcmc.print_summary()
    printed = capsys.readouterr().out
    assert "beta[1]" in printed and "sigma" in printed and "at_one" not in printed


def test_predictive_reproduces_the_clean_rows():
    predicted = Predictive(models.linear, finished("sequential").get_samples())(jax.random.key(1), X)["y"]
    low, high = np.quantile(np.asarray(predicted), [0.001, 0.999], axis=0)
    inside = (low < Y) & (high > Y)
    assert not inside[:5].any() and inside[5:].mean() > 0.97


def test_arviz_reads_the_run():
    arviz = pytest.importorskip("arviz")
    data = arviz.from_numpyro(finished("sequential"), log_likelihood=True)
    assert data.posterior["beta"].shape == (2, 1000, 2)
    assert data.log_likelihood["y"].shape == (2, 1000, len(Y))
    assert 0.5 < float(data.sample_stats["acceptance_rate"].mean()) <= 1


def test_the_estimate_names_the_outliers():
    assert finished("sequential").sampler.estimate.guarded_rows == ("1", "2", "3", "4", "5")
    with pytest.raises(rabc.InputError, match=r"before MCMC\.run"):
        _ = rabc.RobustABC(models.linear).estimate


def test_a_finished_run_is_pickled_and_goes_on_without_a_new_pilot(monkeypatch):
    original = finished("sequential")
    loaded = pickle.loads(pickle.dumps(original))
    np.testing.assert_array_equal(loaded.get_samples()["beta"], original.get_samples()["beta"])
    assert loaded.sampler.estimate.to_dict() == original.sampler.estimate.to_dict()
    monkeypatch.delattr("robabc_jax.api.numpyro_kernel.run_pilot")
    assert_good_chains(run(loaded, X, y=Y, seed=1))
    loaded.post_warmup_state = pickle.loads(pickle.dumps(original.last_state))
    assert_good_chains(run(loaded, X, y=Y, seed=2))


@pytest.mark.slow
def test_counts_take_the_adjusted_sampler():
    x, y = CASES["poisson"].data()
    mcmc = MCMC(rabc.RobustABC(models.poisson), num_warmup=20, num_samples=700, progress_bar=False)
    draws = run(mcmc, x, y=y)
    assert_close_to(draws, run(nuts(models.poisson), x, y=y))
    assert min(map(bulk_ess, draws.values())) > 250


@pytest.mark.slow
def test_a_reused_mcmc_follows_new_data_and_never_continues_on_old_ones_in_silence():
    kernel = rabc.RobustABC(models.linear)
    mcmc = MCMC(kernel, num_warmup=10, num_samples=200, progress_bar=False, jit_model_args=True)
    first, second = run(mcmc, X, y=Y), run(mcmc, X, y=Y + 3)
    assert np.median(second["beta[0]"]) - np.median(first["beta[0]"]) == pytest.approx(3, abs=0.03)
    mcmc.post_warmup_state = mcmc.last_state
    with pytest.warns(rabc.RobustABCWarning, match="warm-up on other data"):
        run(mcmc, X, y=Y)
        jax.effects_barrier()


def test_data_too_fine_for_single_precision_are_refused():
    # At 10, float32 resolves 1e-6, and the solver needs a two-hundredth of a standard error of 1e-5.
    y = 10 + 2e-4 * CASES["linear"].data()[1]
    with pytest.raises(rabc.InputError, match="enable_x64"):
        rabc.RobustABC(models.linear).init(jax.random.key(0), 0, None, (X,), {"y": y})


def test_initial_values_point_to_the_start_option():
    with pytest.raises(rabc.InputError, match="start="):
        rabc.RobustABC(models.linear).init(jax.random.key(0), 0, {"sigma": 1.0}, (X,), {"y": Y})


def test_nuts_takes_its_options_and_gives_its_fields():
    x, y = CASES["linear"].data()
    kernel = rabc.RobustABC(models.linear, method="screened", target_accept_prob=0.99, max_tree_depth=3)
    mcmc = MCMC(kernel, num_warmup=300, num_samples=300, progress_bar=False)
    fields = (
        "potential_energy",
        "num_steps",
        "energy",
        "adapt_state.step_size",
        "z_grad",
        "z.sigma",
        "z.beta",
    )
    mcmc.run(jax.random.key(0), x, y=y, extra_fields=fields)
    found = mcmc.get_extra_fields()
    assert found["num_steps"].max() == 2**3 - 1 and found["accept_prob"].mean() > 0.96
    assert (found["energy"] >= found["potential_energy"]).all() and np.ptp(
        found["adapt_state.step_size"]
    ) == 0
    # Nothing is set aside, so the potential is that of NUTS.
    last = {name: found[f"z.{name}"][-1] for name in ("beta", "sigma")}
    value, gradient = jax.value_and_grad(functools.partial(potential_energy, models.linear, (x,), {"y": y}))(
        last
    )
    assert found["potential_energy"][-1] == pytest.approx(float(value), rel=1e-4)
    np.testing.assert_allclose(found["z_grad"]["beta"][-1], gradient["beta"], rtol=1e-3, atol=1e-2)


def test_what_only_nuts_has_is_refused_by_name_where_it_does_not_run():
    with pytest.raises(rabc.InputError, match=r"Only NUTS has the field 'num_steps'.*screened"):
        copy.copy(finished("sequential")).run(jax.random.key(0), X, y=Y, extra_fields=("num_steps",))
    with pytest.raises(rabc.InputError, match=r"Only NUTS has target_accept_prob.*screened"):
        rabc.from_numpyro(rabc.RobustABC(models.linear, target_accept_prob=0.9), X, y=Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exact", "dense_mass": True}, "Only NUTS has dense_mass"),
        ({"init_strategy": None}, "does not take init_strategy.*start="),
        ({"target_accept": 0.9}, "no option 'target_accept'.*target_accept_prob"),
        ({"target_accept_prob": 95}, "between 0 and 1"),
        ({"max_tree_depth": 0}, "max_tree_depth must be a whole number"),
        ({"dense_mass": "no"}, "dense_mass must be True or False"),
    ],
)
def test_other_options_of_nuts_are_refused_with_the_reason(options, message):
    with pytest.raises(rabc.InputError, match=message):
        rabc.RobustABC(models.linear, **options)


def test_predictions_come_with_the_weights_of_their_own_rows():
    joined = rabc.sample(rabc.from_numpyro(models.linear, X, y=Y), ess=1000).predict(weights=True)
    assert list(joined.index[joined["guarded"]]) == [0, 1, 2, 3, 4]
    assert (Y[:5] > joined["upper"][:5]).all() and not joined.isna().any(axis=None)


def test_numpyros_validation_is_left_as_it_was():
    before = dist.Distribution._validate_args
    rabc.from_numpyro(models.linear, X, y=Y)
    assert dist.Distribution._validate_args is before
