"""The robust REML II equations, and the Gaussian model behind them.

With r = V^(-1/2)(y − Xβ), the symmetric root, and Vⱼ = ∂V/∂θⱼ:

    XᵀV^(-1/2) ψ₁(r) = 0,        ψ₂(r)ᵀ V^(-1/2) Vⱼ V^(-1/2) ψ₂(r) − k(c₂) tr(PVⱼ) = 0.

Without random effects they are Huber's proposal 2 for regression. ``theta`` holds the vectors "fixed"
and "variances", the residual variance last.

Shapes: n rows, p coefficients, c variance parameters and d = p + c. ``lanes`` counts the samples that are
handled at once, always on the last axis. ``grouping`` says what blocks and their width are.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from robabc_jax.core import linalg
from robabc_jax.core.parameters import Theta
from robabc_jax.core.psi import huber
from robabc_jax.core.trees import pytree, static
from robabc_jax.models.linear import simulator
from robabc_jax.models.linear.grouping import Grouping, transform

_TIE_BREAK_REACH = 4.0


@pytree
class LinearData:
    fixed: Array  # (n, p) X
    leverage: Array | None  # (n,) Mallows weights
    small_cells: Array | None  # (n,) see ``location_psi``
    present: Array | None  # (n,) 0 marks a row of padding
    unguarded: Array  # (n,) the response as it was observed
    unguarded_fixed: Array  # (n, p) X likewise
    grouping: Grouping
    parts: tuple[simulator.Part, ...]
    whole: simulator.Part | None  # every factor in one part, for the likelihood, where that is affordable
    counts: Array  # (terms + 1,) levels of each term, then rows
    c1: Array
    c2: Array
    second_moment: Array  # k(c₂)
    terms: tuple[int, ...] = static()  # random effects in each term
    tie_break: float | None = static(default=None)


class Whitening(NamedTuple):
    """All that the equations need of V."""

    variances: Array  # (c,)
    blocks: Array  # (blocks, width, width) N, with V^(-1/2)Q = QNᵀ
    instruments: Array  # (p, n) XᵀV^(-1/2), with the leverage weights on X; stored as it is multiplied

    def apply(self, grouping: Grouping, rest: Array, coefficients: Array) -> Array:
        """V^(-1/2)(rest + Qt), ``(n, lanes)``, for coefficients t ``(blocks, width, lanes)``."""
        whitened = transform(self.blocks, coefficients, transposed=True)
        return grouping.add_expanded(rest * jax.lax.rsqrt(self.variances[-1]), whitened)


class Factorisation(NamedTuple):
    whitening: Whitening
    fixed: Array  # (n, p) V^(-1/2)X
    precision_root: Array  # (blocks, width, width) a square root of QᵀV⁻¹Q


def factorise(variances: Array, data: LinearData) -> Factorisation:
    grouping, layout = data.grouping, data.grouping.layout
    blocks = root = linalg.inverse_root(grouping.reduced_covariance(variances))
    if layout.gram_root is not None and layout.gram_root_inverse is not None:
        root = layout.gram_root.mT @ root
        blocks = root @ layout.gram_root_inverse.mT
    whitening = Whitening(variances, blocks, data.fixed)
    instruments = fixed = whitening.apply(grouping, *grouping.split(data.fixed))
    if data.leverage is not None:
        instruments = whitening.apply(grouping, *grouping.split(data.fixed * data.leverage[:, None]))
    return Factorisation(whitening._replace(instruments=instruments.T), fixed, root)


def _with_residual(forms: list[Array], total: Array, variances: Array) -> Array:
    # Σ θⱼVⱼ = V, so the residual variance's entry follows from the others and the total.
    for form, variance in zip(forms, variances, strict=False):
        total = total - variance * form
    return jnp.stack([*forms, total / variances[-1]])


def scale_scores(clipped: Array, whitening: Whitening, grouping: Grouping) -> Array:
    """ψᵀV^(-1/2)VⱼV^(-1/2)ψ for every variance parameter, ``(c, lanes)``, from ψ ``(n, lanes)``."""
    forms = grouping.quadratic_forms(transform(whitening.blocks, grouping.project(clipped)))
    return _with_residual(forms, linalg.column_sums(clipped * clipped), whitening.variances)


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
    return jnp.concatenate([location, scale_scores(huber(residuals, data.c2), whitening, data.grouping)])


def traces(factorisation: Factorisation, data: LinearData) -> Array:
    """c(θ), ``(d,)``: zero for the fixed effects, k(c₂) tr(PVⱼ) for the rest."""
    whitening, fixed, root = factorisation
    grouping, size = data.grouping, fixed.shape[1]
    forms = [form.sum() for form in grouping.quadratic_forms(root)]
    if forms and size:
        # Of V⁻¹ − P = V⁻¹X(XᵀV⁻¹X)⁻¹XᵀV⁻¹ only a square root is needed.
        inverse = jnp.linalg.inv(jnp.linalg.cholesky(fixed.T @ fixed))
        taken = grouping.quadratic_forms(transform(whitening.blocks, grouping.project(fixed)) @ inverse.T)
        forms = [form - part.sum() for form, part in zip(forms, taken, strict=True)]
    scales = data.second_moment * _with_residual(forms, data.counts[-1] - size, whitening.variances)
    return jnp.concatenate([jnp.zeros(size, scales.dtype), scales])


def whitened_residuals(theta: Theta, y: Array, whitening: Whitening, data: LinearData) -> Array:
    """V^(-1/2)(y − Xβ) as one lane, ``(n, 1)``."""
    return whitening.apply(data.grouping, *data.grouping.split((y - data.fixed @ theta["fixed"])[:, None]))


def estimating_function(theta: Theta, y: Array, data: LinearData) -> Array:
    whitening = factorise(theta["variances"], data).whitening
    return scores(whitened_residuals(theta, y, whitening, data), whitening, data)[:, 0]


def correction(theta: Theta, data: LinearData) -> Array:
    return traces(factorise(theta["variances"], data), data)


def contributions(theta: Theta, y: Array, data: LinearData) -> Array:
    """Each row's share of the corrected equations, ``(n, d)``. Only a regression has independent rows."""
    whitening = factorise(theta["variances"], data).whitening

    plain = replace(data, small_cells=None)

    def row(residual: Array, instruments: Array) -> Array:
        return scores(residual[None], whitening._replace(instruments=instruments[:, None]), plain)[:, 0]

    terms = jax.vmap(row)(whitened_residuals(theta, y, whitening, data), whitening.instruments.T)
    terms -= correction(theta, data) / data.counts[-1]
    return terms if data.present is None else terms * data.present[:, None]


