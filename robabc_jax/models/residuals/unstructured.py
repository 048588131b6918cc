"""``residual="unstructured(visit | subject)"``: any covariance Σ of m visits, some of which may be missing.

Each row of the table is a visit, and each track a subject.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import is_traced, pytree
from robabc_jax.core import linalg
from robabc_jax.core.covariances import entries
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.designs.series import Series
from robabc_jax.models.effects.structure import unit_matrices
from robabc_jax.models.residuals.correlated import Correlated, Correlation
from robabc_jax.models.residuals.roots import Root
from robabc_jax.models.residuals.unequal import Unequal, UnequalParameters

_EM_STEPS = 5


def _masked(covariance: Any, masks: Any) -> Any:
    """``(patterns, m, m, lanes)``, with the identity in place of each missing visit."""
    both = (masks[:, :, None] * masks[:, None])[..., None]
    return covariance * both + np.eye(masks.shape[1], dtype=both.dtype)[..., None] * (1 - both)


def patterns_of(made: np.ndarray, pad: Padding) -> tuple[np.ndarray, np.ndarray]:
    """The different rows of ``(subjects, m)`` ones and zeros, and which is each subject's."""
    masks, pattern = np.unique(made, axis=0, return_inverse=True)
    count = min(pad.levels(len(masks)), 2 ** made.shape[1])
    return np.pad(masks, [(0, count - len(masks)), (0, 0)]), pattern.astype(np.int32)


@pytree
class VisitsRoot(Root):
    lower: Array  # (subjects, m, m, lanes) Cholesky's factor for each
    inverse: Array

    def _applied(self, matrices: Array, rows: Array) -> Array:
        subjects, size = matrices.shape[:2]
        table = rows.reshape(size, subjects, -1, rows.shape[-1])
        if matrices.shape[-1] == 1:
            found = jnp.einsum("sab,bskc->askc", matrices[..., 0], table)
        else:
            found = sum(matrices[:, :, b, None].swapaxes(0, 1) * table[b] for b in range(size))  # type: ignore[assignment]
        return found.reshape(*rows.shape[:-1], -1)

    def whiten(self, rows: Array) -> Array:
        return self._applied(self.inverse, super().whiten(rows))

    def turned(self, rows: Array) -> Array:
        return super().turned(self._applied(linalg.transpose(self.inverse), rows))

    def colour(self, rows: Array) -> Array:
        return super().colour(self._applied(self.lower, rows))

    @property
    def log_determinant(self) -> Array:
        return super().log_determinant + linalg.log_determinant(self.lower)

    def times(self, rows: Array) -> Array:
        return self.colour(self._applied(linalg.transpose(self.lower), super().colour(rows)))

    def forms(self, rows: Array) -> Array:
        size = self.lower.shape[1]
        table, units = super().colour(rows).reshape(size, -1, rows.shape[1]), unit_matrices(size)
        own = jnp.tensordot(units.astype(rows.dtype), jnp.einsum("asc,bsc->abc", table, table), 2)
        return jnp.concatenate([super().forms(rows), own]) if len(self.slopes) else own


@pytree
class Unstructured(Correlated):
    """Its shapes scale a row's variance, as in ``Unequal``. Its scales are the entries of Σ."""

    columns: Any  # (n, k) for those ratios
    masks: Any  # (patterns, m) 1 for a visit that was made
    pattern: Any  # (subjects,)

    @property
    def terms(self) -> tuple[int, ...]:
        return *[1] * self.columns.shape[-1], self.length

    @property
    def size(self) -> int:
        return self.columns.shape[-1] + len(entries(self.length))

    def split(self, variances: Any) -> tuple[Any, Any]:
        first, last = len(variances) - self.size, len(variances) - len(entries(self.length))
        return variances[first:last], variances[last:]

    def _logs(self, variances: Any) -> Any:
        xp: Any = jnp if is_traced((self, variances)) else np
        return self.columns @ xp.log(self.split(variances)[0])

    def at(self, variances: Any) -> Any:
        xp: Any = jnp if is_traced((self, variances)) else np
        return xp.repeat(self.split(variances)[1][: self.length], len(self.pattern), 0) * xp.exp(
            self._logs(variances)
        )

    def _covariance(self, variances: Array) -> Array:
        return jnp.tensordot(
            unit_matrices(self.length).astype(variances.dtype), self.split(variances)[1], (0, 0)
        )

    def keeping(self, kept: np.ndarray, pad: Padding) -> tuple[np.ndarray, Correlated]:
        masks, pattern = patterns_of(kept.reshape(self.length, -1).T, pad)
        columns = self.columns * kept[:, None]
        return np.arange(len(kept)), replace(self, columns=columns, masks=masks, pattern=pattern)

    def root(self, variances: Array, present: Any, anchored: bool = False) -> Root:
        lanes = variances.reshape(len(variances), -1)
        lower = linalg.cholesky(_masked(self._covariance(lanes), self.masks))
        inverse = linalg.solve_lower(lower, jnp.broadcast_to(linalg.identity(lower), lower.shape))
        slopes = self.columns.T / self.split(variances)[0][:, None] if anchored else None
        return VisitsRoot(jnp.exp(-self._logs(lanes) / 2), slopes, lower[self.pattern], inverse[self.pattern])

    def weights(self, variances: Array, correction: Array, rows: Array) -> tuple[Array, Array]:
        (ratios, own), (first, second) = self.split(variances), np.transpose(entries(self.length))
        precisions = jnp.diagonal(jnp.linalg.inv(self._covariance(variances)))
        information = precisions[first] * precisions[second] * np.where(first == second, 1, 2)
        return own[: self.length].mean(), jnp.concatenate(
            [ratios**2 / rows, self.length / rows / information]
        )


