"""Ordinary NumPyro models, with synthetic data for them."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

ROWS = 100


def linear(x, y=None):
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([2]).to_event(1))
    sigma = numpyro.sample("sigma", dist.HalfNormal(5))
    numpyro.deterministic("at_one", beta.sum())
    with numpyro.plate("rows", len(x)):
        mean = numpyro.deterministic("mean", beta[0] + beta[1] * x)
        numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def emax(x, y=None):
    e0 = numpyro.sample("e0", dist.Normal(0, 10))
    top = numpyro.sample("top", dist.Normal(0, 30))
    ed50 = numpyro.sample("ed50", dist.LogNormal(0, 2))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(2))
    dose = jnp.exp(1.5 * x)
    numpyro.sample("y", dist.Normal(e0 + top * dose / (ed50 + dose), sigma), obs=y)


def gamma(x, y=None):
    beta = numpyro.sample("beta", dist.Normal(jnp.zeros(2), 5))
    shape = numpyro.sample("shape", dist.Exponential(0.1))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Gamma(shape, shape / jnp.exp(beta[0] + beta[1] * x)), obs=y)


def poisson(x, y=None):
    beta = numpyro.sample("beta", dist.Normal(jnp.zeros(2), 5))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("y", dist.Poisson(jnp.exp(beta[0] + beta[1] * x)), obs=y)


class Case(NamedTuple):
    function: Any
    truth: dict
    draw: Any
    spoil: Any

    def data(self, seed=0, outliers=False):
        generator = np.random.default_rng(seed)
        x = generator.normal(size=ROWS)
        y = self.draw(generator, x)
        if outliers:
            y[: ROWS // 20] = self.spoil(y[: ROWS // 20])
        return x, y


CASES = {
    "linear": Case(
        linear, {"beta": [1, 2], "sigma": 0.5}, lambda g, x: g.normal(1 + 2 * x, 0.5), lambda y: y + 30
    ),
    "emax": Case(
        emax,
        {"e0": 2, "top": 10, "ed50": 1, "sigma": 0.7},
        lambda g, x: g.normal(2 + 10 / (1 + np.exp(-1.5 * x)), 0.7),
        lambda y: y + 30,
    ),
    "gamma": Case(
        gamma,
        {"beta": [1, 0.5], "shape": 4},
        lambda g, x: g.gamma(4, np.exp(1 + 0.5 * x) / 4),
        lambda y: y * 30,
    ),
    "poisson": Case(
        poisson, {"beta": [1.5, 0.5]}, lambda g, x: g.poisson(np.exp(1.5 + 0.5 * x)), lambda y: y + 60
    ),
}

GROUPS = 6


def centred(group, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfNormal(3))
    with numpyro.plate("groups", GROUPS):
        level = numpyro.sample("level", dist.Normal(mu, tau))
    numpyro.sample("y", dist.Normal(level[group], 1), obs=y)


def non_centred(group, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfNormal(3))
    with numpyro.plate("groups", GROUPS):
        level = numpyro.deterministic("level", mu + tau * numpyro.sample("z", dist.Normal()))
    numpyro.sample("y", dist.Normal(level[group], 1), obs=y)


def grouped_counts(group, y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfNormal(1))
    with numpyro.plate("groups", GROUPS):
        level = numpyro.sample("level", dist.Normal(mu, tau))
    numpyro.sample("y", dist.Poisson(jnp.exp(level[group])), obs=y)


def grouped_data(counts=False):
    generator, group = np.random.default_rng(0), np.arange(10 * GROUPS) % GROUPS
    level = generator.normal(size=GROUPS)[group]
    return group, generator.poisson(np.exp(2 + level)) if counts else generator.normal(1 + 3 * level)


def run(mcmc, *args, seed=0, **kwargs):
    """Draws ``(chain, draw)`` of each scalar, by name."""
    mcmc.run(jax.random.key(seed), *args, **kwargs)
    return scalars(mcmc.get_samples(group_by_chain=True))


def scalars(draws):
    return {
        name + (str(list(index)) if index else ""): np.asarray(values)[:, :, *index]
        for name, values in draws.items()
        if name != "mean"
        for index in np.ndindex(values.shape[2:])
    }


@functools.cache
def nuts(function):
    """NumPyro's own sampler, which knows nothing of this package."""
    kernel = NUTS(function, target_accept_prob=0.9)
    return MCMC(kernel, num_warmup=400, num_samples=4000, progress_bar=False, jit_model_args=True)


def assert_close_to(draws, reference):
    """Medians within half a standard deviation, and 95 % intervals at most 25 % wider or 20 % narrower."""
    for name, theirs in reference.items():
        (low, median, high), ends = (np.quantile(d, [0.025, 0.5, 0.975]) for d in (draws[name], theirs))
        assert abs(median - ends[1]) < 0.5 * theirs.std(), name
        assert 0.8 < (high - low) / (ends[2] - ends[0]) < 1.25, name
