"""What a screen leaves of a model, and the chain that samples it: a screening, then a step of NUTS.

A *unit* is a row or a group effect. A *point* is a position, followed by anything else that NUTS draws.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import ParamInfo


@dataclass(frozen=True, eq=False)
class Remainder(ABC):
    """Subclasses are pytrees."""

    thresholds: Any  # (units,) z²/2 at which a unit is as likely out as in; infinite if it always stays
    aside: Any  # (units,) the screening from which chains start
    points: Any  # (draws, size) from a pilot run
    origin: Any  # (size,) NUTS moves in (point − origin) / scale
    scale: Any
    step_size: Any
    nuts: tuple[tuple[str, Any], ...] = field(
        default=(), kw_only=True, metadata={"static": True}
    )  # its options

    @abstractmethod
    def log_density(self, point: Array, aside: Array) -> Array:
        """Of the prior and of the units that are not ``aside``."""

    @abstractmethod
    def scores(self, point: Array, aside: Array) -> Array:
        """``(units,)``, about standard normal for clean ones."""

    def unscreened(self) -> Self:
        return replace(
            self, thresholds=np.full_like(self.thresholds, np.inf), aside=np.zeros_like(self.aside)
        )

    def point(self, whitened: Array) -> Array:
        return self.origin + self.scale * whitened


def screening(scores: Any, thresholds: Any, logistics: Any) -> Any:
    """The odds of an outlier grow as exp(z²/2), since the outlying laws are nearly flat."""
    return scores**2 / 2 + logistics > thresholds


def with_keys(state: HMCState, key: Array) -> HMCState:
    own, adapting = jax.random.split(key)
    return state._replace(rng_key=own, adapt_state=state.adapt_state._replace(rng_key=adapting))


def without_keys(state: HMCState) -> HMCState:
    """Callers supply a key at each step, and keep states as plain arrays."""
    return state._replace(rng_key=None, adapt_state=state.adapt_state._replace(rng_key=None))


class Chain(NamedTuple):
    nuts: HMCState
    aside: Array


@dataclass(frozen=True)
class Screening:
    """The transition. NUTS adapts during the first ``warmup`` steps."""

    warmup: int
    acceptance: float = 0.8

    def _nuts(self, remainder: Remainder, whitened: Array, aside: Array) -> tuple[Chain, Any, Any]:
        def potential(whitened: Array) -> Array:
            return -remainder.log_density(remainder.point(whitened), aside)

        begin, transition = hmc(potential, algo="NUTS")
        options = {
            "step_size": remainder.step_size,
            "adapt_step_size": self.warmup > 0,
            "adapt_mass_matrix": self.warmup > 0,
            "target_accept_prob": self.acceptance,
        } | dict(remainder.nuts)
        # Each move evaluates its own start, so only the search for a first step size needs this one.
        blank = jnp.zeros((), whitened.dtype), jnp.zeros_like(whitened)
        start = jax.value_and_grad(potential)(whitened) if options.get("find_heuristic_step_size") else blank
        first = begin(ParamInfo(whitened, *start), self.warmup, **options)
        return Chain(without_keys(first), jnp.asarray(aside)), transition, potential

    def start(self, remainder: Remainder, point: Array) -> Chain:
        return self._nuts(remainder, (point - remainder.origin) / remainder.scale, remainder.aside)[0]

    def move(self, remainder: Remainder, chain: Chain, key: Array) -> Chain:
        """NUTS under the chain's screening."""
        _, transition, potential = self._nuts(remainder, chain.nuts.z, chain.aside)
        energy, gradient = jax.value_and_grad(potential)(chain.nuts.z)
        state = with_keys(chain.nuts, key)._replace(potential_energy=energy, z_grad=gradient)
        return Chain(without_keys(transition(state)), chain.aside)

    def step(self, remainder: Remainder, chain: Chain, key: Array) -> Chain:
        own, moving = jax.random.split(key)

        def screened() -> Array:
            scores = remainder.scores(remainder.point(chain.nuts.z), chain.aside)
            return screening(
                scores, remainder.thresholds, jax.random.logistic(own, scores.shape, jnp.float32)
            )

        aside = jax.lax.cond(jnp.isfinite(remainder.thresholds).any(), screened, lambda: chain.aside)
        return self.move(remainder, Chain(chain.nuts, aside), moving)
