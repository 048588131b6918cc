"""Residuals that are correlated within series. Every series lies within one level of each random factor.

The engine's rows are then a table, ``(length, tracks)``, with each series running down a track and with
holes where nothing was observed. ``Correlation`` is the same structure on the data's own rows, in NumPy.
"""

from abc import ABC, abstractmethod
from typing import Any

import jax
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.designs.series import Series
from robabc_jax.models.residuals.interface import Arrays
from robabc_jax.models.residuals.unequal import Unequal
from robabc_jax.models.residuals.weighted import Weighted


@pytree
class Correlated(Weighted):
    length: int = static()

    def traces(self, variances: Array, arrays: Arrays, *_: Any) -> Array:
        return jax.grad(lambda each: self.log_determinant(each, arrays))(variances)

    @abstractmethod
    def keeping(self, kept: np.ndarray, pad: Padding) -> tuple[np.ndarray, "Correlated"]:
        """With holes for the rows that are not ``kept``, once the rows are put in the order that it gives."""

    def slopes(self, variances: Any) -> Any:
        raise NotImplementedError  # They would not describe R.

    def redrawn(self, *_: Any) -> Array:
        raise NotImplementedError  # Correlated rows have a screen of their own.


class Correlation(ABC):
    """Of rows whose variances are about equal. A ``state`` holds its parameters."""

    places: np.ndarray  # (n,) of the rows in the table; their order does not depend on that of the data
    shape: tuple[int, int]
    colours: np.ndarray  # (n,) rows of one colour are independent, given the others

    def __init__(self, series: Series, pad: Padding) -> None:
        self.series = series

    def lay(self, rows: np.ndarray) -> np.ndarray:
        """In the table, with zeros in its holes."""
        table = np.zeros((self.shape[0] * self.shape[1], *rows.shape[1:]), rows.dtype)
        table[self.places] = rows
        return table

    @abstractmethod
    def matrix(self, state: Any) -> Any:
        """A sparse ``(n, n)`` matrix that whitens the residuals."""

    @abstractmethod
    def fitted(self, residuals: np.ndarray, before: Any) -> Any:
        """A step towards the likeliest state for ``(n, draws)`` residuals. At first ``before`` is None."""

    @abstractmethod
    def state_of(self, values: np.ndarray) -> Any:
        """From the user's values of ``Series.parameters``, for residuals that are divided by their sds."""

    @abstractmethod
    def given_others(self, state: Any, residuals: np.ndarray, new: Series) -> tuple[np.ndarray, np.ndarray]:
        """The means and variances of ``new`` rows, given their series' standard residuals at other times."""

    @abstractmethod
    def patterns(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For pairs of rows in a series: a usual correlation, and its slopes ``(pairs, k)`` in the state."""

    @abstractmethod
    def for_engine(self, state: Any, spread: Unequal) -> tuple[Correlated, np.ndarray]:
        """With the positions of its parameters at this state, where the rows' variances are 1."""
