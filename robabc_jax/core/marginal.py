"""The likelihood of a model whose samples are N(Xβ, V), for samplers that integrate β out."""

from abc import ABC, abstractmethod
from typing import Any

from jax import Array


class Marginal(ABC):
    """A position is β, then the c entries of the covariance matrices that make V. Subclasses are pytrees.

    The *statistics* of a sample y are a pytree with lanes last, from which its likelihood follows without
    another pass over the rows.
    """

    terms: tuple[int, ...]  # the size of each covariance matrix; the residuals' come last
    residuals: int = 1  # how many of those there are
    levels: Array  # (terms,) how many effects are drawn from each
    information: Array  # (c, c) REML's at θ̃, up to a factor

    @abstractmethod
    def prepared(self) -> "Marginal":
        """Ready for ``forms``. This is traced, whereas building one on the host compiles nothing."""

    @abstractmethod
    def of_sample(self, positions: Array, noise: Any) -> Any:
        """The statistics of g(θ, u)."""

    @abstractmethod
    def of_typical_sample(self) -> Any:
        """In one lane, those of a sample without outliers whose ordinary estimate is about θ̃."""

    @abstractmethod
    def forms(self, variances: Array, statistics: Any) -> tuple[Array, Array]:
        """log |V| ``(lanes,)``, and WᵀV⁻¹W ``(p + 1, p + 1, lanes)`` for W = [X, y − Xβ̃]."""
