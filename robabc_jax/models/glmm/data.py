"""The arrays of a model with simulated equations.

There are n rows, p coefficients and s entries of a shape, and lanes are last. At the *anchor*, a rough fit,
the coefficients' positions are 0, each covariance matrix is the identity and the dispersion's position is 1.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.core import linalg
from robabc_jax.core.covariances import clamped_factor, spans
from robabc_jax.models.effects.columns import Columns
from robabc_jax.models.effects.nesting import Nesting
from robabc_jax.models.families.laws import Laws
from robabc_jax.models.families.scored import Scored
from robabc_jax.models.priors.standardised import LEAST_VARIANCE, MOST_EXPLAINED

MOST_SWEEPS = 7  # towards the modes of a sample's effects


@pytree
class Levels(Columns):
    """The random effects of one grouping factor, k for each level."""

    coupling: Any  # (levels, k, p): the part of the fixed effects that these effects could take
    terms: tuple[int, ...] = static()  # the covariance matrices that are theirs

    @property
    def levels(self) -> int:
        return len(self.coupling)

    @property
    def shape(self) -> tuple[int, int]:
        return self.coupling.shape[:2]


@pytree
class EffectsGivenData:
    """Where one factor's effects lie given the counts."""

    scores: Any  # (levels, k): their precision times their mode
    slopes: Any  # (levels, k, p) of those, in the coefficients
    information: Any  # (levels, k)
    widening: Any  # (levels,) is added to the variances of a level that is set aside


@pytree
class Evidence:
    """What a likelihood is taken of."""

    y: Any  # (n,) the counts before the screen
    trust: Any  # (n,) their weights
    given_data: tuple[EffectsGivenData, ...]


@pytree
class MixedData:
    fixed: Any  # (n, p)
    within: Any  # (n, p): the rest of it, beside the factors' couplings
    base: Any  # (n,) the anchor's linear predictor, with the offset and without effects
    laws: Laws
    dispersion: Any  # the anchor's, or None
    shape: Any  # (s,) the anchor's
    shape_units: tuple[Any, Any]  # its value at position 0, and its change for a unit
    weights: Any  # (n,) for leverage; 0 in the padding
    separated: Any  # (s, n): these sums of counts stand in for the first s equations
    factors: tuple[Levels, ...]  # the finest first
    nestings: tuple[Nesting, ...]
    evidence: tuple[Evidence, Evidence]  # as it is taken, and once screened
    sweeps: Any
    c1: Any
    c2: Any
    # The statistic s becomes gain @ (s − centre), an estimate of the position with this covariance.
    centre: Any
    gain: Any
    covariance: Any
    terms: tuple[int, ...] = static()  # the size of each covariance matrix

    def anchored(self, predictor: Array) -> Scored:
        """The law with the anchor's other parameters."""
        return self.laws.at(predictor, self.dispersion, self.shape)

    def shape_at(self, positions: Array) -> Array:
        """From the positions that follow the p coefficients, with or without lanes."""
        return (self.shape_units[0] + self.shape_units[1] * positions[: len(self.shape)].T).T

    def roots(self, variances: Array) -> list[Array]:
        """For each factor a root of G, ``(1, k, k, lanes)``, from the positions after the shape."""
        each = [
            clamped_factor(variances[span], size, LEAST_VARIANCE, MOST_EXPLAINED)
            for span, size in spans(self.terms)
        ]
        found = []
        for factor in self.factors:
            size, low, padded = factor.shape[1], 0, []
            for term in factor.terms:
                margins = low, size - low - self.terms[term]
                padded.append(jnp.pad(each[term], [(0, 0), margins, margins, (0, 0)]))
                low += self.terms[term]
            found.append(sum(padded[1:], padded[0]))
        return found

    def split(self, values: Array) -> list[Array]:
        """``(effects, lanes)`` as each factor's ``(levels, k, lanes)``."""
        found, low = [], 0
        for levels, size in (factor.shape for factor in self.factors):
            found.append(values[low : low + levels * size].reshape(levels, size, -1))
            low += levels * size
        return found

    def count_effects(self) -> int:
        return sum(levels * size for levels, size in (factor.shape for factor in self.factors))

    @property
    def noise_size(self) -> int:
        return len(self.base) * self.laws.noise_rows + self.count_effects()

    def prepare(self, normals: Array) -> tuple[Any, list[Array]]:
        """The noise of the rows and of the effects, which are no parameters here."""
        edge = len(normals) - self.count_effects()
        return self.laws.prepare(normals[:edge].reshape(-1, len(self.base), normals.shape[1])), self.split(
            normals[edge:]
        )

    def sample(self, positions: Array, noise: tuple[Any, list[Array]]) -> Array:
        """``(n, lanes)``."""
        size = self.fixed.shape[1]
        predictor = self.base[:, None] + self.fixed @ positions[:size]
        roots = self.roots(positions[size + len(self.shape) :])
        for factor, root, normals in zip(self.factors, roots, noise[1], strict=True):
            predictor += factor.expand(linalg.apply(root, normals))
        dispersion = None if self.dispersion is None else self.dispersion * jnp.maximum(positions[-1], 0)
        return self.laws.at(predictor, dispersion, self.shape_at(positions[size:])).simulate(noise[0])
