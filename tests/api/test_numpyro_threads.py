"""NumPyro's handlers and its validation flag are global, so two threads must never run it at once."""

import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import robabc_jax as rabc
from robabc_jax.models.from_numpyro.tracing.reading import read
from tests.batch_inputs import ESS


def slow_mean(y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 10))
    time.sleep(0.02)  # Another thread gets its chance between the sites.
    numpyro.sample("y", dist.Normal(mu, 1).expand([20]), obs=y)


def simulated(seed):
    return handlers.trace(handlers.seed(slow_mean, seed)).get_trace()


@pytest.fixture(autouse=True)
def validation_stays_on():
    with numpyro.validation_enabled(True):
        yield
        with pytest.raises(ValueError, match="invalid scale"):
            dist.Normal(0, -1)


@pytest.mark.slow
def test_a_batch_whose_models_builders_and_reduce_all_run_numpyro():
    def build(seed):
        return rabc.from_numpyro(slow_mean, np.asarray(simulated(seed)["y"]["value"]))

    def reduce(posterior):
        assert list(simulated(0)) == ["mu", "y"]
        return posterior.draws["mu"].mean()

    fits = rabc.batch({seed: partial(build, seed) for seed in range(4)}, ess=ESS, memory=1e-6, reduce=reduce)
    for seed in range(4):
        assert fits.reduced[seed] == pytest.approx(float(simulated(seed)["mu"]["value"]), abs=4 / 20**0.5)


def test_the_users_own_threads_can_trace_models_at_once():
    program = read(slow_mean, (np.linspace(0, 1, 20),), {}).program
    with ThreadPoolExecutor(4) as pool:
        traces = list(pool.map(lambda mu: program.at(np.array([mu], float)), range(8)))
    assert [float(trace["mu"]["value"]) for trace in traces] == list(range(8))
