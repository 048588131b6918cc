"""Marginal means that are not linear in the coefficients: with extra zeros, and of ordinal levels."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from robabc_jax.base.errors import InputError
from robabc_jax.formula.marginals import Linear
from robabc_jax.formula.scales import Scale
from robabc_jax.results.means import MOST_QUANTITIES, Coefficients, Layout

_STEP = 1e-4  # of a coefficient's posterior sd


def with_zeros(
    layout: Layout, linear: Linear, of_zero: Linear, scale: Scale, coefficients: Coefficients
) -> tuple[Layout, Linear, Scale, np.ndarray]:
    """The mean without extra zeros, times the chance of no extra zero. Pairs are ratios of those."""

    def logs(values: np.ndarray) -> np.ndarray:
        usual = scale.inverse(values @ linear.weights.T + linear.offset)
        return np.log(usual) + log_expit(-values @ of_zero.weights.T)

    tangent = _tangent(logs, coefficients, np.hstack([linear.missing, of_zero.missing]))
    layout = layout._replace(notes=(*layout.notes, "They include the extra zeros."))
    return layout, tangent, Scale(scale.label, np.exp, "ratio"), logs(coefficients.draws)


def level_chances(
    layout: Layout, linear: Linear, response: str, levels: Sequence[str], coefficients: Coefficients
) -> tuple[Layout, Linear, Scale, np.ndarray]:
    """Each level is a family of its own, within which pairs are differences of probabilities."""
    if (size := len(levels) * len(linear.offset)) > MOST_QUANTITIES:
        raise InputError(f"That is {size:,} quantities; the limit is {MOST_QUANTITIES:,}.")

    def chances(values: np.ndarray) -> np.ndarray:
        # The intercept is minus the mean threshold, and the thresholds come last.
        latent = values @ linear.weights.T + linear.offset - values[..., :1]
        below = expit(values[..., 1 - len(levels) :, None] - latent[..., None, :])
        return np.diff(below, axis=-2, prepend=0, append=1).reshape(*values.shape[:-1], size)

    families = {(level, *family): own for level in levels for family, own in layout.families.items()}
    tangent = _tangent(chances, coefficients, np.tile(linear.missing, (len(levels), 1)))
    layout = layout._replace(by=(response, *layout.by), families=families)
    return layout, tangent, Scale(layout.label, np.asarray), chances(coefficients.draws)


def _tangent(function: Callable[[Any], Any], coefficients: Coefficients, missing: np.ndarray) -> Linear:
    """At the robust estimate, which gives that of the quantities and their standard errors."""
    at, steps = coefficients.estimate, _STEP * coefficients.draws.std((0, 1)).clip(1e-300)
    with np.errstate(invalid="ignore"):  # A classical posterior has no estimate.
        slopes = (function(at + np.diag(steps)) - function(at - np.diag(steps))).T / (2 * steps)
        return Linear(slopes, function(at) - slopes @ at, missing)
