"""``Residuals``: the part R of a linear model's covariance V = R + ZGZᵀ, and all that depends on its form.

There are n rows, p coefficients and c variance parameters, of which the residuals' are the last. ``lanes``
counts the samples that are handled at once, on the last axis. ``effects.grouping`` says what blocks are.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.base.trees import pytree
from robabc_jax.jit.streams import Stream
from robabc_jax.models.effects.grouping import Grouping
from robabc_jax.models.effects.simulator import Part


@pytree
class Arrays:
    """What does not depend on the residuals' structure."""

    fixed: Any  # (n, p) X
    present: Any  # (n,) 0 marks a row of padding; None without any
    grouping: Grouping
    parts: tuple[Part, ...]
    whole: Part | None  # every factor in one part, for the likelihood, where that is affordable
    counts: Any  # (terms + 1,) levels of each term, then rows


@pytree
class Whitening(ABC):
    """A matrix W with WᵀW = V⁻¹."""

    variances: Array  # (c,)
    blocks: Array  # (blocks, width, width) its part on the span of the random effects
    instruments: Any  # (p, n) (WX)ᵀ, with the leverage weights on X; stored as it is multiplied

    @abstractmethod
    def apply(self, grouping: Grouping, rest: Array, coefficients: Array) -> Array:
        """W(rest + Qt), ``(n, lanes)``, from the two parts that ``Grouping.split`` gives."""

    @abstractmethod
    def transposed(self, grouping: Grouping, rows: Array) -> Array: ...

    @abstractmethod
    def scale_scores(self, grouping: Grouping, clipped: Array) -> Array:
        """ψᵀW(∂V/∂θⱼ)Wᵀψ for every variance parameter, ``(c, lanes)``, from ψ ``(n, lanes)``."""

    def of(self, grouping: Grouping, rows: Array) -> Array:
        return self.apply(grouping, *grouping.split(rows))


@pytree
class Residuals(ABC):
    """Its parameters are any *shapes*, and then the *scales*, in which R is linear."""

    counts: Any  # the rows behind each scale

    @property
    def size(self) -> int:
        return self.counts.shape[-1]

    def split(self, variances: Any) -> tuple[Any, Any]:
        """The shapes and the scales."""
        first, last = len(variances) - self.size, len(variances) - len(self.counts)
        return variances[first:last], variances[last:]

    @property
    def terms(self) -> tuple[int, ...]:
        """The size of each covariance matrix that its parameters make."""
        return (1,) * self.size

    def rescaled(self, sd: float) -> Self:
        """For rows that are divided by this."""
        return self

    def weights(self, variances: Array, correction: Array, rows: Array) -> tuple[Array, Array]:
        """For Newton's method: a typical variance of the ``rows``, and roughly 1 / H for each parameter."""
        shapes, scales = self.split(variances)
        return scales.mean(), jnp.concatenate(
            [shapes**2 / rows, self.counts / correction[-len(scales) :] ** 2]
        )

    def times(self, variances: Array, rows: Array, arrays: Arrays) -> Array:
        """Rv, for ``(c, 1)`` and ``(n, 1)``."""
        return self.at(variances) * rows

    def by_rows(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        """With its rows padded or reordered."""
        return self

    @abstractmethod
    def at(self, variances: Any) -> Any:
        """Each row's variance, from ``(c, ...)``, in NumPy or JAX. It broadcasts to ``(n, ...)``."""

    @abstractmethod
    def slopes(self, variances: Any) -> Any:
        """Of those, in the residuals' parameters. They broadcast to ``(size, n)``."""

    @abstractmethod
    def redrawn(self, scores: Array, kept: Array, drift: Array, stream: Stream) -> Array:
        """For the screen: new variances over the present ones, given the rows where ``kept`` is 1.

        The other rows have scores of 0. ``drift`` is the present sds over that of the rough fit.
        """

    @abstractmethod
    def whitening(self, variances: Array, arrays: Arrays) -> tuple[Whitening, Array]:
        """Still without its instruments; and tr(V⁻¹∂V/∂θⱼ), ``(c,)``."""

    @abstractmethod
    def prepare(self, normals: Array, arrays: Arrays) -> Any:
        """The work on ``(noise_rows, n, lanes)`` standard normals that does not depend on θ."""

    @abstractmethod
    def deviations(self, variances: Array, noise: Any, arrays: Arrays) -> tuple[Array, Array]:
        """A sample of N(0, V) in each lane, in the two parts that ``Whitening.apply`` takes."""

    @abstractmethod
    def log_likelihood(self, variances: Array, residuals: Array, arrays: Arrays) -> Array:
        """Of y − Xβ, ``(n, 1)``, up to a constant."""

    def statistics(self, samples: Array, arrays: Arrays) -> Any:
        """What ``forms`` needs of ``(n, lanes)`` samples."""
        return samples

    @abstractmethod
    def forms(self, variances: Array, of_fixed: Any, statistics: Any, arrays: Arrays) -> tuple[Array, Array]:
        """As ``Marginal.forms``. ``of_fixed`` are the statistics of the columns of X."""


def beside(fixed: Array, sample: Array) -> Array:
    """``(a, b, p)`` and ``(a, b, lanes)`` as ``(a, b, p + 1, lanes)``."""
    shared = jnp.broadcast_to(fixed[..., None], (*fixed.shape, sample.shape[-1]))
    return jnp.concatenate([shared, sample[:, :, None]], 2)
