"""The summary of a linear model for many lanes at once, with Jacobians from its structure.

The response itself is never formed: the whitened residual is V^(-1/2)X(β − β̃) plus whitened noise,
and its Jacobian in β is a fixed matrix. Autodiff is needed only along the variance parameters.

Positions and values are ``(d, lanes)``, with p coefficients and then c variance parameters. Jacobians are
``(d, d, lanes)``, equations first. Residuals are ``(n, lanes)``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import pytree, take
from robabc_jax.core.linalg import column_sums
from robabc_jax.core.problem import Problem
from robabc_jax.core.psi import huber
from robabc_jax.core.summary import Summary
from robabc_jax.models.effects import simulator
from robabc_jax.models.linear import equations
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.residuals.interface import Whitening

# Entries of the table of row products that turns the fixed effects' Jacobian into one matrix product.
_MOST_PRODUCTS = 2**22
# The sampler's solves are rough, so they need a tie-break that they can see. It cancels from the weight.
TIE_BREAK = 0.02
# Up to this many variance parameters, each has its own copy of the code. More would take long to compile.
_WRITTEN_OUT = 2


@pytree
class LinearSummary(Summary):
    data: LinearData
    coefficients: Array  # (p,) β̃
    whitening: Whitening
    fixed: Array  # (n, p) V^(-1/2)X at θ̃
    across: Array  # (p, n) its transpose, which XLA would otherwise take in every product
    products: Array | None  # (p, p, n)
    whitening_slopes: Whitening  # along each variance parameter, on a leading axis
    correction_slopes: Array  # (c, d)

    @classmethod
    def at(cls, problem: Problem, position: Array) -> "LinearSummary":
        data = replace(problem.data, tie_break=TIE_BREAK)
        coefficients, variances = problem.parameters.split(position)

        def anchored(variances: Array) -> tuple[tuple[Whitening, Array], tuple[Whitening, Array]]:
            found, fixed = equations.factorise(variances, data)
            return found, (found[0], fixed)

        slopes, (whitening, fixed) = jax.jacfwd(anchored, has_aux=True)(variances)
        slopes = jax.tree.map(lambda slope: jnp.moveaxis(slope, -1, 0), slopes)
        small = fixed.size * coefficients.size <= _MOST_PRODUCTS
        products = whitening.instruments[:, None] * fixed.T if small else None
        return cls(data, coefficients, whitening, fixed, fixed.T, products, *slopes)

    @property
    def noise_size(self) -> int:
        return self.fixed.shape[-2] * simulator.noise_rows(self.data.parts)

    def observed(self, problem: Problem, position: Array, psi: Array) -> Array:
        if self.data.small_cells is None:
            return psi
        return self.of_responses(problem, position, problem.responses).mean(1)

    def of_responses(self, problem: Problem, position: Array, responses: Array) -> Array:
        grouping, deviations = self.data.grouping, responses - (self.data.fixed @ self.coefficients)[:, None]
        return equations.scores(self.whitening.of(grouping, deviations), self.whitening, self.data)

    def prepare(self, normals: Array) -> Any:
        return equations.prepare(normals, self.data)

    def _whitened_noise(self, variances: Array, noise: Any, whitening: Whitening) -> Array:
        return whitening.apply(
            self.data.grouping, *self.data.residuals.deviations(variances, noise, self.data)
        )

    def split(self, positions: Array) -> tuple[Array, Array]:
        """β − β̃, ``(p, lanes)``, and the variance parameters, ``(c, lanes)``."""
        size = self.coefficients.size
        return positions[:size] - self.coefficients[:, None], positions[size:]

    def value(self, positions: Array, noise: Any) -> Array:
        shift, variances = self.split(positions)
        residuals = self.fixed @ shift + self._whitened_noise(variances, noise, self.whitening)
        return equations.scores(residuals, self.whitening, self.data)

    def value_and_slope(self, positions: Array, noise: Any) -> tuple[Array, Array]:
        shift, variances = self.split(positions)
        whitened, slope = jax.linearize(lambda v: self._whitened_noise(v, noise, self.whitening), variances)
        residuals = self.fixed @ shift + whitened
        fixed, along = self._slopes(residuals)
        columns = fixed, jnp.stack(_each(lambda unit: along(slope(unit)), _units(variances)), 1)
        return equations.scores(residuals, self.whitening, self.data), jnp.concatenate(columns, 1)

    def anchor_slope(self, positions: Array, noise: Any, at_root: Any = True) -> Array:
        shift, variances = self.split(positions)
        grouping = self.data.grouping
        rows, coefficients = self.data.residuals.deviations(variances, noise, self.data)
        rest, fixed_coefficients = grouping.split(self.data.fixed)
        deviation = rows + rest @ shift, coefficients + fixed_coefficients @ shift
        residuals, slope = jax.linearize(lambda w: w.apply(grouping, *deviation), self.whitening)
        _, direct = jax.linearize(lambda w: equations.scores(residuals, w, self.data), self.whitening)
        fixed, along = self._slopes(residuals)
        scales = _each(
            lambda tangent: along(slope(tangent)) + at_root * direct(tangent), self.whitening_slopes
        )
        return jnp.concatenate(
            [-fixed, jnp.stack(scales, 1) - at_root * self.correction_slopes.T[..., None]], 1
        )

    def sample(self, positions: Array, noise: Any) -> Array:
        """g(θ, u) − Xβ̃, ``(n, lanes)``."""
        shift, variances = self.split(positions)
        deviations = self.data.residuals.deviations(variances, noise, self.data)
        return self.data.fixed @ shift + self.data.grouping.add_expanded(*deviations)

    def clipped(self, y: Array) -> Array:
        """ψ₂(r) / √k at θ̃, ``(n, 1)``. V^(1/2) of it has the robust equations as its ordinary ones."""
        residuals = equations.whitened_residuals({"fixed": self.coefficients}, y, self.whitening, self.data)
        return huber(residuals, self.data.c2) / jnp.sqrt(self.data.second_moment)

    def _slopes(self, residuals: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The scores' Jacobian as the residuals move along V^(-1/2)X, and their slope along any move.

        The first is ``(d, p, lanes)``. The second takes ``(n, lanes)`` to ``(d, lanes)``.
        """
        data, instruments = self.data, self.whitening.instruments
        ones = jnp.ones_like(residuals)
        _, location = jax.jvp(lambda r: equations.location_psi(r, data), (residuals,), (ones,))
        scales, pull_back = jax.vjp(
            lambda r: self.whitening.scale_scores(data.grouping, huber(r, data.c2)), residuals
        )
        gradients = _each(lambda unit: pull_back(unit)[0], _units(scales))
        if self.products is None:
            square = jnp.tensordot(instruments, self.fixed[..., None] * location[:, None], 1)
        else:
            square = self.products @ location
        fixed = jnp.concatenate([square, jnp.stack([self.across @ gradient for gradient in gradients])])

        def along(move: Array) -> Array:
            of_scales = jnp.stack([column_sums(gradient * move) for gradient in gradients])
            return jnp.concatenate([instruments @ (location * move), of_scales])

        return fixed, along


def _units(like: Array) -> Array:
    """Each coordinate direction of ``(c, lanes)``, in every lane: ``(c, c, lanes)``."""
    return jnp.broadcast_to(np.eye(len(like), dtype=like.dtype)[..., None], (len(like), *like.shape))


def _each(function: Callable[[Any], Array], directions: Any) -> list[Array]:
    """``function`` along the leading axis of ``directions``."""
    count = len(jax.tree.leaves(directions)[0])
    if count <= _WRITTEN_OUT:
        return [function(take(directions, i)) for i in range(count)]
    return list(lax.map(function, directions))
