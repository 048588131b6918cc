"""``RobustABC``: the robust posterior as a kernel for NumPyro's ``MCMC``."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpyro.infer.mcmc import MCMCKernel
from numpyro.infer.util import constrain_fn

from robabc_jax.api.numpyro_state import Origin, RobustABCState, Sites
from robabc_jax.base.errors import InputError, warn
from robabc_jax.base.trees import on_host
from robabc_jax.core.remainder import Screening
from robabc_jax.fitting import numpyro_chains
from robabc_jax.fitting.estimates import fit_model
from robabc_jax.fitting.numpyro_chains import Draw, ScreenedChains, TunedChains
from robabc_jax.fitting.numpyro_pilot import Pilot, run_pilot
from robabc_jax.fitting.preparing import HandOver
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.jit.compiling import jitted, transient
from robabc_jax.jit.fingerprints import Identity, tracing_for
from robabc_jax.jit.hardware import untraced
from robabc_jax.jit.jaxprs import digest_of
from robabc_jax.jit.views import with_new_views
from robabc_jax.models.from_numpyro.build import from_numpyro
from robabc_jax.models.from_numpyro.configuration import Configured
from robabc_jax.models.from_numpyro.source import captured_digests
from robabc_jax.models.from_numpyro.tracing.behaviour import fingerprint_of
from robabc_jax.models.from_numpyro.tracing.program import Constant, Program
from robabc_jax.models.from_numpyro.tracing.reading import inputs_of
from robabc_jax.models.interface.current import current
from robabc_jax.models.interface.model import Model
from robabc_jax.results.estimate import Estimate
from robabc_jax.route import SCREENED
from robabc_jax.samplers.methods import METHODS, Request

_PILOT_ESS = 1000
_LEAST_WARMUP = 200  # of NUTS
_AGAIN = "Set mcmc.post_warmup_state = None and run again."
_STALE = f"The chains continue from a warm-up on other data, so these draws are for those data. {_AGAIN}"


class _Prepared(NamedTuple):
    key: Any  # the options and the inputs
    call: Any  # the keyword arguments, of which each run of ``MCMC`` has its own dict
    program: Program
    found: Pilot | Model


class RobustABC(Configured, MCMCKernel):
    """``MCMC(RobustABC(model), ...)`` in place of ``MCMC(NUTS(model), ...)``.

    Before the first draw it screens the data and chooses a method: the paper's where that is efficient, and
    otherwise NUTS on what the screen leaves. Print the kernel after a run to see which, and what it
    guarantees. ``from_numpyro`` takes a ``RobustABC`` in place of the function.

    Args:
        clip: the bound on a standardised score, for each argument of the observed distribution.
        guard: set aside, and name, the rows that the fitted model could not have produced. "gross" sets
            aside only what is surely an error, and "rows" never a group effect.
        keep, keep_groups: rows, counted from 1, and elements of latent sites, such as ``{"effect": [2]}``,
            that are never set aside.
        estimating_function: ``(theta, y, data) -> (d,)`` or ``(n, d)``, in place of the clipped score.
            ``theta`` holds the sites and ``data`` the model's arguments, both by name.
        correction: ``(theta, data) -> (d,)`` or ``(n, d)``, subtracted from ``estimating_function``.
        start: rough values of some latent sites, from which θ̃ is sought.
        method: "auto", "exact", "adjusted", "mcmc" or "screened", as for ``sample``.
        nuts: options of NumPyro's ``NUTS``, such as ``target_accept_prob``, ``max_tree_depth`` and
            ``dense_mass``. They are refused for a model that the paper's method samples.
    """

    _latest: _Prepared | None = None
    _origin: Origin | None = None
    _first_seen: dict[int, str] | None = None  # the digests of arguments, by their identity

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return ("z", "accept_prob", "diverging")

    def _prepared(self) -> Pilot | Model:
        if self._latest is None:
            raise InputError("there is no estimate and no method before MCMC.run")
        return self._latest.found

    @property
    def estimate(self) -> Estimate:
        """θ̃ and the weight of each row, for the data of the latest run."""
        if isinstance(found := self._prepared(), Pilot):
            return found.estimate
        found = current(found)
        return fit_model(found, Runtime.choose(found.problem, None, None), 0)[1]

    @property
    def method_used(self) -> str:
        """In the latest run."""
        return found.method if isinstance(found := self._prepared(), Pilot) else "screened"

    @property
    def route(self) -> dict[str, str]:
        """The equations and the sampler of the latest run, each with the reason for it."""
        if isinstance(found := self._prepared(), Pilot):
            return found.route
        return {"equations": found.specification.equations, "sampler": SCREENED.title}

    def __repr__(self) -> str:
        if self._latest is None:
            return f"RobustABC(method={self.method!r})"
        ran = f'RobustABC ran method "{self.method_used}": {METHODS[self.method_used].guarantee}'
        return "\n".join([ran, *(f"  {part.title()}: {words}" for part, words in self.route.items())])

    def get_diagnostics_str(self, state: RobustABCState) -> str:
        return f"method {self.method_used}, acceptance {float(state.accept_prob):.2f}"

    def postprocess_fn(self, model_args: Any, model_kwargs: Any) -> Callable[..., Any]:
        def constrained(z: dict[str, Array]) -> Any:
            self._check_origin(z)
            given = with_new_views((self.model, model_args, model_kwargs or {}))
            with tracing_for(self._origin):
                return transient(partial(constrain_fn, *given, return_deterministic=True))(dict(z))

        return constrained

    def _check_origin(self, z: Any) -> None:
        """``post_warmup_state`` hands over chains that began in an earlier run."""
        if (before := getattr(z, "_origin", None)) is None or (now := self._origin) is None:
            return
        if now.code.differs_from(before.code):
            raise InputError(f"What the model reads has changed since the warm-up of these chains. {_AGAIN}")
        warn([_STALE] if now.data != before.data else [])

    def _prepare(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> _Prepared:
        """Sequential chains each call ``init``, and share one pilot."""
        leaves, structure = inputs_of(self.model, args, kwargs)
        dtype, latest = np.dtype(jnp.result_type(float)), self._latest
        options = Identity(self.model), self.clip, self.screening, self.own, self.method, self.nuts
        key = options, structure, dtype, [Constant.of(leaf) for leaf in leaves]
        if latest is not None and latest.key == key:
            now = untraced(partial(fingerprint_of, latest.program, self.own))
            before = latest.program.fingerprint
            # What no trace shows is trusted to stay the same within a run, and no longer.
            if (latest.call is kwargs and now.digest == before.digest) if now.opaque else now == before:
                return latest

        def fit() -> _Prepared:
            found: Any = (model := from_numpyro(self, *args, **kwargs))
            if model.problem.remainder is None:
                try:
                    found = run_pilot(model, Request(method=self.method, ess=_PILOT_ESS), dtype)
                except HandOver as handed:
                    found = handed.model()
            return _Prepared(key, kwargs, model.problem.data.program, found)

        return untraced(fit)

    def _edited(self, arguments: Any) -> list[str]:
        """Digests of the arrays that were changed in place: ``MCMC`` takes them for the same as before."""
        first = self._first_seen = self._first_seen or {}
        arrays = [each for each in jax.tree.leaves(arguments) if isinstance(each, np.ndarray)]
        digests = {id(each): digest_of(each) for each in arrays if each.dtype != object}
        return [now for identity, now in digests.items() if first.setdefault(identity, now) != now]

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> RobustABCState:
        if init_params is not None:
            raise InputError("the chains start from the robust estimate: give RobustABC(model, start={...})")
        kwargs = {} if model_kwargs is None else model_kwargs
        self._latest = self._prepare(tuple(model_args), kwargs)
        data = [*map(repr, captured_digests(self.model).items()), *self._edited((model_args, kwargs))]
        self._origin = Origin(self._latest.program.fingerprint, tuple(data))
        chains: TunedChains | ScreenedChains
        if isinstance(found := self._latest.found, Pilot):
            warn(found.warnings)
            chains = TunedChains(found.states, found.settings, found.advance)
        else:
            warn(found.reporter.data_warnings)
            remainder, warmup = (
                on_host(found.problem.data, jnp.result_type(float)),
                max(num_warmup, _LEAST_WARMUP),
            )
            chains = ScreenedChains(None, remainder, Screening(warmup), warmup - num_warmup)
        return _state(numpyro_chains.start(chains, rng_key), self._origin, _checksum(model_args, kwargs))

    def sample(self, state: RobustABCState, model_args: Any, model_kwargs: Any) -> RobustABCState:
        self._check_origin(state.z)
        checksum = _checksum(model_args, model_kwargs)
        stale = checksum != state.checksum
        lax.cond(stale, lambda: jax.debug.callback(_warn_if_stale, stale), lambda: None)
        return _state(numpyro_chains.step(state.chains, state.rng_key), state.z._origin, checksum)


def _state(draw: Draw, origin: Origin | None, checksum: Array) -> RobustABCState:
    return RobustABCState._make([Sites(draw.z, origin), *draw[1:], checksum])


def _warn_if_stale(stale: Array) -> None:
    warn([_STALE] if stale else [])


def _checksum(args: Any, kwargs: Any) -> Array:
    """``post_warmup_state`` hands ``sample`` an old state with new data, and ``init`` never sees it."""
    leaves = with_new_views(jax.tree.leaves((args, kwargs)))
    arrays = [leaf for leaf in leaves if isinstance(leaf, np.ndarray | jax.Array)]
    return _sum_bits([leaf for leaf in arrays if leaf.ndim and jnp.issubdtype(leaf.dtype, np.number)])


@jitted
def _sum_bits(arrays: list[Array]) -> Array:
    flat = jnp.concatenate([jnp.zeros(1, jnp.float32), *(a.astype(jnp.float32).ravel() for a in arrays)])
    odd = 2 * jnp.arange(flat.size, dtype=jnp.uint32) + 1
    return (lax.bitcast_convert_type(flat, jnp.uint32) * odd).sum(dtype=jnp.uint32)
