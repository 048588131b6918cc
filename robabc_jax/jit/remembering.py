"""The last few results of slow, pure work on arrays, known by every byte that went into them."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_MOST_RESULTS, _MOST_BYTES = 16, 2**28

_results: OrderedDict[Any, tuple[Any, int]] = OrderedDict()
_changing = threading.Lock()


def contents(tree: Any) -> str:
    """A digest of its leaves, bit for bit. A function counts by its name, so it must be one of ours."""
    state = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        array = np.asarray(leaf.__qualname__ if callable(leaf) else leaf)
        state.update(repr((array.shape, array.dtype.str)).encode())
        state.update(repr(array.tolist()).encode() if array.dtype.hasobject else array.tobytes())
    return state.hexdigest()


def remembered(inputs: Any, compute: Callable[[], T]) -> T:
    """``inputs`` is a pytree of all that ``compute`` depends on. Nobody may change the result's arrays."""
    key = jax.tree.structure(inputs), contents(inputs)
    with _changing:
        if key in _results:
            _results.move_to_end(key)
            return _results[key][0]
    result = compute()
    with _changing:
        _results[key] = result, sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(result))
        while len(_results) > _MOST_RESULTS or sum(size for _, size in _results.values()) > _MOST_BYTES:
            _results.popitem(last=False)
    return result


def forget() -> None:
    with _changing:
        _results.clear()
