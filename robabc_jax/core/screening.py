"""Screenings: versions of the response in which the outliers have been set aside."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from robabc_jax.base.trees import pytree


@dataclass(frozen=True, eq=False)
class Screen(ABC):
    """What a model offers when it is in doubt about its outliers."""

    centre: np.ndarray  # the mean screening, which is the model's ``y``

    @property
    @abstractmethod
    def affordable(self) -> float:
        """The screenings that take as long as one fit should usually spend on them."""

    @abstractmethod
    def responses(self, generator: np.random.Generator) -> Iterator[np.ndarray]:
        """The next screenings, ``(chains, branches, n)``, without end. Padding is left off.

        The chains are independent. The branches of one have a common past.
        """


@pytree
class Goals:
    """The summaries of some screenings. A sampler that aims at one of them at random pools them all."""

    values: Any  # (d, slots); the first is that of y + spread
    count: Any  # of the slots that are filled

    def pick(self, normals: Array) -> Array:
        """``(d, lanes)``, each chosen uniformly by one of the standard ``normals``."""
        index = jnp.minimum((ndtr(normals) * self.count).astype(jnp.int32), self.count - 1)
        return self.values[:, index]
