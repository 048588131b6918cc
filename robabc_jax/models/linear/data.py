"""What compiled code knows of a linear model. Shapes are as in ``residuals.interface``, and d = p + c."""

from typing import Any

from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.models.residuals.interface import Arrays, Residuals


@pytree
class LinearData(Arrays):
    residuals: Residuals
    leverage: Array | None  # (n,) Mallows weights
    small_cells: Array | None  # (n,) see ``location_psi``
    unscreened: Array  # (n,) the response as it was observed
    unscreened_fixed: Array  # (n, p) X likewise
    c1: Array
    c2: Array
    second_moment: Array  # k(c₂)
    terms: tuple[int, ...] = static()  # random effects in each term
    tie_break: float | None = static(default=None)
    factorised: Any = None  # see ``equations.factorised``
    remaining: Any = None  # these data without the rows that are set aside, if NUTS is to sample them
