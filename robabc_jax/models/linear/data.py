"""What compiled code knows of a linear model.

Shapes: n rows, p coefficients, c variance parameters and d = p + c. ``lanes`` counts the samples that are
handled at once, always on the last axis. ``grouping`` says what blocks and their width are.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core.trees import is_traced, pytree, static
from robabc_jax.models.linear.grouping import Grouping
from robabc_jax.models.linear.simulator import Part


@pytree
class RowVariances:
    """Residual variances rᵢ = v(levelᵢ) Π ρⱼ^xᵢⱼ. The k ratios ρ, then the m v, end the parameters."""

    index: Any  # (n,) the level of each row
    columns: Any  # (n, k) x, orthonormal and centred within the levels
    counts: Any  # (m,) rows in each level

    @property
    def size(self) -> int:
        return self.columns.shape[-1] + self.counts.shape[-1]

    def split(self, variances: Any) -> tuple[Any, Any]:
        return variances[-self.size : -len(self.counts)], variances[-len(self.counts) :]

    def at(self, variances: Any) -> Any:
        """``(n, ...)`` from ``(c, ...)``, in NumPy or JAX. NaN beyond the support."""
        xp: Any = jnp if is_traced((self, variances)) else np
        ratios, levels = self.split(variances)
        rows = xp.where(levels > 0, levels, np.nan)[self.index]
        return rows * xp.exp(self.columns @ xp.log(ratios)) if len(ratios) else rows

    def slopes(self, variances: Any) -> Any:
        """∂r/∂θⱼ, ``(k + m, n)``."""
        own = self.index == np.arange(len(self.counts))[:, None]
        xp: Any = jnp if is_traced((self, variances)) else np
        return xp.concatenate([self.columns.T, own]) * self.at(variances) / variances[-self.size :, None]


@pytree
class LinearData:
    fixed: Array  # (n, p) X
    leverage: Array | None  # (n,) Mallows weights
    small_cells: Array | None  # (n,) see ``location_psi``
    present: Array | None  # (n,) 0 marks a row of padding
    unguarded: Array  # (n,) the response as it was observed
    unguarded_fixed: Array  # (n, p) X likewise
    grouping: Grouping
    parts: tuple[Part, ...]
    whole: Part | None  # every factor in one part, for the likelihood, where that is affordable
    counts: Array  # (terms + 1,) levels of each term, then rows
    c1: Array
    c2: Array
    second_moment: Array  # k(c₂)
    terms: tuple[int, ...] = static()  # random effects in each term
    tie_break: float | None = static(default=None)
    unequal: RowVariances | None = None
    factorised: Any = None  # see ``equations.factorised``
