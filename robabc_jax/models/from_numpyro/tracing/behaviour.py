"""All that the package takes from a NumPyro function, in one trace, so that a change to any of it shows."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from robabc_jax.jit.fingerprints import Fingerprint, fingerprint
from robabc_jax.jit.users_priors import behaviour, constrained
from robabc_jax.models.from_numpyro.tracing.program import Program, unchecked

# The user's estimating function and its correction.
Own = tuple[Callable[..., Any] | None, Callable[..., Any] | None]


def fingerprint_of(program: Program, own: Own) -> Fingerprint:
    return fingerprint(partial(_everything, own), program, 0.0)


def _everything(own: Own, program: Program, free: Array) -> Any:
    """It needs no layout of the sites, since they may be what has changed."""
    jacobians: dict[str, Array] = {}

    def choose(site: dict[str, Any]) -> Array:
        shape = tuple(site["kwargs"].get("sample_shape", ()))
        value, jacobians[site["name"]] = constrained(site["fn"], free, shape)
        return value

    trace, found = program.trace(choose), OrderedDict[str, Any]()
    theta, observed = {}, {}
    with unchecked():
        for name, site in trace.items():
            if (value := site["value"]) is None or site["type"] not in ("sample", "deterministic"):
                continue
            found[f"{site['type']} {name}"] = value, jacobians.get(name), site.get("scale")
            if site["type"] == "sample":
                found[f"law of {name}"] = behaviour(site["fn"], jnp.asarray(value))
            if not site.get("is_observed"):
                theta[name] = value
            elif jnp.size(value):
                observed[name] = value + free
    equations, correction = own
    if equations is not None:
        response = observed if len(observed) > 1 else next(iter(observed.values()))
        found["equations"] = equations(theta, response, program.named_arguments())
    if correction is not None:
        found["correction"] = correction(theta, program.named_arguments())
    return found
