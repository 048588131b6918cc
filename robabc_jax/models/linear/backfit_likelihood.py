"""The joint density of the response and the effects, for NUTS where V is too large to factorise."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core import linalg
from robabc_jax.core.parameters import Theta
from robabc_jax.core.trees import pytree
from robabc_jax.models.linear.backfitting import BackfitData
from robabc_jax.models.linear.centring import centred_effects
from robabc_jax.models.linear.grouping import Factor
from robabc_jax.models.linear.henderson import Henderson
from robabc_jax.models.linear.structure import Effects, sum_by


@pytree
class Stand:
    """What one factor's rows say of its effects, with the other factors' at their modes."""

    factor: Factor  # with Z itself for its basis, and a single level's patterns
    information: Any  # (levels, k, k, 1)
    scores: Any  # (levels, k)
    slopes: Any  # (levels, k, p) of those, in the coefficients


def stands(
    effects: Sequence[Effects], spherical: Sequence[Effects], system: Henderson, y: np.ndarray, rows: int
) -> tuple[Stand, ...]:
    """``system`` is on the ``spherical`` columns and on X as it was observed."""
    modes = np.column_stack([system.effects(y[:, None]), system.coupling])
    residuals = np.column_stack([y - system.sparsity.expand(system.values, modes[:, 0]), system.within])
    found = []
    for own, scaled, slots in zip(effects, spherical, system.sparsity.slots, strict=True):
        partial = residuals + np.einsum("nk,nkm->nm", scaled.columns, modes[slots][own.index])
        sums, gram = (
            sum_by(own.index, own.columns[:, :, None] * each[:, None], len(slots))
            for each in (partial, own.columns)
        )
        factor = own.factor_in(own.columns, own.units[:, None], rows)
        found.append(Stand(factor, gram[..., None], sums[..., 0], sums[..., 1:]))
    return tuple(found)


def count_effects(data: BackfitData) -> int:
    return sum(stand.scores.size for stand in data.classical)


def log_density(theta: Theta, values: Array, data: BackfitData) -> Array:
    """Of the response before the screen, up to a constant."""
    linear, coefficients, variances = data.linear, theta["fixed"], theta["variances"]
    rows = variances[-1] if linear.unequal is None else linear.unequal.at(variances)
    residuals, total, low = linear.unguarded - linear.unguarded_fixed @ coefficients, jnp.zeros(()), 0
    for stand in data.classical:
        normals, low = values[low : low + stand.scores.size], low + stand.scores.size
        root = linalg.cholesky(stand.factor.covariance(variances[:, None]))
        effects, prior = centred_effects(
            root,
            linalg.multiply(stand.information, root.repeat(len(stand.scores), 0)) / jnp.mean(rows),
            (stand.scores - stand.slopes @ coefficients) / jnp.mean(rows),
            normals.reshape(*stand.scores.shape, 1),
        )
        residuals, total = residuals - stand.factor.expand(effects)[:, 0], total + prior
    terms = residuals**2 / rows + jnp.log(rows)
    return total - (terms if linear.present is None else terms * linear.present).sum() / 2
