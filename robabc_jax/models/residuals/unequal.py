"""The option ``sigma``: a residual variance for each level, whose log is also linear in some columns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import is_traced, pytree, static
from robabc_jax.core.linalg import column_sums
from robabc_jax.core.profiles import Profile
from robabc_jax.jit.streams import Stream
from robabc_jax.models.priors.standardised import StandardisedParameters
from robabc_jax.models.residuals.weighted import Weighted

# Of the first fit's. Random effects can take all of a level's variance, but its rows need a scale.
_FLOOR = 0.01


@pytree
class Unequal(Weighted):
    """rᵢ = v(levelᵢ) Π ρⱼ^xᵢⱼ. The ratios ρ are its shapes, and the v its scales."""

    index: Any  # (n,) the level of each row
    columns: Any  # (n, k) x, orthonormal and centred within the levels

    @property
    def size(self) -> int:
        return self.columns.shape[-1] + self.counts.shape[-1]

    def by_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        return replace(self, index=function(self.index), columns=function(self.columns))

    def at(self, variances: Any) -> Any:
        """NaN beyond the support."""
        xp: Any = jnp if is_traced((self, variances)) else np
        ratios, levels = self.split(variances)
        rows = xp.where(levels > 0, levels, np.nan)[self.index]
        return rows * xp.exp(self.columns @ xp.log(ratios)) if len(ratios) else rows

    def slopes(self, variances: Any) -> Any:
        own = self.index == np.arange(len(self.counts))[:, None]
        xp: Any = jnp if is_traced((self, variances)) else np
        return xp.concatenate([self.columns.T, own]) * self.at(variances) / variances[-self.size :, None]

    def redrawn(self, scores: Array, kept: Array, drift: Array, stream: Stream) -> Array:
        squares, logs, lanes = scores**2, jnp.zeros_like(kept), kept.shape[1]
        if size := self.columns.shape[1]:  # A Metropolis step of the slopes, under a flat prior.
            logs = self.columns @ (stream.normal(size, lanes) * 2.4 * (2 / size / self.counts.sum()) ** 0.5)
            log_ratio = column_sums(squares * (1 - jnp.exp(-logs)) - kept * logs) / 2
            logs = jnp.where(log_ratio > jnp.log(stream.uniform(lanes)), logs, 0)
        parts = squares * jnp.exp(-logs), kept, jnp.log(drift)
        sums, freedom, sizes = (jax.ops.segment_sum(each, self.index, len(self.counts)) for each in parts)
        # The rough fit's σ counts as one row of every level. A small one could shrink onto two rows.
        ratios = (sums + jnp.exp(-2 * sizes / self.counts[:, None])) / stream.chi_square(freedom + 1)
        return ratios[self.index] * jnp.exp(logs)


@pytree
class UnequalParameters(StandardisedParameters):
    """A position ends in the ratios ρ and the levels' variances. The user sees slopes of the log variance."""

    slope_shift: Any  # (k,)
    slope_matrix: Any  # (k, k): the slopes are shift + matrix @ log ρ
    levels: int = static()

    @property
    def _ratios(self) -> slice:
        return slice(self.size - self.levels - self.slope_shift.shape[-1], self.size - self.levels)

    def _with_ratios(self, values: Any, ratios: Any) -> Any:
        xp: Any = jnp if is_traced((self, values)) else np
        return xp.concatenate(
            [values[..., : self._ratios.start], ratios, values[..., self._ratios.stop :]], -1
        )

    def project(self, *pieces: Array) -> tuple[Array, ...]:
        (fixed, variances), first = super().project(*pieces), self._ratios.start - self.fixed
        return fixed, jnp.concatenate([variances[:first], jnp.maximum(pieces[1][first:], _FLOOR)])

    def report(self, positions: Any) -> Any:
        logs = (jnp if is_traced((self, positions)) else np).log(positions[..., self._ratios])
        return self._with_ratios(super().report(positions), self.slope_shift + logs @ self.slope_matrix.T)

    def positions(self, values: np.ndarray) -> np.ndarray:
        logs = (values[..., self._ratios] - self.slope_shift) @ np.linalg.inv(self.slope_matrix).T
        return self._with_ratios(super().positions(values), np.exp(logs))

    def report_jacobians(self, position: Any) -> tuple[Any, Any]:
        xp: Any = jnp if is_traced((self, position)) else np
        own, slopes = np.eye(self.size)[self._ratios], self.slope_matrix / position[self._ratios]
        rest = np.eye(self.size) - own.T @ own
        return rest @ self.matrix + own.T @ slopes @ own, rest @ self.equations + own.T @ xp.linalg.inv(
            slopes
        ).T @ own

    def profiles(self, position: np.ndarray, spread: np.ndarray) -> list[Profile]:
        ratios = range(self.size)[self._ratios]
        return [each for each in super().profiles(position, spread) if each.component not in ratios]
