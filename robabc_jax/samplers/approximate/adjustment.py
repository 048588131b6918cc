"""The regression adjustment of Beaumont, Zhang and Balding (2002), for draws of Algorithm 1.

As in Blum and François (2010), the spread is adjusted as well as the centre.
"""

from typing import Any

import numpy as np
from jax import Array

from robabc_jax.base.trees import in_blocks
from robabc_jax.core.parameters import Parameters
from robabc_jax.core.problem import Problem
from robabc_jax.jit.compiling import jitted
from robabc_jax.samplers.approximate.abc_mcmc import McmcSampler

# A straight line in the log spread is trusted this far: a factor of 2.
_MOST_LOG_SPREAD = 0.7
# Candidates for λ in ``_bend``, for values with a spread of 1. The one next to 0 leaves them as they are.
_BENDS = np.linspace(-0.5, 0.5, 11) + 1e-6
_MOST_LOG_SLOPE = 2.0
_DRAWS_FOR_BENDS = 8192


class AdjustedSampler(McmcSampler):
    truncated = True

    def positions(self, problem: Problem, draws: np.ndarray) -> np.ndarray:
        return adjust(problem.parameters, draws.astype(float))


@jitted
def _to_free(parameters: Parameters, positions: Array) -> Array:
    return parameters.to_free(positions.T).T


@jitted
def _from_free(parameters: Parameters, free: Array) -> Array:
    return parameters.from_free(free.T)[0].T


def adjust(parameters: Parameters, draws: np.ndarray) -> np.ndarray:
    """Positions ``(chain, draw, d)`` moved to η = 0, from draws of the position and η, ``(chain, draw, 2d)``.

    Whatever the bandwidth, draws with a given η follow the posterior given that η, prior included. So
    it is enough to learn how that posterior's centre and spread change with η. This is done in free
    coordinates, which keeps adjusted draws inside the support.
    """
    positions, eta = np.split(draws.reshape(-1, draws.shape[-1]), 2, axis=1)
    free = in_blocks(_to_free, parameters, positions)
    # The equations of unsimulated coordinates hold in every draw, and a regression could only blur them.
    if (first := parameters.unsimulated) < parameters.size:
        free = np.hstack([free[:, :first], move_to_zero(free[:, first:], eta[:, first:])])
    return in_blocks(_from_free, parameters, free).reshape(*draws.shape[:-1], -1)


def move_to_zero(values: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Rows of ``values`` as they would be at η = 0. Rows are in the order of the chains."""
    centre, spread = values.mean(0), np.maximum(values.std(0), np.finfo(float).tiny)
    standard, eta = np.asfortranarray((values - centre) / spread), np.asfortranarray(eta)
    stride = -(-len(values) // _DRAWS_FOR_BENDS)
    bends = _best_bends(standard[::stride], eta[::stride])
    return centre + spread * _straighten(_regress_out(_bend(standard, bends)[0], eta), bends)


def _bend(values: np.ndarray, bends: Any) -> tuple[np.ndarray, np.ndarray]:
    """(exp(λu) − 1) / λ and its log slope. It goes on straight where it would flatten, to cover all of ℝ."""
    log_slopes = np.clip(bends * values, -_MOST_LOG_SLOPE, _MOST_LOG_SLOPE)
    return (np.expm1(log_slopes) + np.exp(log_slopes) * (bends * values - log_slopes)) / bends, log_slopes


def _straighten(bent: np.ndarray, bends: np.ndarray) -> np.ndarray:
    """The inverse of ``_bend``."""
    slopes = np.clip(1 + bends * bent, np.exp(-_MOST_LOG_SLOPE), np.exp(_MOST_LOG_SLOPE))
    return (np.log(slopes) + (1 + bends * bent - slopes) / slopes) / bends


def _best_bends(values: np.ndarray, eta: np.ndarray) -> np.ndarray:
    """Box and Cox's choice for each column. The log of a group variance, for one, is far from linear in η."""
    likelihoods = []
    for bend in _BENDS:
        bent, log_slopes = _bend(values, bend)
        spreads = (bent - eta @ _slopes(eta, bent)).std(0)
        likelihoods.append(log_slopes.mean(0) - np.log(np.maximum(spreads, np.finfo(float).tiny)))
    return _BENDS[np.argmax(likelihoods, 0)]


def _regress_out(values: np.ndarray, eta: np.ndarray) -> np.ndarray:
    shifts = eta @ _slopes(eta, values)
    adjusted = values - shifts
    # A shift of one parameter enters the equations of the others through its square, and is itself
    # proportional to any scale that it depends on. Those products are the curvature that matters.
    for j in range(values.shape[1]):
        products = np.column_stack([shifts**2, np.delete(shifts, j, 1) * shifts[:, j, None]])
        curved = products - eta @ _slopes(eta, products)
        adjusted[:, j] -= _reliable_fit(curved, adjusted[:, j])
    # Spreads follow the fitted parameters, as a coefficient's follows σ, more closely than they follow η.
    # To first order, the slope of relative absolute residuals is that of the log spread.
    centre, fitted = adjusted.mean(0), values - adjusted
    sizes = np.abs(adjusted - centre)
    sizes /= np.maximum(sizes.mean(0), np.finfo(float).tiny)
    log_spreads = np.column_stack([_reliable_fit(fitted, column) for column in sizes.T])
    return centre + (adjusted - centre) * np.exp(-log_spreads.clip(-_MOST_LOG_SPREAD, _MOST_LOG_SPREAD))


def _slopes(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Least squares with an intercept, whatever the units of the features."""
    centred = features - features.mean(0)
    gram = centred.T @ centred
    units = np.sqrt(np.diag(gram))
    units[units == 0] = np.inf
    return (
        np.linalg.pinv(gram / np.outer(units, units), 1e-10, True)
        / np.outer(units, units)
        @ (centred.T @ values)
    )


def _reliable_fit(features: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The fitted change from zero features, shrunk by how well two halves of the chains agree on it.

    With many parameters and few effective draws, an unshrunk fit would mostly remove real spread.
    """
    halves = zip(np.array_split(features, 2), np.array_split(values, 2), strict=True)
    first, second = (features @ _slopes(*half) for half in halves)
    fit = (first + second) / 2
    # The covariance of the two fits, less the standard deviation that it has when both are noise.
    chance = np.var(first - second) / (2 * features.shape[1] ** 0.5)
    agreement = np.mean((first - first.mean()) * second) - chance
    return fit * (agreement / fit.var() if agreement > 0 else 0)
