"""NumPyro's distributions as pytrees that are the same in every process.

NumPyro flattens one in the order of a set of names, which follows ``PYTHONHASHSEED``. Hosts would then
compile different programs and mix up each other's arrays, and no cache of programs would be hit.
"""

from typing import Any

import jax
from numpyro.distributions import Distribution

from robabc_jax.base.trees import pytree, static


@pytree
class _Named:
    arrays: dict[str, Any]  # JAX sorts a dict's keys
    family: Any = static()
    settings: Any = static()


@pytree
class Fingerprinted:
    """A distribution that holds a user's code."""

    ordered: Any
    fingerprint: Any = static()


def in_order(tree: Any) -> Any:
    """The tree with a stand-in for each distribution. ``as_given`` undoes it."""

    def flattens_by_name(node: Any) -> bool:
        return isinstance(node, Distribution) and type(node).tree_flatten is Distribution.tree_flatten

    def named(node: Any) -> Any:
        if not flattens_by_name(node):
            return node
        arrays, settings = node.tree_flatten()
        return _Named(
            dict(zip(node.gather_pytree_data_fields(), in_order(arrays), strict=True)), type(node), settings
        )

    return jax.tree.map(named, tree, is_leaf=flattens_by_name)


def as_given(tree: Any) -> Any:
    def built(node: Any) -> Any:
        if isinstance(node, Fingerprinted):
            return as_given(node.ordered)
        if not isinstance(node, _Named):
            return node
        arrays = tuple(node.arrays[name] for name in node.family.gather_pytree_data_fields())
        return node.family.tree_unflatten(node.settings, as_given(arrays))

    return jax.tree.map(built, tree, is_leaf=lambda node: isinstance(node, _Named | Fingerprinted))
