"""Small tools for pytrees, and for the precision they are computed in."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec, TypeVar, dataclass_transform

import jax
import numpy as np

T = TypeVar("T")
P = ParamSpec("P")

_BLOCK_ROWS = 2048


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


def tracing() -> bool:
    """Whether this thread is inside ``jit`` or the like, where even constants become abstract."""
    return is_traced(jax.device_put(0.0))


def on_host(tree: T, dtype: Any = None) -> T:
    """The tree in NumPy arrays, floats cast to ``dtype``. Unlike ``jax.numpy`` this compiles nothing."""

    def convert(leaf: Any) -> Any:
        if isinstance(leaf, jax.core.Tracer):
            return leaf
        array = np.asarray(leaf)
        with np.errstate(over="ignore"):
            return array.astype(dtype, copy=False) if dtype and array.dtype.kind == "f" else array

    return jax.tree.map(convert, tree)


def stack(trees: Sequence[T]) -> T:
    """Trees of one structure as one tree with a new leading axis, on the host."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: T, index: Any) -> T:
    """Index the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def in_blocks(function: Callable[[Any, Any], Any], shared: Any, rows: np.ndarray) -> np.ndarray:
    """A jitted ``function(shared, rows)`` on blocks of one size, so that more rows compile nothing."""
    blocks = np.resize(rows, (-(-len(rows) // _BLOCK_ROWS), _BLOCK_ROWS, *rows.shape[1:]))
    return np.concatenate([function(shared, block) for block in blocks])[: len(rows)]


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """Keep accelerators from rounding the inputs of matrix products to 16 or 19 bits."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped


def seed_key(*words: int) -> np.ndarray:
    """The raw data of a PRNG key that depends on these non-negative integers alone."""
    return np.random.SeedSequence([len(words), *words]).generate_state(2)


def as_key(data: Any) -> jax.Array:
    """The PRNG key with this raw data, whatever generator the user made JAX's default."""
    return jax.random.wrap_key_data(data, impl="threefry2x32")
