"""Ψ = Σ wᵢ (ψ(rᵢ) − E ψ(rᵢ)) √Vᵢ xᵢ for a canonical link, with Pearson residuals r and variances V.

There are n rows and p coefficients. Responses, noise and counts are ``(n,)``, and Ψ is ``(p,)``.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.core.parameters import Theta
from robabc_jax.core.psi import huber
from robabc_jax.models.families.canonical import Canonical
from robabc_jax.models.families.counts import Counts
from robabc_jax.models.families.scored import LARGEST_PREDICTOR


class Penalty(NamedTuple):
    """The gradient of a normal log density, added to equations that have no finite root."""

    pull: Any  # (p,)
    precision: Any  # (p, p)

    def at(self, position: Any) -> Any:
        return self.pull - self.precision @ position


@pytree
class CountData:
    family: Any = static()
    fixed: Any  # (n, p), standardised
    rate: Any  # (n,) at position 0. Multiplying it loses less of float32 than adding to its logarithm.
    trials: Any  # (n,), in a family that has them
    weights: Any  # (n,) for leverage; 0 in a padded or a separated row
    c: Any
    observed: Any  # (n,) the counts before the screen
    trust: Any  # (2, n) their weights in the likelihood: as it is taken, and once screened
    beyond: Any = None  # (n,) how far the linear predictor at position 0 lies beyond what ``rate`` can hold
    revealed: Any = None  # (n,) the count of a row that is not simulated, and otherwise −1
    penalty: Penalty | None = None


def _counts(theta: Theta, data: CountData) -> Canonical:
    shift, base = data.fixed @ theta["fixed"], jnp.log(data.rate)
    shift = shift if data.beyond is None else shift + data.beyond
    shift = jnp.clip(shift, -LARGEST_PREDICTOR - base, LARGEST_PREDICTOR - base)
    return data.family(base + shift, data.trials, rate=data.rate * jnp.exp(shift))


def instruments(counts: Counts, fixed: Any, weights: Any) -> Any:
    """wᵢ √Vᵢ xᵢ, ``(n, p)``."""
    return (weights * counts.variance**0.5)[:, None] * fixed


def sensitivity(counts: Counts, fixed: Any, weights: Any, slopes: Any) -> Any:
    """H, ``(p, p)``, from ``slopes`` = E ψ(r) r."""
    return instruments(counts, fixed, weights).T @ instruments(counts, fixed, slopes)


def estimating_function(theta: Theta, y: Array, data: CountData) -> Array:
    counts = _counts(theta, data)
    return huber(counts.residuals(y), data.c) @ instruments(counts, data.fixed, data.weights)


def correction(theta: Theta, data: CountData) -> Array:
    counts = _counts(theta, data)
    expected = counts.psi_moments(data.c).mean @ instruments(counts, data.fixed, data.weights)
    return expected if data.penalty is None else expected - data.penalty.at(theta["fixed"])


def contributions(theta: Theta, y: Array, data: CountData) -> Array:
    """Each row's share of the corrected equations, ``(n, p)``."""
    counts = _counts(theta, data)
    centred = huber(counts.residuals(y), data.c) - counts.psi_moments(data.c).mean
    return centred[:, None] * instruments(counts, data.fixed, data.weights)


def moments(theta: Theta, data: CountData) -> tuple[Array, Array]:
    """H and J, ``(p, p)``, as Cantoni and Ronchetti give them. Their J centres ψ on average, not by row."""
    counts = _counts(theta, data)
    expected, rows = counts.psi_moments(data.c), instruments(counts, data.fixed, data.weights)
    centre, count = expected.mean @ rows, jnp.maximum((data.weights > 0).sum(), 1)
    variability = (rows.T * expected.square) @ rows - jnp.outer(centre, centre) / count
    added = 0 if data.penalty is None else data.penalty.precision
    return sensitivity(counts, data.fixed, data.weights, expected.slope) + added, variability + added


def simulate(theta: Theta, noise: Array, data: CountData) -> Array:
    counts = _counts(theta, data).simulate(noise)
    return counts if data.revealed is None else jnp.where(data.revealed < 0, counts, data.revealed)


def log_ratios(positions: Array, y: Array, data: CountData) -> Array:
    """Each row's log likelihood less its value at position 0: ``(lanes, n)``, from ``(p, lanes)``."""
    base = jnp.log(data.rate) + (0 if data.beyond is None else data.beyond)
    return data.family(base, data.trials).log_ratios(y, positions.T @ data.fixed.T)


def remaining(data: CountData) -> CountData:
    return replace(data, trust=data.trust[::-1])


def log_likelihood(theta: Theta, y: Array, data: CountData) -> Array:
    """Of the observed counts, less what ``RevealedParameters`` has put in the prior."""
    position = theta["fixed"][:, None]
    ratios = data.trust[0] * log_ratios(position, data.observed, data)
    if data.revealed is not None:
        ratios -= jnp.where(data.revealed < 0, 0, log_ratios(position, data.revealed, data))
    return ratios.sum()
