"""The state that ``RobustABC`` hands to NumPyro's ``MCMC``."""

from typing import Any, NamedTuple

import jax
from jax import Array

from robabc_jax.fitting.numpyro_chains import ScreenedChains
from robabc_jax.jit.fingerprints import Fingerprint
from robabc_jax.models.from_numpyro.nuts_options import refusal


class Origin(NamedTuple):
    """What the model read when the chains began, apart from the arguments by which ``MCMC`` knows a run."""

    code: Fingerprint
    data: tuple[str, ...]  # digests


@jax.tree_util.register_pytree_with_keys_class
class Sites(dict[str, Array]):
    """The latent sites. Their origin is static, so ``MCMC`` compiles its loop again for another one."""

    def __init__(self, values: Any = (), origin: Origin | None = None) -> None:
        super().__init__(values)
        self._origin = origin

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        names = tuple(sorted(self))
        return [(jax.tree_util.DictKey(name), self[name]) for name in names], (names, self._origin)

    @classmethod
    def tree_unflatten(cls, static: Any, values: Any) -> "Sites":
        return cls(zip(static[0], values, strict=True), static[1])


def _of_nuts(name: str) -> Any:
    def read(state: "RobustABCState") -> Any:
        if not isinstance(state.chains, ScreenedChains):
            raise refusal([f"the field {name!r}"], "the paper's method")
        return state.chains.field(name)

    return property(read)


class RobustABCState(NamedTuple):
    z: Sites
    accept_prob: Array
    diverging: Array
    chains: Any
    rng_key: Array
    checksum: Array  # of the arguments behind the chains

    # The other fields of NumPyro's ``HMCState``, for ``extra_fields``.
    i = _of_nuts("i")  # type: ignore[misc]
    z_grad = _of_nuts("z_grad")  # type: ignore[misc]
    potential_energy = _of_nuts("potential_energy")  # type: ignore[misc]
    energy = _of_nuts("energy")  # type: ignore[misc]
    r = _of_nuts("r")  # type: ignore[misc]
    trajectory_length = _of_nuts("trajectory_length")  # type: ignore[misc]
    num_steps = _of_nuts("num_steps")  # type: ignore[misc]
    mean_accept_prob = _of_nuts("mean_accept_prob")  # type: ignore[misc]
    adapt_state = _of_nuts("adapt_state")  # type: ignore[misc]
