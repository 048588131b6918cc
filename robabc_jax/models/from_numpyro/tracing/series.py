"""Observations that the model also reads as predictors. One that is set aside gets a stand-in there."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree, static

_NEIGHBOURS = 3  # on each side


@pytree
class Series:
    """A stand-in is ``centre + scale × normal``. NUTS draws ``size`` such normals: one a row, or none."""

    index: Any  # (rows,) of each observation in the flattened array
    centre: Any
    scale: Any
    site: str = static()
    array: int = static()  # among the program's
    size: int = static()

    @classmethod
    def of(cls, site: str, array: int, index: np.ndarray, values: np.ndarray, drawn: bool) -> "Series":
        """From ``values`` in the shape of the rows, with time on the longest axis."""
        axis = int(np.argmax(values.shape))
        padding = [(_NEIGHBOURS * (each == axis),) * 2 for each in range(values.ndim)]
        windows = np.lib.stride_tricks.sliding_window_view(
            np.pad(values, padding, "reflect"), 2 * _NEIGHBOURS + 1, axis
        )
        centre = np.median(windows, -1).ravel()
        steps = np.abs(np.diff(values, axis=axis))
        scale = np.median(steps[steps > 0]) if steps.any() else 1.0
        return cls(index, centre, np.float64(scale), site, array, values.size * drawn)

    def observed(self, array: Array) -> Array:
        return jnp.ravel(array)[self.index]

    def filled(self, array: Array, aside: Array, normals: Array) -> Array:
        stand_ins = self.centre + self.scale * normals if self.size else self.centre
        values = jnp.where(aside, stand_ins.astype(array.dtype), self.observed(array))
        return jnp.ravel(array).at[self.index].set(values, unique_indices=True).reshape(array.shape)
