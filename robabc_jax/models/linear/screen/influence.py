"""A linear model's coefficients with and without its outliers. NumPy."""

import numpy as np

from robabc_jax.models.effects.henderson import Henderson, Sparsity
from robabc_jax.models.linear.rough import RoughFit, huber_fit
from robabc_jax.models.linear.screen.screened import Screened
from robabc_jax.models.screen.moves import NOTABLE, Moves


def _system(fit: RoughFit, fixed: np.ndarray, sparsity: Sparsity) -> Henderson:
    """Generalised least squares, at the fit's variances."""
    edges = np.cumsum([0, *map(len, fit.covariances)])
    values = sparsity.columns.copy()
    for low, high, covariance in zip(edges, edges[1:], fit.covariances, strict=False):
        sizes, vectors = np.linalg.eigh(covariance)
        values[:, low:high] = values[:, low:high] @ (vectors * np.sqrt(sizes.clip(0)))
    return Henderson(sparsity, values, fixed, np.full(len(fixed), 1 / fit.residual_variance))


def moves_of(
    y: np.ndarray,
    fixed: np.ndarray,
    sparsity: Sparsity,
    screened: Screened,
    constants: tuple[float, float],
    disputed: bool,
) -> Moves | None:
    """None where even the outliers' full weight would move next to nothing."""
    columns = fixed if screened.fixed is None else screened.fixed
    system = _system(screened.fit, columns, sparsity)
    shift = system.solve(y - screened.y)[0]
    if screened.fixed is None and shift @ np.linalg.solve(system.covariance, shift) < (NOTABLE / 2) ** 2:
        return None
    # Both signs of the spread, so that the scale is that of a screening and the noise cancels.
    sides = [
        huber_fit(screened.y + side * screened.spread, columns, sparsity, *constants) for side in (1, -1)
    ]
    without = np.mean([(each or screened.fit).coefficients for each in sides], 0)
    kept = huber_fit(y, fixed, sparsity, *constants) or screened.fit
    in_full = _system(kept, fixed, sparsity).solve(y)[0]
    errors = np.linalg.cholesky(_system(sides[0] or screened.fit, columns, sparsity).covariance)
    return Moves(without, kept.coefficients, in_full, errors, disputed)