@pytree
class UnstructuredParameters(UnequalParameters):
    """``levels`` counts the entries of Σ, which an estimate never takes to their boundary."""

    def project(self, *pieces: Array) -> tuple[Array, ...]:
        fixed, variances = super().project(*pieces)
        return fixed, jnp.concatenate([variances[: -self.levels], pieces[1][-self.levels :]])

    def interior(self, position: Array, errors: Array) -> Array:
        return super().interior(position, errors.at[-self.levels :].set(0))

    def _rescaled(self, free: Array, power: int) -> tuple[Array, Array]:
        """Each column of Σ's Cholesky factor times its diagonal to that power, and the log Jacobian.

        Without the diagonal its entries are regression coefficients, whose posterior is nearer to normal.
        """
        size, first = self.terms[-1], self.size - self.levels
        logs = power * free[first + np.array(entries(size))[size:, 0]]
        return free.at[first + size :].multiply(jnp.exp(logs)), logs.sum(0)

    def to_free(self, positions: Array) -> Array:
        return self._rescaled(super().to_free(positions), -1)[0]

    def from_free(self, free: Array) -> tuple[Array, Array]:
        plain, log_jacobian = self._rescaled(jnp.asarray(free), 1)
        positions, rest = super().from_free(plain)
        return positions, log_jacobian + rest


class Visits(Correlation):
    """A state is Σ, with a mean variance of 1."""

    def __init__(self, series: Series, pad: Padding) -> None:
        super().__init__(series, pad)
        size, subjects = len(series.visits), int(series.index.max()) + 1
        self.shape, self.colours = (size, pad.levels(subjects)), series.times
        self.places = series.times * self.shape[1] + series.index
        made = self.lay(np.ones(len(series.index))).reshape(self.shape).T
        self._masks, self._pattern = patterns_of(made, pad)
        # With fewer, the posterior of Σ would be improper.
        if (together := made.T @ made).min() < size + 2:
            a, b = (series.visits[i] for i in divmod(together.argmin(), size))
            raise InputError(
                f"An unstructured covariance of {size} visits needs every pair of them in at least "
                f"{size + 2} levels of {series.group!r}, but {series.time} {a}{f' and {b}' * (a != b)} only "
                f'in {together.min():.0f}. Drop or join the rare visits, or use residual="ar1(...)".'
            )

    def _by_pattern(self, covariance: np.ndarray) -> np.ndarray:
        return _masked(covariance[..., None], self._masks)[..., 0]

    def matrix(self, state: np.ndarray) -> Any:
        from scipy.sparse import csr_array

        index, visits = self.series.index, self.series.times
        values = np.linalg.inv(np.linalg.cholesky(self._by_pattern(state)))[self._pattern[index], visits]
        columns = self.lay(np.arange(len(index))).reshape(self.shape).T[index]
        return csr_array(
            (values.ravel(), columns.ravel(), len(state) * np.arange(len(index) + 1)), (len(index),) * 2
        )

    def fitted(self, residuals: np.ndarray, before: np.ndarray | None) -> np.ndarray:
        table, size = self.lay(residuals).reshape(*self.shape, -1).swapaxes(0, 1), self.shape[0]
        products = np.zeros((len(self._masks), size, size))
        np.add.at(products, self._pattern, table @ table.mT / residuals.shape[1])
        counts = np.bincount(self._pattern, minlength=len(products)) * self._masks.any(1)
        covariance = np.mean(residuals**2) * (np.eye(size) if before is None else before)
        for _ in range(_EM_STEPS):
            gains = covariance * self._masks[:, None] @ np.linalg.inv(self._by_pattern(covariance))
            left = covariance - gains @ covariance
            covariance = ((gains @ products @ gains.mT).sum(0) + np.tensordot(counts, left, 1)) / counts.sum()
            covariance = (covariance + covariance.T) / 2 + 1e-9 * np.diag(np.diag(covariance))
        return covariance / np.diag(covariance).mean()

    def state_of(self, values: np.ndarray) -> np.ndarray:
        sds = np.sqrt(values[: self.shape[0]])
        return np.tensordot(values, unit_matrices(len(sds)), 1) / np.outer(sds, sds)

    def given_others(
        self, state: np.ndarray, residuals: np.ndarray, new: Series
    ) -> tuple[np.ndarray, np.ndarray]:
        size, known = len(state), new.index >= 0
        kinds, which = np.unique(self._pattern[new.index] * size + new.times, return_inverse=True)
        masks = self._masks[kinds // size] * (1 - np.eye(size)[kinds % size])
        related = state[kinds % size] * masks
        gains = np.linalg.solve(_masked(state[..., None], masks)[..., 0], related[..., None])[..., 0]
        means = (gains[which] * self.lay(residuals).reshape(self.shape).T[new.index]).sum(1)
        return means * known, 1 - (gains * related).sum(1)[which] * known

    def patterns(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        a, b = self.series.times[first], self.series.times[second]
        return 0.5 ** np.abs(a - b), unit_matrices(self.shape[0])[:, a, b].T

    def for_engine(self, state: np.ndarray, spread: Unequal) -> tuple[Correlated, np.ndarray]:
        subjects = np.array([self.series.index.max() + 1.0])
        own = self.lay(spread.columns), self._masks, self._pattern
        start = np.append(np.ones(spread.columns.shape[1]), state[*np.transpose(entries(len(state)))])
        return Unstructured(subjects, self.shape[0], *own), start
