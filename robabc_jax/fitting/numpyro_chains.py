"""The chains that NumPyro's ``MCMC`` advances: those of a tuned robust sampler, or NUTS with the screen."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.util import is_prng_key

from robabc_jax.base.trees import pytree, static, take
from robabc_jax.core.remainder import Chain, Screening
from robabc_jax.fitting.numpyro_pilot import Settings
from robabc_jax.jit.compiling import jitted
from robabc_jax.samplers.engine.loop import Advance, Block


class Draw(NamedTuple):
    z: dict[str, Array]  # the latent sites, unconstrained
    accept_prob: Array  # the mean over the steps behind this draw
    diverging: Array
    chains: Any
    rng_key: Array  # one key, or one for each vectorized chain


@pytree
class TunedChains:
    states: Any
    settings: Settings
    advance: Advance = static()

    def _draw(self, states: Any, acceptance: Array, rng_key: Array) -> Draw:
        target = take(self.settings.targets, 0)
        observed, centre = self.advance.kernel.observe(target, states), target.position[:, None]
        inputs = jnp.concatenate([observed.at[: len(centre)].add(-centre), jnp.ones_like(observed[:1])])
        z = jax.vmap(target.parameters.program.free, 1)(centre + self.settings.correction @ inputs)
        found = z, jnp.full(observed.shape[1], acceptance, observed.dtype), jnp.zeros(observed.shape[1], bool)
        z, acceptance, diverging = take(found, 0) if is_prng_key(rng_key) else found
        return Draw(z, acceptance, diverging, TunedChains(states, self.settings, self.advance), rng_key)

    def start(self, rng_key: Array) -> Draw:
        """Each chain takes over from one of the pilot's."""
        lanes, (rng_key, own) = 1 if is_prng_key(rng_key) else len(rng_key), _split(rng_key)
        available = jax.tree.leaves(self.states)[0].shape[-1]
        chosen = jax.random.choice(own, available, (lanes,), replace=lanes > available)
        return self._draw(take(self.states, (..., chosen)), jnp.zeros(()), rng_key)

    def step(self, rng_key: Array) -> Draw:
        settings, (rng_key, own) = self.settings, _split(rng_key)
        block = Block(
            0, self.states, jax.random.bits(own, (2,), jnp.uint32), settings.tuning, 1, settings.thin
        )
        done = self.advance(settings.targets, block)
        return self._draw(done.state, done.accepted / (settings.thin * done.draws.shape[-1]), rng_key)


def _split(rng_key: Array) -> tuple[Array, Array]:
    """The next key of each chain, and one key for this step of them all."""
    if is_prng_key(rng_key):
        following, own = jax.random.split(rng_key)
        return following, own
    pairs = jax.vmap(jax.random.split)(rng_key)
    return pairs[:, 0], pairs[0, 1]


@pytree
class ScreenedChains:
    states: Any
    remainder: Any
    screening: Screening = static()
    ahead: int = static()  # steps of the warm-up that are taken before the first that MCMC counts

    def _each(self, advance: Any, rng_key: Array) -> Draw:
        def one(state: Any, rng_key: Array) -> tuple[dict[str, Array], Chain, Array]:
            following, own = jax.random.split(rng_key)
            state = advance(state, own)
            return self.remainder.program.free(self.remainder.point(state.nuts.z)), state, following

        z, states, rng_key = (one if is_prng_key(rng_key) else jax.vmap(one))(self.states, rng_key)
        chains = ScreenedChains(states, self.remainder, self.screening, self.ahead)
        return Draw(z, states.nuts.accept_prob, states.nuts.diverging, chains, rng_key)

    def field(self, name: str) -> Any:
        """Of NUTS's state. A gradient is given by site, in NumPyro's unconstrained coordinates."""
        value = getattr(self.states.nuts, name)
        if name != "z_grad":
            return value
        free = self.remainder.program.free
        return (free if value.ndim == 1 else jax.vmap(free))(value / self.remainder.scale)

    def start(self, rng_key: Array) -> Draw:
        """From one of the pilot's draws."""

        def begin(_: None, key: Array) -> Chain:
            points = self.remainder.points
            return self.screening.start(
                self.remainder, points[(len(points) * jax.random.uniform(key)).astype(int)]
            )

        return self._each(begin, rng_key)

    def step(self, rng_key: Array) -> Draw:
        def advance(state: Chain, key: Array) -> Chain:
            def once(i: Array, state: Chain) -> Chain:
                return self.screening.step(self.remainder, state, jax.random.fold_in(key, i))

            if not self.ahead:
                return self.screening.step(self.remainder, state, key)
            return lax.fori_loop(0, jnp.where(state.nuts.i == 0, self.ahead + 1, 1), once, state)

        return self._each(advance, rng_key)


@jitted
def start(chains: TunedChains | ScreenedChains, rng_key: Array) -> Draw:
    return chains.start(rng_key)


@jitted
def step(chains: TunedChains | ScreenedChains, rng_key: Array) -> Draw:
    return chains.step(rng_key)
