"""The classical model of any family with at most a random intercept, under NUTS in two parallel chains.

python responses.py DESIGN FAMILY FORM OUT
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import expit, log_ndtr
from numpyro.infer import MCMC, NUTS

WARMUP, DRAWS = 500, 2000


def log_likelihood(family, data, eta, reported):
    y = data["y"]
    if family == "ordinal":
        law = dist.Normal(0, 5).expand([int(y.max()) - 1])
        cuts = numpyro.sample("cuts", dist.TransformedDistribution(law, dist.transforms.OrderedTransform()))
        reported.append(cuts)
        return dist.OrderedLogistic(eta, cuts).log_prob(y.astype(int) - 1)
    if family == "poisson":
        return dist.Poisson(jnp.exp(eta)).log_prob(y)
    reported.append((spread := numpyro.sample("spread", dist.HalfCauchy(1)))[None])
    if family == "gaussian":
        beyond = log_ndtr(data["sides"] * (eta - y) / spread)
        return jnp.where(data["sides"] == 0, dist.Normal(eta, spread).log_prob(y), beyond)
    if family == "negative_binomial":
        return dist.NegativeBinomial2(jnp.exp(eta), 1 / spread).log_prob(y)
    if family == "gamma":
        logs = dist.Gamma(1 / spread, jnp.exp(-eta) / spread).log_prob(np.where(y > 0, y, 1))
        return jnp.where(y > 0, logs, -1e10)
    shapes = expit(eta) / spread, expit(-eta) / spread
    return (dist.Beta(*shapes) if family == "beta" else dist.BetaBinomial(*shapes, data["trials"])).log_prob(
        y
    )


def model(family, data, centred):
    """The columns are standardised, as brms and rstanarm would have them."""
    reported = [numpyro.sample("beta", dist.Normal(0, 10).expand([data["x"].shape[1]]))]
    eta = data["offset"] + data["x"] @ reported[0]
    if "group" in data:
        reported.append((sd := numpyro.sample("sd", dist.HalfCauchy(1)))[None])
        effects = numpyro.sample("b", dist.Normal(0, sd if centred else 1).expand([data["group"].max() + 1]))
        eta += (effects if centred else sd * effects)[data["group"]]
    logs = log_likelihood(family, data, eta, reported)
    if "zero" in data:
        reported.append(numpyro.sample("zero", dist.Normal(0, 5).expand([data["zero"].shape[1]])))
        odds = data["zero"] @ reported[-1]
        logs = jnp.where(data["y"] > 0, logs, jnp.logaddexp(odds, logs)) - jnp.logaddexp(odds, 0)
    numpyro.factor("y", logs.sum())
    numpyro.deterministic("reported", jnp.concatenate(reported))


def main():
    path, family, form, out = sys.argv[1:]
    numpyro.set_host_device_count(2)
    data = dict(np.load(path))

    def run(key):
        sampler = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        sampler.run(key, family, data, form == "centred")
        return sampler.get_samples()["reported"]

    keys = jax.random.split(jax.random.PRNGKey(0), 2)
    sample = jax.pmap(run).lower(keys).compile()
    started = time.perf_counter()
    kept = np.asarray(sample(keys))
    np.savez(out, draws=kept, seconds=time.perf_counter() - started)


if __name__ == "__main__":
    main()
