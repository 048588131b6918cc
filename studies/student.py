"""The usual Bayesian answer to outliers: Student-t rows and group effects, sampled by NumPyro's NUTS."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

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


@partial(jax.jit, static_argnums=(0, 1))
def _chains(
    model: Callable[..., None], sizes: Any, seeds: Array, own: Any, shared: Any
) -> tuple[Array, Array]:
    def chain(each: tuple[Array, Any]) -> tuple[Array, Array]:
        kernel = NUTS(partial(model, *each[1], shared, sizes), init_strategy=init_to_median)
        run = MCMC(kernel, num_warmup=_WARMUP, num_samples=_DRAWS, progress_bar=False)
        run.run(jax.random.key(each[0]))
        return run.get_samples()["reported"], run.get_extra_fields()["diverging"].mean()

    return jax.lax.map(chain, (seeds, own), batch_size=_AT_ONCE)


def by_nuts(
    model: Callable[..., None], truths: Mapping[int, Mapping[str, float]], own: Any, shared: Any, sizes: Any
) -> pd.DataFrame:
    """Records like those of ``fitting.fit_all``, of ``model(*arrays, shared, sizes)``'s site "reported".

    ``own`` has a tuple of those arrays for each data set.
    """
    stacked, records = [np.stack(each) for each in zip(*own, strict=True)], []
    found = map(np.asarray, _chains(model, sizes, np.array(list(truths)), stacked, shared))
    for (key, values), draws, divergent in zip(truths.items(), *found, strict=True):
        ess = effective_sample_size(draws[None]).min()
        status = "ok" if ess >= _FEWEST_EFFECTIVE and divergent <= _MOST_DIVERGENT else "unreliable"
        for (name, truth), column in zip(values.items(), draws.T, strict=True):
            record = {"replication": key, "parameter": name, "truth": truth, "status": status, "ess": ess}
            records.append(record | describe(column, truth))
    return pd.DataFrame(records)


def student(cases: Mapping[int, Case]) -> pd.DataFrame:
    """For cases that share their groupings."""
    groups = [(each.index, each.columns) for each in next(iter(cases.values())).layout.groups]
    levels = tuple(int(index.max()) + 1 for index, _ in groups)
    own = [(case.y, case.layout.fixed) for case in cases.values()]
    return by_nuts(_model, {key: case.truth for key, case in cases.items()}, own, groups, levels)
