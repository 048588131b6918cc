"""What a NumPyro model reports."""

from dataclasses import dataclass

import numpy as np

from robabc_jax.core.default_reporter import DefaultReporter
from robabc_jax.core.outlying import tail_limit
from robabc_jax.core.problem import Problem
from robabc_jax.core.reporter import Weights
from robabc_jax.core.trees import on_host
from robabc_jax.models.from_numpyro import score
from robabc_jax.models.from_numpyro.equations import Equations, tamed
from robabc_jax.models.weights import huber_limit, row_weights

_ADVICE = (
    "The estimate uses no prior, so the data alone must give each parameter of the observed distribution a "
    "finite value: look for separation, a group of all zeros, or a curve that never levels off. "
    "Otherwise give values near the data: RobustABC(model, start={...})."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NumPyroReporter(DefaultReporter):
    advice: str = _ADVICE
    equations: Equations
    y: np.ndarray

    def weights(self, problem: Problem, position: np.ndarray) -> Weights | None:
        data, count = self.equations, self.labels.n_obs
        if data.own:
            return None
        found = on_host(score.row_diagnostics(data.program, position, data.clip, tamed(self.y)))
        weights = np.where(data.used, found.weight, ~data.present)
        # The size of a score takes in both tails.
        return row_weights(weights, huber_limit(count, data.clip), found.rarity < 2 * tail_limit(count))
