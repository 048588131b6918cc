"""NumPyro distributions that hold a user's code, as a subclass or a transform of their own does."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from robabc_jax.base.trees import as_key
from robabc_jax.jit.fingerprints import fingerprint
from robabc_jax.jit.ordering import Fingerprinted, as_given, in_order
from robabc_jax.jit.program_keys import is_named


def behaviour(d: Distribution, value: Any) -> dict[str, Any]:
    """All that the package can ask of a distribution. For one of NumPyro's own, a part decides the rest."""
    ordered = in_order(d)
    questions: dict[str, Callable[[], Any]] = {
        "log_prob": lambda: d.log_prob(value),
        "support": lambda: d.support(value),
    }
    if not is_named(jax.tree.structure(ordered)):
        questions |= {
            "log_prob of an index": lambda: d.log_prob(value.astype(int)),
            "sample": lambda: d.sample(as_key(jnp.zeros(2, jnp.uint32))),
            "cdf": lambda: d.cdf(value),
            "icdf": lambda: d.icdf(value),
            "mean": lambda: d.mean,
            "variance": lambda: d.variance,
        }
    found = {" ".join(_classes(d)): [each for each in jax.tree.leaves(ordered) if _is_numeric(each)]}
    for name, ask in questions.items():
        with suppress(Exception):  # Few have them all.
            found[name] = [jnp.asarray(ask())]
    return found


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, int | float) or hasattr(leaf, "dtype")


def _classes(d: Any) -> Iterator[str]:
    yield type(d).__qualname__
    for inner in jax.tree.leaves(d, is_leaf=lambda node: node is not d and isinstance(node, Distribution)):
        if isinstance(inner, Distribution):
            yield from _classes(inner)


def constrained(d: Distribution, free: Any, sample_shape: tuple[int, ...] = ()) -> tuple[Any, Any]:
    """The value whose unconstrained coordinates all equal ``free``, and the log Jacobian there."""
    bijection = biject_to(d.support)
    free = free + jnp.zeros(bijection.inverse_shape(sample_shape + d.shape()))
    return (value := bijection(free)), bijection.log_abs_det_jacobian(free, value)


def known_prior(prior: Distribution) -> Any:
    """The prior ``in_order``. Any code of the user's in it is known by what it computes now."""
    if is_named(jax.tree.structure(ordered := in_order(prior))):
        return ordered
    return Fingerprinted(ordered, fingerprint(_of_a_prior, ordered, 0.0))


def _of_a_prior(ordered: Any, free: Any) -> Any:
    value, log_jacobian = constrained(prior := as_given(ordered), free)
    return behaviour(prior, value), log_jacobian


def with_known_priors(tree: Any) -> Any:
    """With each fingerprint of a prior taken again."""
    return jax.tree.map(
        lambda node: known_prior(as_given(node)) if isinstance(node, Fingerprinted) else node,
        tree,
        is_leaf=lambda node: isinstance(node, Fingerprinted),
    )
