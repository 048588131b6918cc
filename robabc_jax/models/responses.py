"""Responses of a formula model given its linear predictor, for predictions. NumPy."""

import numpy as np

from robabc_jax.models.design import Design
from robabc_jax.models.glm.counts import counts_at


def draw_responses(
    family: str, design: Design, predictor: np.ndarray, values: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Means and responses, ``(draws, rows)`` like the ``predictor``. ``values`` are all the parameters."""
    if family == "gaussian":
        return predictor, generator.normal(predictor, np.sqrt(design.residual_variances(values)))
    counts = counts_at(predictor, design.trials)
    if design.trials is None:
        return counts.mean, generator.poisson(counts.mean).astype(float)
    return counts.mean, generator.binomial(design.trials.astype(np.int64), counts.success).astype(float)
