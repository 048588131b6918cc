"""The usual Bayesian answer to outliers: Student-t rows and group effects, sampled by NumPyro's NUTS."""

from collections.abc import Mapping, Sequence
from functools import partial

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
from studies.nested import COEFFICIENT_SCALE, VARIANCE_SCALE
from studies.scenarios import Case

_WARMUP, _DRAWS = 250, 500
_AT_ONCE = 25  # data sets
_FEWEST_EFFECTIVE, _MOST_DIVERGENT = 50, 0.01

Groups = Sequence[tuple[Array, Array]]  # the index and the columns of each grouping


def _model(y: Array, fixed: Array, groups: Groups, levels: Sequence[int]) -> None:
    coefficients = numpyro.sample("coefficients", dist.Normal(0, COEFFICIENT_SCALE).expand(fixed.shape[1:]))
    freedom = numpyro.sample("freedom", dist.Gamma(2, 0.1).expand([len(groups) + 1]))
    means, reported = fixed @ coefficients, [coefficients]
    for i, ((index, columns), count) in enumerate(zip(groups, levels, strict=True)):
        # Squared scales stand for the variances: they describe the bulk, and a t's variance counts outliers.
        size = columns.shape[1]
        squares = numpyro.sample(f"squares{i}", dist.HalfCauchy(VARIANCE_SCALE).expand([size]))
        # The first effects are centred on their coefficients, which suits NUTS when groups have several rows.
        centre, scales = coefficients[:size] * (i == 0), jnp.sqrt(squares)
        reported.append(squares)
        if size == 1:
            law = dist.StudentT(freedom[i], centre, scales).expand([count, 1])
        else:
            correlation = numpyro.sample(f"correlation{i}", dist.Uniform(-1, 1))
            root = scales[:, None] * jnp.array([[1, 0], [correlation, jnp.sqrt(1 - correlation**2)]])
            law = dist.MultivariateStudentT(freedom[i], centre, root).expand([count])
            reported.append(correlation * scales.prod(keepdims=True))
        means += (columns * (numpyro.sample(f"levels{i}", law) - centre)[index]).sum(1)
    square = numpyro.sample("square", dist.HalfCauchy(VARIANCE_SCALE).expand([1]))
    numpyro.deterministic("reported", jnp.concatenate([*reported, square]))
    numpyro.sample("y", dist.StudentT(freedom[-1], means, jnp.sqrt(square)), obs=y)


def _chain(seed: Array, y: Array, fixed: Array, groups: Groups, levels: Sequence[int]) -> tuple[Array, Array]:
    kernel = NUTS(partial(_model, levels=levels), init_strategy=init_to_median)
    chain = MCMC(kernel, num_warmup=_WARMUP, num_samples=_DRAWS, progress_bar=False)
    chain.run(jax.random.key(seed), y, fixed, groups)
    return chain.get_samples()["reported"], chain.get_extra_fields()["diverging"].mean()


@partial(jax.jit, static_argnums=4)
def _chains(
    seeds: Array, y: Array, fixed: Array, groups: Groups, levels: Sequence[int]
) -> tuple[Array, Array]:
    return jax.lax.map(lambda each: _chain(*each, groups, levels), (seeds, y, fixed), batch_size=_AT_ONCE)


def student(cases: Mapping[int, Case]) -> pd.DataFrame:
    """Records like those of ``fitting.fit_all``, for cases that share their groupings."""
    groups = [(each.index, each.columns) for each in next(iter(cases.values())).layout.groups]
    levels = tuple(int(index.max()) + 1 for index, _ in groups)
    y, fixed = (
        np.stack(each) for each in zip(*((case.y, case.layout.fixed) for case in cases.values()), strict=True)
    )
    found = map(np.asarray, _chains(np.array(list(cases)), y, fixed, groups, levels))
    records = []
    for (key, case), draws, divergent in zip(cases.items(), *found, strict=True):
        ess = effective_sample_size(draws[None]).min()
        status = "ok" if ess >= _FEWEST_EFFECTIVE and divergent <= _MOST_DIVERGENT else "unreliable"
        for (name, truth), own in zip(case.truth.items(), draws.T, strict=True):
            record = {"replication": key, "parameter": name, "truth": truth, "status": status, "ess": ess}
            records.append(record | describe(own, truth))
    return pd.DataFrame(records)
