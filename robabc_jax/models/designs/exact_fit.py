"""Responses that are fitted without error, in every row or in most, and what that does to a scale. NumPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from robabc_jax.base.lists import abridged
from robabc_jax.core.psi import huber_second_moment
from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.design import Design
from robabc_jax.models.interface.weights import huber_weights

# Towards an exact fit the residuals fall fast. On any other data they fail to at once.
_PROGRESS = 0.8
_COOLING = 5.0
_SMALLEST_WEIGHT = 1e-10
_LIMIT_STEPS = 100
_TERMS_SHOWN = 6

# (response, weights) -> weighted least squares' fitted values.
Smoother = Callable[[np.ndarray, np.ndarray], np.ndarray]


def rounding_error(y: np.ndarray) -> float:
    """The largest residual that counts as 0."""
    middle = np.median(y)
    distances = np.abs(y - middle)
    spread = np.median(distances[distances > 0]) if distances.any() else 0
    return float(1e-13 * abs(middle) + 1e-12 * spread + 1e-140)


def least_squares(fixed: np.ndarray) -> Smoother:
    return lambda y, weights: fixed @ np.linalg.lstsq((fixed.T * weights) @ fixed, (weights * y) @ fixed)[0]


def exact_residuals(y: np.ndarray, smooth: Smoother, rank: int) -> np.ndarray | None:
    """Those of a fit through most rows, not counting the ``rank`` that any fit could pass through.

    They are 0 in those rows. ``None`` if reweighting finds no such fit.
    """
    if rank >= len(y):
        return None
    middle, tolerance = (len(y) + rank) // 2, rounding_error(y)
    first = y - smooth(y, np.ones(len(y)))
    residuals, last = first, np.inf
    while tolerance < (size := np.partition(np.abs(residuals), middle)[middle]) < _PROGRESS * last:
        residuals, last = _reweighted(residuals, smooth, size), size
    if size > tolerance:
        return None
    # Such haste gives up a whole group for one wrong row. A scale that falls by degrees does not.
    gradual, scale = first, np.abs(first).max()
    while scale > tolerance / 100:
        gradual, scale = _reweighted(gradual, smooth, scale), scale / _COOLING
    return min(zeroed(gradual, y), zeroed(_reweighted(residuals, smooth, tolerance), y), key=np.count_nonzero)


def _reweighted(residuals: np.ndarray, smooth: Smoother, scale: float) -> np.ndarray:
    weights = huber_weights(residuals / scale, 1.0) ** 2
    # The floor keeps the system regular. What is solved for is the true weights' pull.
    floored = np.maximum(weights, _SMALLEST_WEIGHT)
    return residuals - smooth(residuals * weights / floored, floored)


def zeroed(residuals: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.where(np.abs(residuals) > 10 * rounding_error(y) + 1e-13 * np.abs(y), residuals, 0)


def huber_scale_vanishes(
    residuals: np.ndarray, fixed: np.ndarray, leverage: np.ndarray | float, c1: float, c2: float, freedom: int
) -> bool:
    """Whether a regression's scale equation stays below its goal as σ tends to 0 about an exact fit.

    The other rows are then clipped. They shift the fit by a multiple of σ, so the exact rows count too.
    """
    if not residuals.any() or np.isinf(c1) or np.isinf(c2):
        return not residuals.any()
    scores, smooth = 1e8 * np.sign(residuals), least_squares(fixed)
    for _ in range(_LIMIT_STEPS):
        shift = smooth(scores, leverage * huber_weights(scores, c1))
        scores = scores - shift
        if np.abs(shift).max() < 1e-6:
            break
    return bool(np.minimum(scores**2, c2**2).sum() < freedom * huber_second_moment(c2))


@dataclass(frozen=True)
class ExactFit:
    """A fit of ``design`` with ``residuals`` that are 0 in most rows, or in all."""

    design: Design
    residuals: np.ndarray

    @property
    def rows(self) -> str:
        """The subject of a sentence, in the plural."""
        off, count = self.design.rows[self.residuals != 0], len(self.residuals)
        if len(off) > count / 4:
            return f"{count - len(off):,} of the {count:,} rows"
        if not len(off):
            return "all rows"
        word = self.design.row_word
        exceptions = f"one ({word}" if len(off) == 1 else f"{len(off):,} ({word}s"
        return f"all rows but {exceptions} {abridged(off, 5)})"

    @property
    def equation(self) -> str:
        """``y = 3 + 2 x``, for a fit by the fixed effects alone."""
        design, on = self.design, self.residuals == 0
        y, (standard, change) = design.response - design.offset, orthonormalise(design.fixed)
        coefficients = change @ np.linalg.lstsq(standard[on], y[on])[0]
        shown = np.abs(coefficients) * np.abs(design.fixed[on]).max(0) > 100 * rounding_error(y)
        each = zip(coefficients[shown], np.array(design.fixed_names)[shown], strict=True)
        terms = [f"{value:.6g}" if name == "Intercept" else f"{value:.6g} {name}" for value, name in each]
        terms += ["the offset"] * bool(design.offset.any())
        terms = terms if len(terms) <= _TERMS_SHOWN else [*terms[:_TERMS_SHOWN], "…"]
        return f"{design.response_name} = {' + '.join(terms).replace('+ -', '- ') or 0}"


def without_scale(finding: str, scale: str, remedy: str) -> str:
    """The refusal of data of which most rows are fitted exactly."""
    return (
        f"Most of the response is fitted exactly: {finding}, so {scale} is 0. If the other rows are errors, "
        f"nothing uncertain is left to estimate. If they are real, use {remedy}."
    )


def without_residuals(finding: str) -> str:
    return f"The model fits the response exactly: {finding}, so there is no residual variance to estimate."
