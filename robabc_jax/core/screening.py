"""Screenings: versions of the response in which the outliers have been set aside."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr

from robabc_jax.base.trees import pytree
from robabc_jax.jit.streams import Stream

# Fewer lanes vectorise worse than one long axis of rows.
FEWEST_LANES = 8


class Drawing(ABC):
    """What compiled code needs for a screening. Subclasses are pytrees."""

    # The state is then the screenings themselves, and a step counts from the first of them.
    supplied: ClassVar[bool] = False

    @abstractmethod
    def step(self, state: Any, step: Array, stream: Stream) -> tuple[Any, Array]:
        """The next state, and its screenings ``(n, lanes)``. Those of step 0 are not used."""


@dataclass(frozen=True, eq=False)
class Screen(ABC):
    """What a model offers when it is in doubt about its outliers."""

    centre: np.ndarray  # the mean screening, which is the model's ``y``
    work: float  # about the numbers that one screening touches
    drawing: Drawing

    most_sweeps: ClassVar[float] = np.inf  # in one call

    @property
    @abstractmethod
    def chains(self) -> int:
        """How many are independent."""

    @property
    @abstractmethod
    def inputs(self) -> Any:
        """A pytree of all that the screenings depend on, apart from the seed."""

    def begin(self, chains: np.ndarray) -> Any:
        """A state whose lanes go on from these chains."""
        return None

    def supply(self, seeds: np.ndarray, first: int, count: int, room: int, lanes: int) -> np.ndarray | None:
        """If the host draws them: ``(seeds, room, n, lanes)``, with ``count`` from the ``first`` on."""
        return None


@pytree
class Goals:
    """The summaries of some screenings. A sampler that aims at one of them at random pools them all."""

    values: Any  # (d, slots); the first is that of y + spread
    count: Any  # of the slots that are filled

    def pick(self, normals: Array) -> Array:
        """``(d, lanes)``, each chosen uniformly by one of the standard ``normals``."""
        index = jnp.minimum((ndtr(normals) * self.count).astype(jnp.int32), self.count - 1)
        return self.values[:, index]
