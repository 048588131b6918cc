"""The random effects' design Z as an operator: once for JAX, and once for NumPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.core import linalg

# With so few entries, SciPy takes longer to build a sparse matrix than NumPy to multiply a dense one.
_DENSE = 2**14


@pytree
class Columns:
    """One grouping factor's Z, in some basis. Rows are ``(n, lanes)``, and effects ``(levels, k, lanes)``."""

    index: Any  # (n,) the level of each row
    basis: Any  # (n, k)

    @property
    def levels(self) -> int:
        raise NotImplementedError

    def sum_by_level(self, rows: Array) -> Array:
        return jax.ops.segment_sum(rows, self.index, self.levels)

    def project(self, rows: Array) -> Array:
        """Zᵀv."""
        return self.sum_by_level(self.basis[..., None] * rows[:, None])

    def expand(self, effects: Array) -> Array:
        """Zb."""
        spread = jnp.asarray(effects).at[self.index].get(mode="promise_in_bounds")
        return linalg.apply(self.basis[:, None, :, None], spread)[:, 0]

    def sums(self, rows: Array, weights: Array) -> tuple[Array, Array]:
        """Zᵀv and ZᵀWZ, ``(levels, k, k, lanes)``, in one pass."""
        columns = self.basis[:, :, None]
        both = jnp.concatenate([rows[:, None], columns * weights[:, None]], 1)[:, None] * columns[..., None]
        summed = self.sum_by_level(both)
        return summed[:, :, 0], summed[:, :, 1:]


class SparseColumns:
    """The ``(n, size)`` matrix whose row i holds ``values[i]`` at ``positions[i]``."""

    def __init__(self, values: np.ndarray, positions: np.ndarray, size: int) -> None:
        if len(values) * size <= _DENSE:
            self.matrix: Any = np.zeros((len(values), size))
            self.matrix[np.arange(len(values))[:, None], positions] = values
            self.transposed = self.matrix.T
            return
        from scipy.sparse import csr_array

        pointers = np.arange(len(values) + 1, dtype=np.int32) * values[0].size
        self.matrix = csr_array(
            (values.flatten(), positions.astype(np.int32).ravel(), pointers), (len(values), size)
        )
        self.transposed = self.matrix.T

    def project(self, rows: np.ndarray) -> np.ndarray:
        return self.transposed @ rows

    def expand(self, effects: np.ndarray) -> np.ndarray:
        return self.matrix @ effects
