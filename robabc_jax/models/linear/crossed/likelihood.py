"""The joint density of the response and the effects, for NUTS where V is too large to factorise."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.core import linalg
from robabc_jax.core.parameters import Theta
from robabc_jax.models.effects.centring import centred_effects
from robabc_jax.models.effects.grouping import Factor
from robabc_jax.models.effects.henderson import Henderson
from robabc_jax.models.effects.structure import Effects, sum_by
from robabc_jax.models.linear.crossed.backfitting import BackfitData


@pytree
class EffectsGivenData:
    """What one factor's rows say of its effects, with the other factors' at their modes."""

    factor: Factor  # with Z itself for its basis, and a single level's patterns
    information: Any  # (levels, k, k, 1)
    scores: Any  # (levels, k)
    slopes: Any  # (levels, k, p) of those, in the coefficients


def given_data(
    effects: Sequence[Effects], spherical: Sequence[Effects], system: Henderson, y: np.ndarray, rows: int
) -> tuple[EffectsGivenData, ...]:
    """``system`` is on the ``spherical`` columns and on X as it was observed."""
    modes = np.column_stack([system.effects(y[:, None]), system.coupling])
    residuals = np.column_stack([y - system.z.expand(modes[:, 0]), system.within])
    found = []
    for own, scaled, slots in zip(effects, spherical, system.sparsity.slots, strict=True):
        partial = residuals + np.einsum("nk,nkm->nm", scaled.columns, modes[slots][own.index])
        sums, gram = (
            sum_by(own.index, own.columns[:, :, None] * each[:, None], len(slots))
            for each in (partial, own.columns)
        )
        factor = own.factor_in(own.columns, own.units[:, None], rows)
        found.append(EffectsGivenData(factor, gram[..., None], sums[..., 0], sums[..., 1:]))
    return tuple(found)


def count_effects(data: BackfitData) -> int:
    return sum(seen.scores.size for seen in data.classical)


def log_density(theta: Theta, values: Array, data: BackfitData) -> Array:
    """Of the response before the screen, up to a constant."""
    linear, coefficients, variances = data.linear, theta["fixed"], theta["variances"]
    rows = linear.residuals.at(variances)
    residuals, total, low = linear.unscreened - linear.unscreened_fixed @ coefficients, jnp.zeros(()), 0
    for seen in data.classical:
        normals, low = values[low : low + seen.scores.size], low + seen.scores.size
        root = linalg.cholesky(seen.factor.covariance(variances[:, None]))
        effects, prior = centred_effects(
            root,
            linalg.multiply(seen.information, root.repeat(len(seen.scores), 0)) / jnp.mean(rows),
            (seen.scores - seen.slopes @ coefficients) / jnp.mean(rows),
            normals.reshape(*seen.scores.shape, 1),
        )
        residuals, total = residuals - seen.factor.expand(effects)[:, 0], total + prior
    terms = residuals**2 / rows + jnp.log(rows)
    return total - (terms if linear.present is None else terms * linear.present).sum() / 2
