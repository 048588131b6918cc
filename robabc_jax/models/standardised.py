"""Coefficients and covariance matrices in standardised units, with priors on the user's scale."""

from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from robabc_jax.core import linalg
from robabc_jax.core.parameters import Parameters, Theta
from robabc_jax.core.trees import on_host, pytree, static
from robabc_jax.models.arrays import entries
from robabc_jax.models.priors import StandardForm, group_equal, standard_form


def _matrices(rows: Array, size: int) -> Array:
    """``(entries, lanes)`` as symmetric matrices ``(1, size, size, lanes)``."""
    table = np.zeros((size, size), int)
    for position, (i, j) in enumerate(entries(size)):
        table[i, j] = table[j, i] = position
    return jnp.stack([jnp.stack([rows[position] for position in row]) for row in table])[None]


def _rows(matrices: Array) -> Array:
    """The inverse of ``_matrices``. Off the diagonal it reads the lower triangle."""
    return jnp.stack([matrices[0, j, i] for i, j in entries(matrices.shape[1])])


@pytree
class StandardisedParameters(Parameters):
    """Real coefficients, then covariance matrices, then at most one positive scale.

    The user's values are ``shift + matrix @ position``. Variances stay linear, so the exact sampler can
    follow a root across zero; free coordinates are those of a Cholesky factor with a log diagonal.
    Each coefficient and variance has its own prior, and each correlation matrix an LKJ prior.
    """

    shift: Any
    matrix: Any
    equations: Any  # turns the engine's equations into the user's
    priors: tuple[StandardForm, ...]
    prior_offsets: tuple[Any, ...]
    prior_rows: tuple[Any, ...]  # a prior's arguments are offset + rows @ position
    directions: Any  # the rows of ``matrix``, each divided by its largest entry
    concentration: Any
    fixed: int = static()
    terms: tuple[int, ...] = static()  # the size of each covariance matrix; the scale is a last 1

    @classmethod
    def of(
        cls,
        shift: np.ndarray,
        matrix: np.ndarray,
        priors: Mapping[int, Distribution],
        terms: tuple[int, ...],
        concentration: float = 1.0,
        *,
        equations: np.ndarray | None = None,
    ) -> Self:
        """``priors`` maps the position of each coefficient and variance to its prior.

        By default the equations change units as a score does.
        """
        positions = np.array(list(priors))
        forms, locations, scales = zip(*map(standard_form, priors.values()), strict=True)
        offsets = (shift[positions] - locations) / scales
        rows = matrix[positions] / np.array(scales)[:, None]
        groups = group_equal(forms)
        return cls(
            shift,
            matrix,
            np.linalg.inv(matrix).T if equations is None else equations,
            on_host(tuple(prior for prior, _ in groups), np.float64),
            tuple(offsets[list(own)] for _, own in groups),
            tuple(rows[list(own)] for _, own in groups),
            matrix / np.abs(matrix).max(1, keepdims=True),
            np.float64(concentration),
            len(shift) - sum(len(entries(size)) for size in terms),
            terms,
        )

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.fixed, sum(len(entries(size)) for size in self.terms)

    def _spans(self, low: int) -> Iterator[tuple[slice, int]]:
        for size in self.terms:
            yield slice(low, low + len(entries(size))), size
            low += len(entries(size))

    def constrain(self, *pieces: Array) -> Theta:
        return {"fixed": pieces[0], "variances": pieces[1]}

    def log_prior(self, positions: Array) -> Array:
        total = jnp.zeros_like(positions[0])
        for form, offset, rows in zip(self.priors, self.prior_offsets, self.prior_rows, strict=True):
            prior, arguments = form.distribution(), offset[:, None] + rows @ positions
            total += jnp.where(prior.support(arguments), prior.log_prob(arguments), -jnp.inf).sum(0)
        for span, size in self._spans(self.fixed):
            if size == 1:
                total = jnp.where(positions[span.start] > 0, total, -jnp.inf)
                continue
            # LKJ on the correlations, times the Jacobian from them to the covariances.
            diagonal = _rows(linalg.cholesky(_matrices(positions[span], size)))[:size]
            log_variances = jnp.log(self.directions[span][:size] @ positions).sum(0)
            total += (self.concentration - 1) * (2 * jnp.log(diagonal).sum(0) - log_variances)
            total -= (size - 1) / 2 * log_variances
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def project(self, *pieces: Array) -> tuple[Array, ...]:
        fixed, variances = pieces
        projected = [
            _rows(linalg.positive_part(_matrices(variances[span], size))[..., None])[:, 0]
            for span, size in list(self._spans(0))[:-1]
        ]
        return fixed, jnp.concatenate([*projected, variances[-1:]])

    def interior(self, position: Array, errors: Array) -> Array:
        pieces = [position[: self.fixed]]
        for span, size in self._spans(self.fixed):
            margin = np.eye(size, dtype=position.dtype) * errors[span][:size] / 2
            inside = margin + linalg.positive_part(_matrices(position[span], size) - margin)
            pieces.append(_rows(inside[..., None])[:, 0])
        return jnp.concatenate(pieces)

    def to_free(self, positions: Array) -> Array:
        pieces = [positions[: self.fixed]]
        for span, size in self._spans(self.fixed):
            factor = _rows(linalg.cholesky(_matrices(positions[span], size)))
            pieces += [jnp.log(factor[:size]), factor[size:]]
        return jnp.concatenate(pieces)

    def from_free(self, free: Array) -> tuple[Array, Array]:
        pieces, log_jacobian = [free[: self.fixed]], jnp.zeros_like(free[0])
        for span, size in self._spans(self.fixed):
            logs, lower = free[span][:size], free[span][size:]
            factor = _matrices(jnp.concatenate([jnp.exp(logs), lower]), size)
            factor *= np.tri(size, dtype=free.dtype)[..., None]
            pieces.append(_rows(linalg.multiply(factor, linalg.transpose(factor))))
            log_jacobian += sum((size + 1 - i) * logs[i] for i in range(size))
        return jnp.concatenate(pieces), log_jacobian

    def report(self, positions: Any) -> Any:
        if positions.ndim == 1:
            return self.shift + self.matrix @ positions
        # With the draws last, NumPy's inner loops are long.
        values = self.matrix @ positions.swapaxes(-1, -2)
        values += self.shift[:, None]
        return values.swapaxes(-1, -2)

    def positions(self, values: np.ndarray) -> np.ndarray:
        """The inverse of ``report``."""
        return np.linalg.solve(self.matrix, (values - self.shift).T).T

    def report_jacobians(self, position: Any) -> tuple[Any, Any]:
        return self.matrix, self.equations
