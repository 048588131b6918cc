"""What a NumPyro user would write for a robust mixed model: Student-t errors, under NUTS.

python student_t.py DATA FIXED_FORMULA GROUP CHAINS DRAWS OUT [--warm]
"""

import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from formulaic import model_matrix
from numpyro.infer import MCMC, NUTS


def model(x, group, levels, y):
    beta = numpyro.sample("beta", dist.Normal(0, 10).expand([x.shape[1]]))
    variances = numpyro.sample("variances", dist.HalfCauchy(7).expand([2]))
    effects = numpyro.sample("effects", dist.Normal(0, variances[0] ** 0.5).expand([levels]))
    numpyro.sample("y", dist.StudentT(4, x @ beta + effects[group], variances[1] ** 0.5), obs=y)


def main():
    path, formula, grouping, chains, draws, out = sys.argv[1:7]
    numpyro.set_host_device_count(int(chains))
    table = pd.read_csv(path)
    y, x = (matrix.to_numpy(float) for matrix in model_matrix(formula, table))
    group, levels = pd.factorize(table[grouping])

    def run(key):
        sampler = MCMC(NUTS(model), num_warmup=500, num_samples=int(draws), progress_bar=False)
        sampler.run(key, x, group, len(levels), y[:, 0])
        samples = sampler.get_samples()
        return jax.numpy.concatenate([samples["beta"], samples["variances"]], 1)

    sample, keys = jax.pmap(run), jax.random.split(jax.random.PRNGKey(0), int(chains))
    if "--warm" in sys.argv:
        sample(keys).block_until_ready()
    started = time.perf_counter()
    kept = np.asarray(sample(keys))
    np.savez(out, draws=kept, seconds=time.perf_counter() - started)


if __name__ == "__main__":
    main()
