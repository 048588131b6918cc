"""Responses of a formula model given its linear predictor, for predictions. NumPy."""

import numpy as np
from scipy.special import expit

from robabc_jax.models.design import Design

_LARGEST_LOG_RATE = 41.0  # that NumPy draws from


def draw_responses(
    family: str, design: Design, predictor: np.ndarray, values: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Means and responses, ``(draws, rows)`` like the ``predictor``. ``values`` are all the parameters."""
    if family == "gaussian":
        return predictor, generator.normal(predictor, np.sqrt(design.residual_variances(values)))
    if design.trials is not None:
        chances = expit(predictor)
        return design.trials * chances, generator.binomial(design.trials.astype(np.int64), chances).astype(
            float
        )
    means = rates = np.exp(np.minimum(predictor, _LARGEST_LOG_RATE))
    if family == "negative_binomial":
        rates = np.minimum(
            generator.gamma(1 / values[:, -1:], means * values[:, -1:]), np.exp(_LARGEST_LOG_RATE)
        )
    return means, generator.poisson(rates).astype(float)
