"""The reporter of a model that is known only by its functions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.core.problem import Problem
from robabc_jax.jit.compiling import jitted
from robabc_jax.models.interface.labels import Labels
from robabc_jax.models.interface.replication import replicate
from robabc_jax.models.interface.reporter import Reporter, Simulated, Weights, check_prediction_size

_ADVICE = (
    "Give `start` values nearer the data, and check the equations. The root must also lie inside the "
    "support of the prior: widen a bounded prior that the data may lie beyond."
)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DefaultReporter(Reporter):
    """Weights come from the model's ``weights`` function, and predictions from its simulator."""

    labels: Labels
    advice: str = _ADVICE
    masked: np.ndarray | None = None  # marks entries of y that only fill the place of a masked observation
    observations: np.ndarray | None = None  # see ``Simulated``

    def weights(self, problem: Problem, position: np.ndarray) -> Weights | None:
        if problem.functions.weights is None:
            return None
        return Weights(np.asarray(_weights(problem, position)))

    def predict(
        self,
        problem: Problem,
        values: np.ndarray,
        estimate: np.ndarray | None,
        data: Any,
        generator: np.random.Generator,
    ) -> Simulated:
        if data is not None:
            raise InputError(
                "Only a formula model encodes new data. Build a model on them, and pass it as model=."
            )
        check_prediction_size(len(values), problem.y.size)
        responses = replicate(problem, self.labels.by_name(values), len(values), generator)
        rows = np.arange(problem.y.size) if self.labels.rows is None else self.labels.rows
        observed = np.ravel(problem.y)
        if self.masked is not None:
            observed = np.where(self.masked, np.nan, observed)
        parts = np.arange(len(observed)) // (len(observed) // len(np.atleast_1d(problem.y)))
        return Simulated(
            rows, None, responses, observed, (), parts if self.observations is None else self.observations
        )


@jitted
def _weights(problem: Any, position: Any) -> Any:
    return problem.functions.weights(problem.parameters.theta(position), problem.y, problem.data)
