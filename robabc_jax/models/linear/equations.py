"""The robust REML II equations, and the Gaussian model behind them.

With r = V^(-1/2)(y − Xβ), and Vⱼ = ∂V/∂θⱼ:

    XᵀV^(-1/2) ψ₁(r) = 0,        ψ₂(r)ᵀ V^(-1/2) Vⱼ V^(-1/2) ψ₂(r) − k(c₂) tr(PVⱼ) = 0.

Without random effects they are Huber's proposal 2 for regression. ``theta`` holds the vectors "fixed"
and "variances", the residual variance last. The model's ``Residuals`` give the root.

Shapes are as in ``data``.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from robabc_jax.core.parameters import Theta
from robabc_jax.core.psi import huber
from robabc_jax.models.effects import simulator
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.residuals.interface import Whitening

_TIE_BREAK_REACH = 4.0


def factorise(variances: Array, data: LinearData) -> tuple[tuple[Whitening, Array], Array]:
    """The whitening and c(θ), which is 0 for the coefficients and k(c₂) tr(PVⱼ) for the rest; and WX."""
    (whitening, traces), grouping = data.residuals.whitening(variances, data), data.grouping
    instruments = fixed = whitening.of(grouping, data.fixed)
    if data.leverage is not None:
        instruments = whitening.of(grouping, data.fixed * data.leverage[:, None])
    if size := fixed.shape[1]:
        # Of V⁻¹ − P = V⁻¹X(XᵀV⁻¹X)⁻¹XᵀV⁻¹ only a square root is needed.
        orthonormal = fixed @ jnp.linalg.inv(jnp.linalg.cholesky(fixed.T @ fixed)).T
        traces -= whitening.scale_scores(grouping, orthonormal).sum(1)
    corrected = jnp.concatenate([jnp.zeros(size, traces.dtype), data.second_moment * traces])
    return (replace(whitening, instruments=instruments.T), corrected), fixed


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


def whitened_residuals(theta: Theta, y: Array, whitening: Whitening, data: LinearData) -> Array:
    """V^(-1/2)(y − Xβ) as one lane, ``(n, 1)``."""
    return whitening.of(data.grouping, (y - data.fixed @ theta["fixed"])[:, None])


def factorised(theta: Theta, data: LinearData) -> LinearData:
    """With the whitening and the correction at these variances, unless it has them."""
    return data if data.factorised else replace(data, factorised=factorise(theta["variances"], data)[0])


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
    slopes = data.residuals.slopes(theta["variances"]) / data.residuals.at(theta["variances"])
    terms = (
        jnp.concatenate([location, slopes.T * huber(residuals, data.c2) ** 2], 1)
        - corrected / data.counts[-1]
    )
    return terms if data.present is None else terms * data.present[:, None]


def weighting(theta: Theta, correction: Array, data: LinearData) -> Array:
    """Roughly 1 / H on the diagonal, ``(d,)``, and constant within a term so as to keep its geometry.

    Unweighted, the equations tend to zero as a variance grows, and Newton's method follows them there.
    """
    size, variances, rows = data.fixed.shape[1], theta["variances"], data.counts[-1]
    level, own = data.residuals.weights(variances, correction, rows)
    weights, low = [jnp.full(size, level / rows)], size
    for count, effects in zip(data.counts, data.terms, strict=False):
        weight = count / correction[low : low + effects].mean() ** 2
        pairs = effects * (effects - 1) // 2
        weights += [jnp.full(effects, weight), jnp.full(pairs, weight / 2)]
        low += effects + pairs
    return jnp.concatenate([*weights, own])


def prepare(normals: Array, data: LinearData) -> Any:
    """The work on ``(noise_rows · n, lanes)`` standard normals that does not depend on θ."""
    normals = normals.reshape(simulator.noise_rows(data.parts), -1, normals.shape[-1])
    return data.residuals.prepare(normals if data.present is None else normals * data.present[:, None], data)


def simulate(theta: Theta, normals: Array, data: LinearData) -> Array:
    """y*, ``(n,)``, from ``(noise_rows · n,)`` standard normals."""
    parts = data.residuals.deviations(theta["variances"][:, None], prepare(normals[:, None], data), data)
    return data.fixed @ theta["fixed"] + data.grouping.add_expanded(*parts)[:, 0]


def log_likelihood(theta: Theta, y: Array, data: LinearData) -> Array:
    """The Gaussian marginal log likelihood, up to a constant, of the response before the screen."""
    residuals = (data.unscreened - data.unscreened_fixed @ theta["fixed"])[:, None]
    return data.residuals.log_likelihood(theta["variances"], residuals, data)
