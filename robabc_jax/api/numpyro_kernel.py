"""``RobustABC``: the robust posterior as a kernel for NumPyro's ``MCMC``."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn
from numpyro.util import is_prng_key

from robabc_jax.core.compiling import jitted
from robabc_jax.core.errors import InputError, warn
from robabc_jax.core.trees import full_precision, pytree, static, take, tracing
from robabc_jax.fitting.numpyro_pilot import Pilot, Settings, run_pilot
from robabc_jax.models.from_numpyro.build import from_numpyro
from robabc_jax.models.from_numpyro.configuration import Configured
from robabc_jax.models.from_numpyro.program import Constant
from robabc_jax.models.from_numpyro.reading import inputs_of
from robabc_jax.results.estimate import Estimate
from robabc_jax.samplers.loop import Advance, Block
from robabc_jax.samplers.methods import Request

_PILOT_ESS = 1000
_STALE = (
    "The chains continue from a warm-up on other data, so these draws are for those data. "
    "Set mcmc.post_warmup_state = None and run again."
)


@pytree
class _Chains:
    states: Any
    settings: Settings
    checksum: Array  # of the data behind the settings
    advance: Advance = static()


class RobustABCState(NamedTuple):
    z: dict[str, Array]  # the latent sites, unconstrained
    accept_prob: Array  # the mean over the steps behind this draw, and over vectorized chains
    chains: _Chains
    rng_key: Array


class RobustABC(Configured, MCMCKernel):
    """``MCMC(RobustABC(model), ...)`` in place of ``MCMC(NUTS(model), ...)``.

    Before the first draw, a pilot run finds θ̃, tunes the sampler and sets how many steps lie between two
    draws. ``from_numpyro`` takes a ``RobustABC`` in place of the function, and uses its first five options.

    Args:
        clip: the bound on a standardised score, for each argument of the observed distribution.
        guard: set aside, and name, the rows that the fitted model could not have produced.
        estimating_function: ``(theta, y, data) -> (d,)`` or ``(n, d)``, in place of the clipped score.
            ``theta`` holds the sites and ``data`` the model's arguments, both by name.
        correction: ``(theta, data) -> (d,)`` or ``(n, d)``, subtracted from ``estimating_function``.
        start: rough values of some latent sites, from which θ̃ is sought.
        method: "auto", "exact", "adjusted" or "mcmc", as for ``sample``.
    """

    _latest: tuple[Any, Pilot] | None = None

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "accept_prob")

    @property
    def estimate(self) -> Estimate:
        """θ̃ and the weight of each row, for the data of the latest run."""
        if self._latest is None:
            raise InputError("there is no estimate before MCMC.run")
        return self._latest[1].estimate

    def get_diagnostics_str(self, state: RobustABCState) -> str:
        return f"acceptance {float(state.accept_prob):.2f}"

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        return partial(constrain_fn, self.model, model_args, model_kwargs or {}, return_deterministic=True)

    def _pilot(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Pilot:
        """Sequential chains each call ``init``, and share one pilot."""
        leaves, structure = inputs_of(self.model, args, kwargs)
        dtype = np.dtype(jnp.result_type(float))
        key = structure, dtype, [Constant.of(leaf) for leaf in leaves]
        if self._latest is None or self._latest[0] != key:

            def fit() -> Pilot:
                request = Request(method=self.method, ess=_PILOT_ESS)
                return run_pilot(from_numpyro(self, *args, **kwargs), request, dtype)

            # Parallel chains call this while JAX is tracing, which is a state of the thread alone.
            if tracing():
                with ThreadPoolExecutor(1) as thread:
                    self._latest = key, thread.submit(fit).result()
            else:
                self._latest = key, fit()
        return self._latest[1]

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> RobustABCState:
        if init_params is not None:
            raise InputError("the chains start from the robust estimate: give RobustABC(model, start={...})")
        pilot = self._pilot(tuple(model_args), model_kwargs or {})
        warn(pilot.warnings)
        chains = _Chains(pilot.states, pilot.settings, _checksum(model_args, model_kwargs), pilot.advance)
        return _start(chains, rng_key)

    def sample(self, state: RobustABCState, model_args: Any, model_kwargs: Any) -> RobustABCState:
        checksum = _checksum(model_args, model_kwargs)
        stale = checksum != state.chains.checksum
        lax.cond(stale, lambda: jax.debug.callback(_warn_if_stale, stale), lambda: None)
        chains = state.chains
        return _step(_Chains(chains.states, chains.settings, checksum, chains.advance), state.rng_key)


def _warn_if_stale(stale: Array) -> None:
    warn([_STALE] if stale else [])


def _checksum(args: Any, kwargs: Any) -> Array:
    """``post_warmup_state`` hands ``sample`` an old state with new data, and ``init`` is never told."""
    arrays = [leaf for leaf in jax.tree.leaves((args, kwargs)) if isinstance(leaf, np.ndarray | jax.Array)]
    return _sum_bits([leaf for leaf in arrays if leaf.ndim and jnp.issubdtype(leaf.dtype, np.number)])


@jitted
def _sum_bits(arrays: list[Array]) -> Array:
    flat = jnp.concatenate([jnp.zeros(1, jnp.float32), *(a.astype(jnp.float32).ravel() for a in arrays)])
    odd = 2 * jnp.arange(flat.size, dtype=jnp.uint32) + 1
    return (lax.bitcast_convert_type(flat, jnp.uint32) * odd).sum(dtype=jnp.uint32)


def _split(rng_key: Array) -> tuple[Array, Array]:
    """The next key of each chain, and one key for this step of them all."""
    if is_prng_key(rng_key):
        following, own = jax.random.split(rng_key)
        return following, own
    pairs = jax.vmap(jax.random.split)(rng_key)
    return pairs[:, 0], pairs[0, 1]


@full_precision
def _state(chains: _Chains, acceptance: Array, rng_key: Array) -> RobustABCState:
    target = take(chains.settings.targets, 0)
    observed, centre = chains.advance.kernel.observe(target, chains.states), target.position[:, None]
    inputs = jnp.concatenate([observed.at[: len(centre)].add(-centre), jnp.ones_like(observed[:1])])
    z = jax.vmap(target.parameters.program.free, 1)(centre + chains.settings.correction @ inputs)
    found = z, jnp.full(observed.shape[1], acceptance, observed.dtype)
    return RobustABCState(*(take(found, 0) if is_prng_key(rng_key) else found), chains, rng_key)


@jitted
def _start(chains: _Chains, rng_key: Array) -> RobustABCState:
    """Each chain takes over from one of the pilot's."""
    lanes, (rng_key, own) = 1 if is_prng_key(rng_key) else len(rng_key), _split(rng_key)
    available = jax.tree.leaves(chains.states)[0].shape[-1]
    chosen = jax.random.choice(own, available, (lanes,), replace=lanes > available)
    states = take(chains.states, (..., chosen))
    return _state(_Chains(states, chains.settings, chains.checksum, chains.advance), jnp.zeros(()), rng_key)


@jitted
def _step(chains: _Chains, rng_key: Array) -> RobustABCState:
    settings, (rng_key, own) = chains.settings, _split(rng_key)
    block = Block(0, chains.states, jax.random.bits(own, (2,), jnp.uint32), settings.tuning, 1, settings.thin)
    done = chains.advance(settings.targets, block)
    acceptance = done.accepted / (settings.thin * done.draws.shape[-1])
    return _state(_Chains(done.state, settings, chains.checksum, chains.advance), acceptance, rng_key)
