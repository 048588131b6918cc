"""The parameters of a model with unequal residual variances."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core.profiles import Profile
from robabc_jax.core.trees import is_traced, pytree, static
from robabc_jax.models.standardised import StandardisedParameters

# Of the first fit's. Random effects can take all of a level's variance, but its rows need a scale.
_FLOOR = 0.01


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
