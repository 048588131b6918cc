"""What a NumPyro model reports, with equations and without."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.lists import abridged
from robabc_jax.base.trees import on_host
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.core.outlying import tail_limit
from robabc_jax.core.problem import Problem
from robabc_jax.jit.compiling import BRIEF, jitted
from robabc_jax.models.from_numpyro.estimating import score
from robabc_jax.models.from_numpyro.estimating.equations import Equations, clamped
from robabc_jax.models.from_numpyro.estimating.trial import unbounded_sites
from robabc_jax.models.interface.default_reporter import DefaultReporter
from robabc_jax.models.interface.reporter import GroupWeights, Simulated, Weights
from robabc_jax.models.interface.weights import huber_limit, row_weights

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
    bounded: bool  # a trial has shown that the data bound every parameter

    def check_estimate(self, position: np.ndarray) -> Iterator[WarningRecord]:
        data = self.equations
        if data.own or self.bounded:
            return
        if names := abridged(unbounded_sites(data.program, position, data.used, data.seen), 5):
            yield WarningRecord(
                Kind.SEPARATION,
                names,
                f"The data do not bound {names}, as under separation or in a group whose outcomes are all "
                'alike. Do not rely on this estimate. Method "screened" samples it under the prior.',
            )

    def weights(self, problem: Problem, position: np.ndarray) -> Weights | None:
        data, count = self.equations, self.labels.n_obs
        if data.own:
            return None
        diagnose = jitted(score.row_diagnostics, BRIEF)
        found = on_host(diagnose(data.program, position, data.clip, clamped(self.y)))
        weights = np.where(data.used, found.weight, ~data.present)
        # The size of a score takes in both tails.
        return row_weights(weights, huber_limit(count, data.clip), found.rarity < 2 * tail_limit(count))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ScreenedReporter(DefaultReporter):
    """A unit's weight is its chance of being clean."""

    factors: bool  # some of the rows have no distribution

    def weights(self, problem: Problem, position: np.ndarray) -> Weights:
        found, values = self.set_aside, self.labels.by_name(problem.parameters.report(position))
        assert found.row_probabilities is not None
        groups = []
        for site, chances in found.group_probabilities.items():
            effects = values[site].reshape(len(chances), -1)
            names = (
                (site,) if effects.shape[1] == 1 else tuple(f"{site}[{i}]" for i in range(effects.shape[1]))
            )
            groups.append(
                GroupWeights(site, tuple(chances), 1 - np.array([*chances.values()]), 0.5, names, effects)
            )
        return Weights(1 - found.row_probabilities, 0.5, groups=tuple(groups))

    def predict(self, *args: Any, **kwargs: Any) -> Simulated:
        if self.factors:
            raise InputError("no data can be simulated from a factor statement, so this model cannot predict")
        return super().predict(*args, **kwargs)