def weighting(theta: Theta, correction: Array, data: LinearData) -> Array:
    """Roughly 1 / H on the diagonal, ``(d,)``, and constant within a term so as to keep its geometry.

    Unweighted, the equations tend to zero as a variance grows, and Newton's method follows them there.
    """
    size = data.fixed.shape[1]
    weights, low = [jnp.full(size, theta["variances"][-1] / data.counts[-1])], size
    for count, effects in zip(data.counts, (*data.terms, 1), strict=True):
        weight = count / correction[low : low + effects].mean() ** 2
        pairs = effects * (effects - 1) // 2
        weights += [jnp.full(effects, weight), jnp.full(pairs, weight / 2)]
        low += effects + pairs
    return jnp.concatenate(weights)


def simulate(theta: Theta, normals: Array, data: LinearData) -> Array:
    """y*, ``(n,)``, from ``(noise_rows · n,)`` standard normals."""
    noise = simulator.prepare(data.grouping, data.parts, data.present, normals[:, None])
    sigma, coefficients = simulator.deviations(data.grouping, data.parts, theta["variances"][:, None], noise)
    return data.fixed @ theta["fixed"] + data.grouping.add_expanded(sigma * noise.rest, coefficients)[:, 0]


def log_likelihood(theta: Theta, y: Array, data: LinearData) -> Array:
    """The Gaussian marginal log likelihood, up to a constant, of the response before the guard."""
    grouping, variances = data.grouping, theta["variances"]
    rest, coefficients = grouping.split((data.unguarded - data.unguarded_fixed @ theta["fixed"])[:, None])
    factor = linalg.cholesky(grouping.reduced_covariance(variances)[..., None] / variances[-1])
    whitened = linalg.solve_lower(factor, transform(grouping.layout.gram_root, coefficients)[:, :, None])
    squares = (rest**2).sum() + (whitened**2).sum()
    log_root = jnp.log(jnp.diagonal(factor, axis1=1, axis2=2)).sum()
    return -log_root - (data.counts[-1] * jnp.log(variances[-1]) + squares / variances[-1]) / 2
