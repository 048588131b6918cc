"""Any linear mixed model with Student-t rows, under NUTS in two parallel chains.

python student_mixed.py DESIGN FORM OUT
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS

WARMUP, DRAWS = 500, 2000


def model(x, y, terms, centred):
    """The response and the columns are standardised, as brms and rstanarm would have them."""
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
    means, reported = x @ beta, [beta]
    for i, (index, columns) in enumerate(terms):
        size, levels = columns.shape[1], int(index.max()) + 1
        root = jnp.diag(sds := numpyro.sample(f"sds{i}", dist.HalfCauchy(1).expand([size])))
        if size > 1:
            root @= numpyro.sample(f"correlations{i}", dist.LKJCholesky(size))
        reported.append((root @ root.T)[np.tril_indices(size)])
        if not centred:
            effects = numpyro.sample(f"effects{i}", dist.Normal().expand([levels, size])) @ root.T
        elif size == 1:
            effects = numpyro.sample(f"effects{i}", dist.Normal(0, sds).expand([levels, 1]))
        else:
            law = dist.MultivariateNormal(jnp.zeros(size), scale_tril=root)
            effects = numpyro.sample(f"effects{i}", law.expand([levels]))
        means += (columns * effects[index]).sum(1)
    sigma = numpyro.sample("sigma", dist.HalfCauchy(1))
    numpyro.sample("y", dist.StudentT(numpyro.sample("freedom", dist.Gamma(2, 0.1)), means, sigma), obs=y)
    numpyro.deterministic("reported", jnp.concatenate([*reported, sigma[None] ** 2]))


def main():
    path, form, out = sys.argv[1:]
    numpyro.set_host_device_count(2)
    given = dict(np.load(path))
    terms = [(given[f"index{i}"], given[f"columns{i}"]) for i in range(len(given) // 2 - 1)]

    def run(key):
        sampler = MCMC(NUTS(model), num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        sampler.run(key, given["x"], given["y"], terms, form == "centred")
        return sampler.get_samples()["reported"]

    keys = jax.random.split(jax.random.PRNGKey(0), 2)
    sample = jax.pmap(run).lower(keys).compile()
    started = time.perf_counter()
    kept = np.asarray(sample(keys))
    np.savez(out, draws=kept, seconds=time.perf_counter() - started)


if __name__ == "__main__":
    main()
