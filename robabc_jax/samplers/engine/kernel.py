"""What the driver asks of a Markov kernel and of its warm-up."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core.estimation import Target
from robabc_jax.jit.compiling import HOT_LOOP, Options


class Info(NamedTuple):
    """What happened in each lane in one step. Each is ``(lanes,)``."""

    probability: Array  # of acceptance
    accepted: Array
    failed: Array  # a solve that gave up, a simulation that was not finite, a divergence


# (key, state, tuning) -> (state, info). Every leaf of a state has its lanes last.
Step = Callable[[Array, Any, Any], tuple[Any, Info]]


class Kept(NamedTuple):
    draws: np.ndarray  # (chain, draw, k)
    most_ess: float = np.inf  # a bound on the ESS that the draws cannot show
    log_weights: np.ndarray | None = None  # (chain, draw), until they are resampled
    share: float | None = None  # of what was kept that is among the draws, once they are


class Kernel(ABC):
    """A Markov transition for many chains. Kernels are hashable: equal ones share a compilation."""

    # XLA's, on a CPU.
    options: ClassVar[Options] = HOT_LOOP

    @abstractmethod
    def init(self, target: Any, lanes: int) -> Any:
        """The state of ``lanes`` chains at θ̃."""

    @abstractmethod
    def build(self, target: Any) -> Step:
        """The transition. Work done here is done once, outside the loop."""

    def observe(self, target: Any, state: Any) -> Array:
        """What is kept of a state, ``(k, lanes)``: the position, and after it anything else."""
        return state.position

    def is_independent(self, tuning: Any) -> bool:
        """Whether a step ignores the state, and makes a weighted draw."""
        return False

    def finish(self, observed: np.ndarray, tuning: Any) -> Kept:
        """From all that was kept, ``(chain, draw, k)``."""
        return Kept(observed)


class Round(NamedTuple):
    """A warm-up round to run: ``draws`` times ``thin`` steps of each chain."""

    tuning: Any  # the kernel's own NamedTuple of floats and float arrays
    draws: int
    thin: int


class Warmup(ABC):
    """Tunes a kernel on the host, between compiled rounds. Nothing adapts once draws are kept."""

    # Its independent rounds have the settings for sampling, so the draws of one that passes are kept.
    keeps_trial: ClassVar[bool] = False

    @abstractmethod
    def first(self) -> Round: ...

    @abstractmethod
    def following(self, finished: int, last: Round, acceptance: float, draws: np.ndarray) -> Round | None:
        """The next round after ``finished`` ones; with no draws, the settings for sampling.

        ``draws`` is what the kernel observed in the last round, ``(chain, draw, k)``. ``None`` gives up.
        """


def tiled(vector: Any, lanes: int) -> Any:
    """A vector in every lane. A NumPy vector stays one, so that starting a chain compiles nothing."""
    return vector[:, None].repeat(lanes, 1)


def log_uniform(two_normals: Array) -> Array:
    """log U from two standard normals, so that one draw call serves a whole step."""
    return -(two_normals**2).sum(0) / 2


def metropolis(log_ratio: Array, log_u: Array, proposal: Any, state: Any, failed: Array) -> tuple[Any, Info]:
    """Accept with probability min(1, ratio); a ratio that is NaN is a rejection."""
    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    accepted = log_u < log_ratio
    state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposal, state)
    return state, Info(jnp.exp(jnp.minimum(log_ratio, 0)), accepted, failed)


def free_frame(target: Target) -> tuple[Array, Array]:
    """θ̃ in free coordinates, moved off a boundary if need be, and a square root of K(θ̃) there."""
    parameters = target.parameters
    centre = tiled(parameters.interior(target.position, target.errors), parameters.size)
    free, spread = jax.jvp(parameters.to_free, (centre,), (target.sandwich_root,))
    return free[:, 0], spread
