"""Refuse a response that leaves a linear model no residual variance, and say why. NumPy."""

from collections.abc import Sequence

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.core.lists import abridged
from robabc_jax.models.design import Design
from robabc_jax.models.exact_fit import (
    ExactFit,
    exact_residuals,
    huber_scale_vanishes,
    least_squares,
    rounding_error,
    without_residuals,
    without_scale,
)
from robabc_jax.models.linear.henderson import Henderson, Sparsity
from robabc_jax.models.linear.structure import Effects

# The random effects' sd over the residuals'. They are then as good as fixed, and further steps do the rest.
_UNPENALISED = 300.0


def check_residual_variance(
    design: Design,
    fixed: np.ndarray,
    effects: Sequence[Effects],
    sparsity: Sparsity,
    leverage: np.ndarray | None,
    c1: float,
    c2: float,
) -> str | None:
    """Raises if the residual scale is surely 0. Otherwise returns what to say if no root is found after all.

    ``fixed`` is orthonormal. In a mixed model V^(-1/2) spreads the inexact rows over their groups, which may
    or may not keep the scale positive.
    """
    y, (count, size) = design.response - design.offset, fixed.shape
    remedy = "c2=inf and guard=False" if effects else "c2=inf"
    remedy += ", which lets them set the residual variance"
    plain = exact_residuals(y, least_squares(fixed), size)
    found = None if plain is None else ExactFit(design, plain)
    finding = None if found is None else f"{found.rows} lie on {found.equation}"
    if found is not None and not found.residuals.any():
        raise InputError(without_residuals(str(finding)))
    if effects and (grouped := _with_groups(y, fixed, sparsity)) is not None:
        if not grouped.any():
            raise InputError(_explained_by_groups(design, effects))
        if plain is None:
            finding = f"the fixed and random effects reproduce {ExactFit(design, grouped).rows}"
    if finding is None:
        return None
    if plain is not None and not effects:
        if huber_scale_vanishes(plain, fixed, 1.0 if leverage is None else leverage, c1, c2, count - size):
            raise InputError(without_scale(finding, "Huber's scale", remedy))
        return None
    return None if np.isinf(c2) else without_scale(finding, "Huber's scale", remedy)


def _with_groups(y: np.ndarray, fixed: np.ndarray, sparsity: Sparsity) -> np.ndarray | None:
    values = _UNPENALISED * sparsity.columns
    unweighted = Henderson(sparsity, values, fixed, np.ones(len(y)))

    def smooth(response: np.ndarray, weights: np.ndarray) -> np.ndarray:
        system = unweighted if weights.min() == 1 else Henderson(sparsity, values, fixed, weights)
        coefficients, effects = system.solve(response)
        return fixed @ coefficients + sparsity.expand(values, effects)

    return exact_residuals(y, smooth, round(len(y) - unweighted.shares().rows.sum()))


def _explained_by_groups(design: Design, effects: Sequence[Effects]) -> str:
    y = design.response
    for own in sorted(effects, key=lambda own: len(own.levels)):
        of_level = np.empty(len(own.levels))
        of_level[own.index] = y
        if np.abs(y - of_level[own.index]).max() <= rounding_error(y):
            return (
                f"The response {design.response_name!r} is constant within {_innermost(own, effects)}, "
                "so there is no residual variance to estimate. Keep one row for each level of "
                f"{own.group!r}, and drop that random term: the residual then stands for it."
            )
    terms = abridged([f"({' + '.join(own.names)} | {own.group})" for own in effects], 6, last=" and ")
    return (
        without_residuals(f"the fixed effects with {terms} reproduce all rows")
        + " Check whether it was computed from these columns. If so, model one value for each group."
    )


def _innermost(own: Effects, effects: Sequence[Effects]) -> str:
    """``'b' (in 'a')`` for the factor a:b that ``a/b`` stands for."""
    outer, _, inner = own.group.rpartition(":")
    return f"{inner!r} (in {outer!r})" if any(other.group == outer for other in effects) else repr(own.group)
