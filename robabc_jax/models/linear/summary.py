"""The summary of a linear model for many lanes at once, with Jacobians from its structure.

The response itself is never formed: the whitened residual is V^(-1/2)X(β − β̃) plus whitened noise,
and its Jacobian in β is a fixed matrix. Autodiff is needed only along the variance parameters.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from robabc_jax.core.linalg import column_sums
from robabc_jax.core.problem import Problem
from robabc_jax.core.psi import huber
from robabc_jax.core.summary import Summary
from robabc_jax.core.trees import pytree
from robabc_jax.models.linear import equations, simulator
from robabc_jax.models.linear.equations import LinearData, Whitening
from robabc_jax.models.linear.simulator import Noise

# Entries of the table of row products that turns the fixed effects' Jacobian into one matrix product.
_MOST_PRODUCTS = 2**22
# The sampler's solves are rough, so they need a tie-break that they can see. It cancels from the weight.
_TIE_BREAK = 0.02


@pytree
class LinearSummary(Summary):
    data: LinearData
    coefficients: Array  # β̃
    whitening: Whitening
    fixed: Array  # V^(-1/2)X at θ̃
    across: Array  # its transpose, which XLA would otherwise take in every product
    products: Array | None  # (p, p, n)
    whitening_slopes: Whitening  # along each variance parameter, on a leading axis
    correction_slopes: Array  # (c, d)

    @classmethod
    def at(cls, problem: Problem, position: Array) -> "LinearSummary":
        data = replace(problem.data, tie_break=_TIE_BREAK)
        coefficients, variances = problem.parameters.split(position)

        def anchored(variances: Array) -> tuple[tuple[Whitening, Array], equations.Factorisation]:
            factorisation = equations.factorise(variances, data)
            return (factorisation.whitening, equations.traces(factorisation, data)), factorisation

        slopes, (whitening, fixed, _) = jax.jacfwd(anchored, has_aux=True)(variances)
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
        theta = problem.parameters.theta(position)
        residuals = equations.whitened_residuals(theta, problem.y, self.whitening, self.data)
        return equations.scores(residuals, self.whitening, self.data)[:, 0]

    def prepare(self, normals: Array) -> Noise:
        return simulator.prepare(self.data.grouping, self.data.parts, self.data.present, normals)

    def _whitened_noise(self, variances: Array, noise: Noise, whitening: Whitening) -> Array:
        sigma, coefficients = simulator.deviations(self.data.grouping, self.data.parts, variances, noise)
        return whitening.apply(self.data.grouping, sigma * noise.rest, coefficients)

    def _split(self, positions: Array) -> tuple[Array, Array]:
        """β − β̃ and the variance parameters."""
        size = self.coefficients.size
        return positions[:size] - self.coefficients[:, None], positions[size:]

    def value(self, positions: Array, noise: Noise) -> Array:
        shift, variances = self._split(positions)
        residuals = self.fixed @ shift + self._whitened_noise(variances, noise, self.whitening)
        return equations.scores(residuals, self.whitening, self.data)

    def value_and_slope(self, positions: Array, noise: Noise) -> tuple[Array, Array]:
        shift, variances = self._split(positions)
        whitened, slope = jax.linearize(lambda v: self._whitened_noise(v, noise, self.whitening), variances)
        residuals = self.fixed @ shift + whitened
        columns = self._columns(residuals, [slope(unit) for unit in _units(variances)])
        return equations.scores(residuals, self.whitening, self.data), jnp.concatenate(columns, 1)

    def anchor_slope(self, positions: Array, noise: Noise) -> Array:
        shift, variances = self._split(positions)
        grouping = self.data.grouping
        sigma, coefficients = simulator.deviations(grouping, self.data.parts, variances, noise)
        rest, fixed_coefficients = grouping.split(self.data.fixed)
        deviation = sigma * noise.rest + rest @ shift, coefficients + fixed_coefficients @ shift
        residuals, slope = jax.linearize(lambda w: w.apply(grouping, *deviation), self.whitening)
        _, direct = jax.linearize(lambda w: equations.scores(residuals, w, self.data), self.whitening)
        tangents = [Whitening(*tangent) for tangent in zip(*self.whitening_slopes, strict=True)]
        fixed, scales = self._columns(residuals, [slope(tangent) for tangent in tangents])
        scales += (
            jnp.stack([direct(tangent) for tangent in tangents], 1) - self.correction_slopes.T[..., None]
        )
        return jnp.concatenate([-fixed, scales], 1)

    def _columns(self, residuals: Array, moves: list[Array]) -> tuple[Array, Array]:
        """The scores' Jacobian as the residuals move along V^(-1/2)X, and along each of ``moves``."""
        data, instruments = self.data, self.whitening.instruments
        ones = jnp.ones_like(residuals)
        _, location = jax.jvp(lambda r: equations.location_psi(r, data), (residuals,), (ones,))
        scales, pull_back = jax.vjp(
            lambda r: equations.scale_scores(huber(r, data.c2), self.whitening, data.grouping), residuals
        )
        gradients = [pull_back(unit)[0] for unit in _units(scales)]
        if self.products is None:
            square = jnp.tensordot(instruments, self.fixed[..., None] * location[:, None], 1)
        else:
            square = self.products @ location
        fixed = jnp.concatenate([square, jnp.stack([self.across @ gradient for gradient in gradients])])
        columns = [
            jnp.concatenate(
                [instruments @ (location * move), jnp.stack([column_sums(g * move) for g in gradients])]
            )
            for move in moves
        ]
        return fixed, jnp.stack(columns, 1)


def _units(like: Array) -> list[Array]:
    """Each coordinate direction of ``(c, lanes)``, in every lane."""
    return [jnp.zeros_like(like).at[j].set(1) for j in range(len(like))]
