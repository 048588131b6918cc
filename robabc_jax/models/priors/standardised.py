"""Coefficients and covariance matrices in standardised units, with priors on the user's scale."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.distributions import Distribution

from robabc_jax.base.trees import in_blocks, on_host, pytree, static
from robabc_jax.core import linalg
from robabc_jax.core.covariances import as_matrices, as_rows, clamped_factor, entries, spans
from robabc_jax.core.parameters import Parameters, Theta
from robabc_jax.core.profiles import GRID, Profile
from robabc_jax.jit.compiling import INTERPRETED, UNOPTIMISED, jitted
from robabc_jax.models.priors.given import StandardForm, group_equal, standard_form

LEAST_VARIANCE, MOST_EXPLAINED = 1e-12, 1 - 1e-6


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
    concentration: Any  # for all terms, or for each
    components: tuple[tuple[int, ...], ...] = static()  # those that each of ``priors`` is for
    fixed: int = static()
    terms: tuple[int, ...] = static()  # the size of each covariance matrix; the scale is a last 1

    scales: ClassVar[int] = 1  # the last variances, which have no boundary at 0 to be projected on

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
        return cls(
            shift=shift,
            matrix=matrix,
            equations=np.linalg.inv(matrix).T if equations is None else equations,
            directions=matrix / np.abs(matrix).max(1, keepdims=True),
            concentration=np.float64(concentration),
            fixed=len(shift) - sum(len(entries(size)) for size in terms),
            terms=terms,
            **_prior_fields(shift, matrix, priors),
        )

    def with_priors(self, priors: Mapping[int, Distribution]) -> Self:
        return replace(self, **_prior_fields(self.shift, self.matrix, priors))

    def without_priors(self) -> Self:
        return replace(self, priors=(), prior_offsets=(), prior_rows=(), components=(), concentration=None)

    @property
    def blocks(self) -> tuple[int, ...]:
        return self.fixed, sum(len(entries(size)) for size in self.terms)

    def constrain(self, *pieces: Array) -> Theta:
        return {"fixed": pieces[0], "variances": pieces[1]}

    def log_prior(self, positions: Array) -> Array:
        total = jnp.zeros_like(positions[0])
        for form, offset, rows in zip(self.priors, self.prior_offsets, self.prior_rows, strict=True):
            total += form.log_density(offset[:, None] + rows @ positions).sum(0)
        concentrations = jnp.broadcast_to(self.concentration, (len(self.terms),))
        for term, (span, size) in enumerate(spans(self.terms, self.fixed)):
            if size == 1:
                total = jnp.where(positions[span.start] > 0, total, -jnp.inf)
                continue
            # LKJ on the correlations, times the Jacobian from them to the covariances.
            diagonal = as_rows(linalg.cholesky(as_matrices(positions[span], size)))[:size]
            log_variances = jnp.log(self.directions[span][:size] @ positions).sum(0)
            total += (concentrations[term] - 1) * (2 * jnp.log(diagonal).sum(0) - log_variances)
            total -= (size - 1) / 2 * log_variances
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)

    def is_near_the_modes(self, position: np.ndarray, margin: float) -> bool:
        for form, offsets, rows in zip(self.priors, self.prior_offsets, self.prior_rows, strict=True):
            found = _log_densities(form, np.concatenate([offsets + rows @ position, GRID]))
            if not found[: len(rows)].min() > found.max() - margin:
                return False
        return True

    def profiles(self, position: np.ndarray, spread: np.ndarray) -> list[Profile]:
        found = []
        for form, offsets, rows, components in zip(
            self.priors, self.prior_offsets, self.prior_rows, self.components, strict=True
        ):
            estimates, errors = (
                (offsets + rows @ position)[:, None],
                np.linalg.norm(rows @ spread, axis=1, keepdims=True),
            )
            # The prior can be far narrower than the error, so it has a grid of its own.
            arguments = np.sort(np.concatenate([estimates + errors * GRID, 0 * errors + GRID], 1))
            log_priors = _log_densities(form, arguments.ravel()).reshape(len(rows), -1)
            each = zip(components, rows / errors, (arguments - estimates) / errors, log_priors, strict=True)
            for component, gradient, scores, log_prior in each:
                row = self.matrix[component]
                error = float(np.linalg.norm(row @ spread))
                if component >= self.fixed:
                    log_prior = np.where(row @ position + error * scores > 0, log_prior, -np.inf)
                found.append(Profile(component, error, gradient, scores, log_prior))
        return found

    def project(self, *pieces: Array) -> tuple[Array, ...]:
        fixed, variances = pieces
        projected = [
            as_rows(linalg.positive_part(as_matrices(variances[span], size))[..., None])[:, 0]
            for span, size in spans(self.terms[: len(self.terms) - self.scales])
        ]
        return fixed, jnp.concatenate([*projected, variances[len(variances) - self.scales :]])

    def interior(self, position: Array, errors: Array) -> Array:
        pieces = [position[: self.fixed]]
        for span, size in spans(self.terms, self.fixed):
            margin = np.eye(size, dtype=position.dtype) * errors[span][:size] / 2
            inside = margin + linalg.positive_part(as_matrices(position[span], size) - margin)
            pieces.append(as_rows(inside[..., None])[:, 0])
        return jnp.concatenate(pieces)

    def _clamped(self, positions: Array, least: float, most_explained: float) -> Array:
        factors = (
            clamped_factor(positions[span], size, least, most_explained)
            for span, size in spans(self.terms, self.fixed)
        )
        matrices = (as_rows(linalg.multiply(each, linalg.transpose(each))) for each in factors)
        return jnp.concatenate([positions[: self.fixed], *matrices])

    def inside(self, positions: Array) -> Array:
        return self._clamped(positions, LEAST_VARIANCE, MOST_EXPLAINED)

    def to_free(self, positions: Array) -> Array:
        pieces = [positions[: self.fixed]]
        for span, size in spans(self.terms, self.fixed):
            factor = as_rows(linalg.cholesky(as_matrices(positions[span], size)))
            pieces += [jnp.log(factor[:size]), factor[size:]]
        return jnp.concatenate(pieces)

    def from_free(self, free: Array) -> tuple[Array, Array]:
        pieces, log_jacobian = [free[: self.fixed]], jnp.zeros_like(free[0])
        for span, size in spans(self.terms, self.fixed):
            logs, lower = free[span][:size], free[span][size:]
            factor = as_matrices(jnp.concatenate([jnp.exp(logs), lower]), size)
            factor *= np.tri(size, dtype=free.dtype)[..., None]
            pieces.append(as_rows(linalg.multiply(factor, linalg.transpose(factor))))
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


def _log_densities(form: StandardForm, arguments: np.ndarray) -> np.ndarray:
    return in_blocks(jitted(StandardForm.log_density, {**UNOPTIMISED, **INTERPRETED}), form, arguments)


def _prior_fields(
    shift: np.ndarray, matrix: np.ndarray, priors: Mapping[int, Distribution]
) -> dict[str, Any]:
    positions = np.array(list(priors))
    forms, locations, scales = zip(*map(standard_form, priors.values()), strict=True)
    offsets = (shift[positions] - locations) / scales
    rows = matrix[positions] / np.array(scales)[:, None]
    groups = group_equal(forms)
    return {
        "priors": on_host(tuple(prior for prior, _ in groups), np.float64),
        "prior_offsets": tuple(offsets[list(own)] for _, own in groups),
        "prior_rows": tuple(rows[list(own)] for _, own in groups),
        "components": tuple(tuple(positions[list(own)].tolist()) for _, own in groups),
    }
