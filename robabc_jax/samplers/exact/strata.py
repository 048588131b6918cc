"""The strata of an analysis of variance, in any design.

In a balanced design each covariance matrix has a stratum, whose mean square Λ is that matrix plus multiples
of the finer ones. Eliminating the matrices from REML's information, the coarsest first, finds those
multiples, and gives much the same in an unbalanced design.
"""

from contextlib import suppress

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree, static
from robabc_jax.core import covariances, linalg
from robabc_jax.core.marginal import Marginal

# Of Λ at θ̃. Where the design is unbalanced, a root's Λ can reach 0, and the prior must stay bounded.
_RIDGE = 0.003


@pytree
class Strata:
    """Its methods take variances ``(c, lanes)``."""

    multiples: Array  # (c, c) from the variances to the entries of every Λ
    offsets: Array  # (c,) added to them
    sizes: Array  # (c,) of those entries at θ̃
    terms: tuple[int, ...] = static()

    @classmethod
    def of(cls, marginal: Marginal, anchor: np.ndarray) -> "Strata":
        spans, information = (
            [span for span, _ in covariances.spans(marginal.terms)],
            np.array(marginal.information, float),
        )
        multiples, left = np.eye(len(anchor)), np.ones(len(anchor), bool)
        least = np.zeros(len(anchor))
        # Any multiples give a valid sampler, so singular information only ends the search for good ones.
        with suppress(np.linalg.LinAlgError):
            effects = np.argsort(marginal.levels[: len(spans) - marginal.residuals], kind="stable")
            for term in (*effects, *range(len(effects), len(spans))):
                own, left[spans[term]] = spans[term], False
                multiples[own, left] = np.linalg.solve(information[own, own], information[own, left])
                # A mean square on ν degrees of freedom is √(ν/2) of its standard errors. One far short of
                # that shares its stratum with another term, as a variance for one sex does.
                variances = 2 * np.abs(np.diag(np.linalg.inv(information[own, own])))[: marginal.terms[term]]
                least[own][: len(variances)] = np.sqrt(variances * marginal.levels[term] / 8)
                information -= information[:, own] @ multiples[own]
        offsets = np.where(least > 0, np.maximum(least - multiples @ anchor, 0), 0)
        return cls(multiples, offsets, np.abs(multiples) @ np.abs(anchor) + offsets, marginal.terms)  # type: ignore[arg-type]

    def log_jeffreys(self, variances: Array) -> Array:
        """Jeffreys's prior Π |Λ|^(−(k + 1)/2), which the roots of the exact sampler nearly follow."""
        strata, total = self.multiples @ variances + self.offsets[:, None], jnp.zeros_like(variances[0])
        for span, size in covariances.spans(self.terms):
            matrix, ridge = (
                covariances.as_matrices(strata[span], size),
                _RIDGE * self.sizes[span][:size, None],
            )
            square = linalg.multiply(matrix, matrix) + linalg.identity(matrix) * ridge**2
            total -= (size + 1) / 4 * linalg.log_determinant(linalg.cholesky(square))
        return total

    def reach(self, variances: Array) -> Array:
        """The largest ratio of a mean square to its size at θ̃."""
        diagonal = np.array([i == j for size in self.terms for i, j in covariances.entries(size)])
        return (self.multiples[diagonal] @ variances / self.sizes[diagonal, None]).max(0)
