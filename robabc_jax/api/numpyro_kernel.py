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

from robabc_jax.core.compiling import jitted, transient
from robabc_jax.core.errors import InputError, warn
from robabc_jax.core.model import Model
from robabc_jax.core.remainder import Screening
from robabc_jax.core.trees import on_host, tracing
from robabc_jax.fitting import numpyro_chains
from robabc_jax.fitting.choice import TrialFailed
from robabc_jax.fitting.estimates import fit_model
from robabc_jax.fitting.numpyro_chains import ScreenedChains, TunedChains
from robabc_jax.fitting.numpyro_pilot import Pilot, run_pilot
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.models.from_numpyro.build import from_numpyro
from robabc_jax.models.from_numpyro.configuration import Configured
from robabc_jax.models.from_numpyro.program import Constant
from robabc_jax.models.from_numpyro.reading import inputs_of
from robabc_jax.results.estimate import Estimate
from robabc_jax.samplers.methods import METHODS, Request

_PILOT_ESS = 1000
_LEAST_WARMUP = 200  # of NUTS
_STALE = (
    "The chains continue from a warm-up on other data, so these draws are for those data. "
    "Set mcmc.post_warmup_state = None and run again."
)


class RobustABCState(NamedTuple):
    z: dict[str, Array]
    accept_prob: Array
    diverging: Array
    chains: Any
    rng_key: Array
    checksum: Array  # of the data behind the chains


class RobustABC(Configured, MCMCKernel):
    """``MCMC(RobustABC(model), ...)`` in place of ``MCMC(NUTS(model), ...)``.

    Before the first draw it screens the data and chooses a method: the paper's where that is efficient, and
    otherwise NUTS on what the screen leaves. Print the kernel after a run to see which, and what it
    guarantees. ``from_numpyro`` takes a ``RobustABC`` in place of the function.

    Args:
        clip: the bound on a standardised score, for each argument of the observed distribution.
        guard: set aside, and name, the rows that the fitted model could not have produced.
        estimating_function: ``(theta, y, data) -> (d,)`` or ``(n, d)``, in place of the clipped score.
            ``theta`` holds the sites and ``data`` the model's arguments, both by name.
        correction: ``(theta, data) -> (d,)`` or ``(n, d)``, subtracted from ``estimating_function``.
        start: rough values of some latent sites, from which θ̃ is sought.
        method: "auto", "exact", "adjusted", "mcmc" or "screened", as for ``sample``.
    """

    _latest: tuple[Any, Pilot | Model] | None = None

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "accept_prob", "diverging")

    def _prepared(self) -> Pilot | Model:
        if self._latest is None:
            raise InputError("there is no estimate and no method before MCMC.run")
        return self._latest[1]

    @property
    def estimate(self) -> Estimate:
        """θ̃ and the weight of each row, for the data of the latest run."""
        if isinstance(found := self._prepared(), Pilot):
            return found.estimate
        return fit_model(found, Runtime.choose(found.problem, None, None), 0)[1]

    @property
    def method_used(self) -> str:
        """In the latest run."""
        return found.method if isinstance(found := self._prepared(), Pilot) else "screened"

    def __repr__(self) -> str:
        if self._latest is None:
            return f"RobustABC(method={self.method!r})"
        return f'RobustABC ran method "{self.method_used}": {METHODS[self.method_used].guarantee}'

    def get_diagnostics_str(self, state: RobustABCState) -> str:
        return f"method {self.method_used}, acceptance {float(state.accept_prob):.2f}"

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        given = self.model, model_args, model_kwargs or {}
        return transient(partial(constrain_fn, *given, return_deterministic=True))

    def _prepare(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Pilot | Model:
        """Sequential chains each call ``init``, and share one pilot."""
        leaves, structure = inputs_of(self.model, args, kwargs)
        dtype = np.dtype(jnp.result_type(float))
        key = structure, dtype, [Constant.of(leaf) for leaf in leaves]
        if self._latest is None or self._latest[0] != key:

            def fit() -> Pilot | Model:
                model = from_numpyro(self, *args, **kwargs)
                if model.problem.remainder is not None:
                    return model
                try:
                    return run_pilot(model, Request(method=self.method, ess=_PILOT_ESS), dtype)
                except TrialFailed as failed:
                    return failed.other()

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
        chains: TunedChains | ScreenedChains
        if isinstance(found := self._prepare(tuple(model_args), model_kwargs or {}), Pilot):
            warn(found.warnings)
            chains = TunedChains(found.states, found.settings, found.advance)
        else:
            warn(found.reporter.data_warnings)
            remainder, warmup = (
                on_host(found.problem.data, jnp.result_type(float)),
                max(num_warmup, _LEAST_WARMUP),
            )
            chains = ScreenedChains(None, remainder, Screening(warmup), warmup - num_warmup)
        return RobustABCState._make(
            [*numpyro_chains.start(chains, rng_key), _checksum(model_args, model_kwargs)]
        )

    def sample(self, state: RobustABCState, model_args: Any, model_kwargs: Any) -> RobustABCState:
        checksum = _checksum(model_args, model_kwargs)
        stale = checksum != state.checksum
        lax.cond(stale, lambda: jax.debug.callback(_warn_if_stale, stale), lambda: None)
        return RobustABCState._make([*numpyro_chains.step(state.chains, state.rng_key), checksum])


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
