"""A bounded statistic for designs that link too many effects for V^(-1/2). Shapes are as in ``data``.

A few sweeps at the *anchor*, a rough fit, split the response into effects and residuals. Those are clipped,
as in Fellner's equations, and give REML's scores. The sweeps need not converge and the scores need not be
unbiased: any function of the data gives a valid posterior, and only efficiency is at stake.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from robabc_jax.base.trees import pytree, take
from robabc_jax.core import linalg
from robabc_jax.core.parameters import Theta
from robabc_jax.core.problem import Problem
from robabc_jax.core.psi import huber
from robabc_jax.core.summary import Summary
from robabc_jax.models.effects.grouping import Factor, quadratic_forms
from robabc_jax.models.effects.nesting import Nesting, hand_up
from robabc_jax.models.effects.simulator import noise_rows
from robabc_jax.models.linear import equations
from robabc_jax.models.linear.data import LinearData


@pytree
class Stage:
    """One factor in a sweep. Its ``basis`` is Z itself, times a root of the anchor's covariance."""

    factor: Factor
    gains: Any  # (levels, k, k, 1) (I + ZᵀZ)⁻¹
    sds: Any  # (levels, k, 1) of the estimated effects
    coupling: Any  # (p, levels · k): the part of X that these effects could take


class Split(NamedTuple):
    residuals: Array  # (n, lanes)
    effects: list[Array]  # for each stage (levels, k, lanes)


@pytree
class BackfitData:
    linear: LinearData
    stages: tuple[Stage, ...]  # the finest first
    nestings: tuple[Nesting, ...]
    sweeps: Any
    sds: Any  # (n, 1) of the residuals
    within: Any  # (p, n): the rest of X, with the leverage weights
    scale_columns: Any  # (residual parameters, n): ∂V/∂θⱼ on the diagonal
    # The statistic's mean is about centre + slope @ position. That takes the place of a correction.
    centre: Any
    slope: Any
    covariance: Any
    weighting: Any
    classical: Any  # see ``backfit_likelihood``


def split(rows: Array, data: BackfitData) -> Split:
    """Linear in ``rows``, ``(n, lanes)``. Coarse factors go first, or fine ones would take their part."""

    def sweep(_: Array, state: Split) -> Split:
        residuals, effects = state.residuals, list(state.effects)
        for i, stage in reversed(list(enumerate(data.stages))):
            step = linalg.apply(stage.gains, stage.factor.project(residuals) - effects[i])
            residuals, effects[i] = residuals - stage.factor.expand(step), effects[i] + step
        return Split(residuals, hand_up(data.nestings, effects))

    effects = [jnp.zeros((*stage.sds.shape[:2], rows.shape[1]), rows.dtype) for stage in data.stages]
    return lax.fori_loop(0, data.sweeps, sweep, Split(jnp.asarray(rows), effects))


def scores(found: Split, data: BackfitData) -> Array:
    """``(d, lanes)``. Unclipped, the coefficients' are exactly XᵀV⁻¹y, however few the sweeps were."""
    linear, clipped = data.linear, []
    residuals = found.residuals / data.sds
    location = data.within @ (data.sds * equations.location_psi(residuals, linear))
    for stage, effects in zip(data.stages, found.effects, strict=True):
        for_location, for_scale = (stage.sds * huber(effects / stage.sds, c) for c in (linear.c1, linear.c2))
        location += stage.coupling @ for_location.reshape(-1, effects.shape[-1])
        clipped.append(for_scale)
    forms = quadratic_forms([stage.factor for stage in data.stages], clipped)
    of_rows = data.scale_columns @ (data.sds * huber(residuals, linear.c2)) ** 2
    return jnp.concatenate([location, jnp.stack(forms), of_rows])


def estimating_function(theta: Theta, y: Array, data: BackfitData) -> Array:
    return scores(split(y[:, None], data), data)[:, 0]


def correction(theta: Theta, data: BackfitData) -> Array:
    return data.centre + data.slope @ jnp.concatenate([theta["fixed"], theta["variances"]])


def simulate(theta: Theta, normals: Array, data: BackfitData) -> Array:
    return equations.simulate(theta, normals, data.linear)


def moments(theta: Theta, data: BackfitData) -> tuple[Array, Array]:
    return data.slope, data.covariance


def weighting(theta: Theta, correction: Array, data: BackfitData) -> Array:
    return data.weighting


@pytree
class BackfitSummary(Summary):
    data: BackfitData
    of_fixed: Split  # with the columns of X for lanes

    @classmethod
    def at(cls, problem: Problem, position: Array) -> "BackfitSummary":
        return cls.of(problem.data)

    @classmethod
    def of(cls, data: BackfitData) -> "BackfitSummary":
        return cls(replace(data, classical=None), split(data.linear.fixed, data))

    @property
    def noise_size(self) -> int:
        return self.data.sds.shape[-2] * noise_rows(self.data.linear.parts)

    def of_responses(self, problem: Problem, position: Array, responses: Array) -> Array:
        return scores(split(responses, self.data), self.data)

    def prepare(self, normals: Array) -> Any:
        return equations.prepare(normals, self.data.linear)

    def _deviations(self, variances: Array, noise: Any) -> Array:
        linear = self.data.linear
        return linear.grouping.add_expanded(*linear.residuals.deviations(variances, noise, linear))

    def _split(self, positions: Array, noise: Any) -> Split:
        fixed = self.data.linear.fixed
        coefficients, variances = jnp.split(positions, [fixed.shape[1]])
        return split(fixed @ coefficients + self._deviations(variances, noise), self.data)

    def value(self, positions: Array, noise: Any) -> Array:
        return scores(self._split(positions, noise), self.data)

    def value_and_slope(self, positions: Array, noise: Any) -> tuple[Array, Array]:
        data, lanes = self.data, positions.shape[1]
        coefficients, variances = jnp.split(positions, [data.linear.fixed.shape[1]])
        deviations, slope = jax.linearize(lambda v: self._deviations(v, noise), variances)
        units = jnp.eye(len(variances), dtype=variances.dtype)[..., None] + 0 * variances
        # The sample and its derivatives go through the sweeps side by side.
        rows = jnp.concatenate([(data.linear.fixed @ coefficients + deviations)[None], lax.map(slope, units)])
        found = split(rows.transpose(1, 0, 2).reshape(rows.shape[1], -1), data)
        found = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], -1, lanes), -2, 0), found)
        value, along = jax.linearize(lambda own: scores(own, data), take(found, 0))
        columns = self._along_fixed(along, lanes), lax.map(along, take(found, slice(1, None)))
        return value, jnp.concatenate(columns).swapaxes(0, 1)

    def anchor_slope(self, positions: Array, noise: Any, at_root: Any = True) -> Array:
        """With small cells, t moves the residuals. The slope of their coefficients then leaves the weight."""
        slope = -self.data.slope[..., None] + 0 * positions[0]
        if self.data.linear.small_cells is None:
            return slope
        along = jax.linearize(lambda own: scores(own, self.data), self._split(positions, noise))[1]
        own = self._along_fixed(along, positions.shape[1]).swapaxes(0, 1)
        return slope.at[:, : own.shape[1]].set(-own)

    def _along_fixed(self, along: Callable[[Split], Array], lanes: int) -> Array:
        """``(p, d, lanes)``."""

        def of_column(column: Split) -> Array:
            return along(jax.tree.map(lambda a: jnp.broadcast_to(a[..., None], (*a.shape, lanes)), column))

        return lax.map(of_column, jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), self.of_fixed))
