"""The robust REML II equations, and the Gaussian model behind them.

With r = V^(-1/2)(y − Xβ), the symmetric root, and Vⱼ = ∂V/∂θⱼ:

    XᵀV^(-1/2) ψ₁(r) = 0,        ψ₂(r)ᵀ V^(-1/2) Vⱼ V^(-1/2) ψ₂(r) − k(c₂) tr(PVⱼ) = 0.

Without random effects they are Huber's proposal 2 for regression. ``theta`` holds the vectors "fixed"
and "variances", the residual variance last. Where it differs between rows, V^(-1/2) is the root of
``unequal_whitening``.

Shapes are as in ``data``.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from robabc_jax.core.parameters import Theta
from robabc_jax.core.psi import huber
from robabc_jax.models.linear import simulator, unequal_simulator, unequal_whitening
from robabc_jax.models.linear import whitening as equal_whitening
from robabc_jax.models.linear.data import LinearData

_TIE_BREAK_REACH = 4.0

Whitening = equal_whitening.Whitening | unequal_whitening.UnequalWhitening
Factorisation = equal_whitening.Factorisation | unequal_whitening.UnequalFactorisation


def factorise(variances: Array, data: LinearData) -> Factorisation:
    kind = equal_whitening.Factorisation if data.unequal is None else unequal_whitening.UnequalFactorisation
    return kind.at(variances, data)


def location_psi(residuals: Array, data: LinearData) -> Array:
    """ψ₁ of ``(n, lanes)`` residuals, with a tie-break for small cells.

    When all the rows of a cell are clipped, its coefficient's root is an interval and the Jacobian is
    singular. A slope too slight to move any other root picks the middle of that interval.
    """
    clipped = huber(residuals, data.c1)
    if data.small_cells is None:
        return clipped
    # 2e-6 in float64: far above rounding error, and far below any statistical one.
    slope = jnp.finfo(residuals.dtype).eps ** 0.36 if data.tie_break is None else data.tie_break
    further = huber(residuals, jnp.maximum(data.c1, _TIE_BREAK_REACH)) - clipped
    return clipped + slope * data.small_cells[:, None] * further


def scores(residuals: Array, whitening: Whitening, data: LinearData) -> Array:
    """Both sets of equations, ``(d, lanes)``, uncorrected, at whitened residuals ``(n, lanes)``."""
    location = whitening.instruments @ location_psi(residuals, data)
    return jnp.concatenate([location, whitening.scale_scores(data.grouping, huber(residuals, data.c2))])


def traces(factorisation: Factorisation, data: LinearData) -> Array:
    """c(θ), ``(d,)``: zero for the fixed effects, k(c₂) tr(PVⱼ) for the rest."""
    scales = data.second_moment * factorisation.traces(data)
    return jnp.concatenate([jnp.zeros(data.fixed.shape[1], scales.dtype), scales])


def whitened_residuals(theta: Theta, y: Array, whitening: Whitening, data: LinearData) -> Array:
    """V^(-1/2)(y − Xβ) as one lane, ``(n, 1)``."""
    return whitening.apply(data.grouping, *data.grouping.split((y - data.fixed @ theta["fixed"])[:, None]))


def factorised(theta: Theta, data: LinearData) -> LinearData:
    """With the whitening and the correction at these variances, unless it has them."""
    if data.factorised is not None:
        return data
    factorisation = factorise(theta["variances"], data)
    return replace(data, factorised=(factorisation.whitening, traces(factorisation, data)))


def estimating_function(theta: Theta, y: Array, data: LinearData) -> Array:
    whitening = factorised(theta, data).factorised[0]
    return scores(whitened_residuals(theta, y, whitening, data), whitening, data)[:, 0]


def correction(theta: Theta, data: LinearData) -> Array:
    return factorised(theta, data).factorised[1]


def contributions(theta: Theta, y: Array, data: LinearData) -> Array:
    """Each row's share of the corrected equations, ``(n, d)``. Only a regression has independent rows."""
    whitening, corrected = factorised(theta, data).factorised
    residuals = whitened_residuals(theta, y, whitening, data)
    location = whitening.instruments.T * location_psi(residuals, replace(data, small_cells=None))
    terms = jnp.concatenate([location, whitening.row_scale_scores(huber(residuals, data.c2))], 1)
    terms -= corrected / data.counts[-1]
    return terms if data.present is None else terms * data.present[:, None]


def weighting(theta: Theta, correction: Array, data: LinearData) -> Array:
    """Roughly 1 / H on the diagonal, ``(d,)``, and constant within a term so as to keep its geometry.

    Unweighted, the equations tend to zero as a variance grows, and Newton's method follows them there.
    """
    size, variances, rows = data.fixed.shape[1], theta["variances"], data.counts[-1]
    ratios, levels, counts = variances[:0], variances[-1:], data.counts[-1:]
    if data.unequal is not None:
        (ratios, levels), counts = data.unequal.split(variances), data.unequal.counts
    weights, low = [jnp.full(size, levels.mean() / rows)], size
    for count, effects in zip(data.counts, data.terms, strict=False):
        weight = count / correction[low : low + effects].mean() ** 2
        pairs = effects * (effects - 1) // 2
        weights += [jnp.full(effects, weight), jnp.full(pairs, weight / 2)]
        low += effects + pairs
    return jnp.concatenate([*weights, ratios**2 / rows, counts / correction[-len(levels) :] ** 2])


def prepare(normals: Array, data: LinearData) -> Any:
    """The work on ``(noise_rows · n, lanes)`` standard normals that does not depend on θ."""
    if data.unequal is not None:
        return unequal_simulator.prepare(data, normals)
    return simulator.prepare(data.grouping, data.parts, data.present, normals)


def deviations(variances: Array, noise: Any, data: LinearData) -> tuple[Array, Array]:
    """A sample of N(0, V) in each lane, in the two parts that ``Whitening.apply`` takes."""
    if data.unequal is not None:
        return unequal_simulator.deviations(data, variances, noise)
    sigma, coefficients = simulator.deviations(data.grouping, data.parts, variances, noise)
    return sigma * noise.rest, coefficients


def simulate(theta: Theta, normals: Array, data: LinearData) -> Array:
    """y*, ``(n,)``, from ``(noise_rows · n,)`` standard normals."""
    parts = deviations(theta["variances"][:, None], prepare(normals[:, None], data), data)
    return data.fixed @ theta["fixed"] + data.grouping.add_expanded(*parts)[:, 0]


def log_likelihood(theta: Theta, y: Array, data: LinearData) -> Array:
    """The Gaussian marginal log likelihood, up to a constant, of the response before the screen."""
    residuals = (data.unguarded - data.unguarded_fixed @ theta["fixed"])[:, None]
    module = equal_whitening if data.unequal is None else unequal_whitening
    return module.log_likelihood(theta["variances"], residuals, data)
