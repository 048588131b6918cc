"""Small tools for pytrees."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")

_BLOCK_ROWS = 2048
_HEAVY, _SHARING_LANES, _MOST_SHARING = 40, 8, 2**16


def static(**options: Any) -> Any:
    """A field of a ``@pytree`` class that is part of the compiled program, not an argument of it."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make a frozen dataclass that JAX can pass through ``jit`` and ``vmap``."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


def is_traced(tree: Any) -> bool:
    """Whether any leaf is abstract, as under ``jit`` or ``vmap``."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(tree: T, dtype: Any = None) -> T:
    """The tree in NumPy arrays, floats cast to ``dtype``. Unlike ``jax.numpy`` this compiles nothing."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        array = np.asarray(leaf)
        return array.astype(dtype, copy=False) if dtype and array.dtype.kind == "f" else array

    with np.errstate(over="ignore"):
        return jax.tree.map(convert, tree)


def stack(trees: Sequence[T]) -> T:
    """Trees of one structure as one tree with a new leading axis, on the host."""
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def fewest_lanes(arrays: Any, numbers: int) -> int:
    """For samples of ``numbers`` values. Arrays far larger than a sample are best read for many at once."""
    heavy = sum(np.size(leaf) for leaf in jax.tree.leaves(arrays)) > _HEAVY * numbers
    return _SHARING_LANES if heavy and numbers <= _MOST_SHARING else 1


def ravel(tree: Any) -> np.ndarray:
    """Every number of a tree in one vector, on the host."""
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tree)], dtype=float)


def unravel(vector: np.ndarray, like: T) -> T:
    """The inverse of ``ravel``."""
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(vector, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    return jax.tree.unflatten(
        structure, [a.reshape(np.shape(b)) for a, b in zip(pieces, leaves, strict=True)]
    )


def in_blocks(function: Callable[[Any, Any], Any], shared: Any, rows: np.ndarray) -> np.ndarray:
    """A jitted ``function(shared, rows)`` on blocks of one size, so that more rows compile nothing."""
    blocks = np.resize(rows, (-(-len(rows) // _BLOCK_ROWS), _BLOCK_ROWS, *rows.shape[1:]))
    return np.concatenate([function(shared, block) for block in blocks])[: len(rows)]


def seed_key(*words: int) -> np.ndarray:
    """The raw data of a PRNG key that depends on these non-negative integers alone."""
    return np.random.SeedSequence([len(words), *words]).generate_state(2)


def as_key(data: Any) -> jax.Array:
    """The PRNG key with this raw data, whatever generator the user made JAX's default."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
