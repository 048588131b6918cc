"""What a NumPyro user would write for a count model with a random intercept, under NUTS.

python glmm.py DATA FAMILY FORM DRAWS OUT
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS


def model(x, y, trials, group, family, centred):
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
    variances = numpyro.sample("variances", dist.HalfCauchy(1).expand([1 + (family == "negative_binomial")]))
    sd, levels = variances[0] ** 0.5, int(group.max()) + 1
    effects = numpyro.sample("effects", dist.Normal(0, sd if centred else 1).expand([levels]))
    predictor = x @ beta + (effects if centred else sd * effects)[group]
    if family == "binomial":
        law = dist.Binomial(trials, logits=predictor)
    elif family == "poisson":
        law = dist.Poisson(jnp.exp(predictor))
    else:
        law = dist.NegativeBinomial2(jnp.exp(predictor), 1 / variances[1])
    numpyro.sample("y", law, obs=y)


def main():
    path, family, form, draws, out = sys.argv[1:]
    numpyro.set_host_device_count(2)
    arrays = dict(np.load(path))

    def run(key):
        sampler = MCMC(NUTS(model), num_warmup=500, num_samples=int(draws), progress_bar=False)
        sampler.run(key, **arrays, family=family, centred=form == "centred")
        samples = sampler.get_samples()
        return jnp.concatenate([samples["beta"], samples["variances"]], 1)

    sample, keys = jax.pmap(run), jax.random.split(jax.random.PRNGKey(0), 2)
    sample(keys).block_until_ready()
    started = time.perf_counter()
    kept = np.asarray(sample(keys))
    np.savez(out, draws=kept, seconds=time.perf_counter() - started)


if __name__ == "__main__":
    main()
