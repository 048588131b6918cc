"""The usual Bayesian answer to outliers: Student-t rows and group effects, sampled by NumPyro's NUTS."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax import Array
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, init_to_median

from studies.fitting import describe
from studies.nested import COEFFICIENT_SCALE, VARIANCE_SCALE, Sample

_WARMUP, _DRAWS = 250, 500
_FEWEST_EFFECTIVE, _MOST_DIVERGENT = 50, 0.01


def _model(y: Array) -> None:
    groups, treatments = y.shape
    coefficients = numpyro.sample("coefficients", dist.Normal(0, COEFFICIENT_SCALE).expand([treatments]))
    # Squared scales stand for the variances: they describe the bulk, and a t's variance counts its outliers.
    squares = numpyro.sample("squares", dist.HalfCauchy(VARIANCE_SCALE).expand([2]))
    freedom = numpyro.sample("freedom", dist.Gamma(2, 0.1).expand([2]))
    # The effects are centred on the intercept, which suits NUTS when each group has several rows.
    levels = dist.StudentT(freedom[0], coefficients[0], jnp.sqrt(squares[0])).expand([groups, 1])
    means = numpyro.sample("levels", levels) + coefficients.at[0].set(0)
    numpyro.sample("y", dist.StudentT(freedom[1], means, jnp.sqrt(squares[1])), obs=y)


@jax.jit
def _chain(seed: Array, y: Array) -> tuple[Array, Array]:
    kernel = NUTS(_model, init_strategy=init_to_median)
    chain = MCMC(kernel, num_warmup=_WARMUP, num_samples=_DRAWS, progress_bar=False)
    chain.run(jax.random.key(seed), y)
    draws = chain.get_samples()
    return jnp.hstack([draws["coefficients"], draws["squares"]]), chain.get_extra_fields()["diverging"].mean()


def student(samples: Mapping[int, Sample]) -> pd.DataFrame:
    """Records like those of ``nested.robust``."""
    records = []
    for key, sample in samples.items():
        draws, divergent = map(np.asarray, _chain(key, sample.y))
        ess = effective_sample_size(draws[None]).min()
        status = "ok" if ess >= _FEWEST_EFFECTIVE and divergent <= _MOST_DIVERGENT else "unreliable"
        for (name, truth), own in zip(sample.truth.items(), draws.T, strict=True):
            record = {"replication": key, "parameter": name, "truth": truth, "status": status, "ess": ess}
            records.append(record | describe(own, truth))
    return pd.DataFrame(records)
