"""Predictions with intervals, from a posterior and the model behind it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from robabc_jax.core.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from robabc_jax.core.labels import Simulated
    from robabc_jax.results.posterior import Posterior


def simulate(posterior: Posterior, model: Any, data: Any, draws: int, seed: int) -> Simulated:
    """Responses and their means for up to ``draws`` posterior draws, taken evenly from all chains."""
    if model is None:
        raise InputError("A saved posterior does not hold its model: build it again and pass model=.")
    names = model.labels.names
    if missing := [name for name in names if name not in posterior.draws]:
        raise InputError(f"This is not the posterior's model: there are no draws of {missing}.")
    if not (isinstance(draws, int | np.integer) and draws > 0):
        raise InputError(f"draws must be a positive whole number, not {draws!r}.")
    count = int(np.prod(posterior.draws[names[0]].shape[:2]))
    values = np.concatenate([posterior.draws[name].reshape(count, -1) for name in names], 1)
    chosen = values[np.linspace(0, count - 1, min(draws, count)).astype(int)]
    estimate = posterior.estimate.theta if posterior.estimate and posterior.method != "classical" else None
    predict = model.labels.predict
    if predict is None:
        from robabc_jax.core.replication import replicate

        return replicate(model, chosen, data, np.random.default_rng(seed))
    return predict(chosen, estimate, data, np.random.default_rng(seed))


def intervals(simulated: Simulated, prob: float) -> pd.DataFrame:
    import pandas as pd

    if not 0 < prob < 1:
        raise InputError(f"prob must lie between 0 and 1, not {prob!r}.")
    tails = [(1 - prob) / 2, (1 + prob) / 2]
    means = simulated.means
    columns = {"mean": (simulated.responses if means is None else means).mean(0)}
    if means is not None:
        columns |= zip(("mean_lower", "mean_upper"), np.quantile(means, tails, axis=0), strict=True)
    columns |= zip(("lower", "upper"), np.quantile(simulated.responses, tails, axis=0), strict=True)
    return pd.DataFrame(columns, index=pd.Index(simulated.rows, name="row"))
