"""JAX's primitives in NumPy, for ``interpreting``. Each takes its parameters under JAX's names.

A PRNG key is its two words, on one more axis. A case that is not covered raises ``NotImplementedError``.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode
from scipy import linalg, special

_ROTATIONS, _PARITY = ((13, 15, 26, 6), (17, 29, 16, 24)), np.uint32(0x1BD11BDA)
_COPIED = 8192  # So many values are written sooner than a view of them is made.


def _require(condition: Any) -> None:
    if not condition:
        raise NotImplementedError


def _same(x: Any) -> Any:
    return x


def _divide(a: Any, b: Any) -> Any:
    return a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _integer_pow(x: Any, *, y: int) -> Any:
    return x**y


def _shift_right_logical(a: Any, b: Any) -> Any:
    _require(a.dtype.kind == "u")
    return a >> b


def _select_n(which: Any, *cases: Any) -> Any:
    return np.where(which, cases[1], cases[0]) if which.dtype == bool else np.choose(which, cases)


def _convert_element_type(x: Any, *, new_dtype: Any) -> Any:
    if x.dtype.kind == "f" and new_dtype.kind not in "fb":  # XLA saturates, and NumPy does not.
        _require(new_dtype.itemsize <= 4)
        x = np.nan_to_num(x.astype(float)).clip(np.iinfo(new_dtype).min, np.iinfo(new_dtype).max)
    return x.astype(new_dtype, copy=False)


def _bitcast_convert_type(x: Any, *, new_dtype: Any) -> Any:
    return np.asarray(x).view(new_dtype)


def _iota(*, dtype: Any, shape: Any, dimension: int) -> Any:
    return _broadcast_in_dim(
        np.arange(shape[dimension], dtype=dtype), shape=shape, broadcast_dimensions=[dimension]
    )


@lru_cache(maxsize=4096)
def _with_ones(own: tuple[int, ...], rank: int, axes: tuple[int, ...]) -> tuple[int, ...]:
    sizes = dict(zip(axes, own, strict=True))
    return tuple(sizes.get(axis, 1) for axis in range(rank))


def _broadcast_in_dim(x: Any, *, shape: Any, broadcast_dimensions: Any) -> Any:
    x = x.reshape(_with_ones(x.shape, len(shape), tuple(broadcast_dimensions)))
    if x.shape == shape:
        return x
    if math.prod(shape) > _COPIED:
        return np.broadcast_to(x, shape)
    (found := np.empty(shape, x.dtype))[...] = x
    return found


def _reshape(x: Any, *, new_sizes: Any, dimensions: Any) -> Any:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _squeeze(x: Any, *, dimensions: Any) -> Any:
    return x.squeeze(dimensions)


def _transpose(x: Any, *, permutation: Any) -> Any:
    return x.transpose(permutation)


def _concatenate(*parts: Any, dimension: int) -> Any:
    return np.concatenate(parts, dimension)


def _stack(*parts: Any, axis: int) -> Any:
    return np.stack(parts, axis)


def _split(x: Any, *, sizes: Any, axis: int) -> Any:
    return np.split(x, np.cumsum(sizes)[:-1], axis)


def _unstack(x: Any, *, axis: int) -> Any:
    return list(np.moveaxis(x, axis, 0))


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _window(x: Any, starts: Any, sizes: Any) -> tuple[slice, ...]:
    lows = [
        min(max(int(low), 0), whole - size) for low, size, whole in zip(starts, sizes, x.shape, strict=True)
    ]
    return tuple(slice(low, low + size) for low, size in zip(lows, sizes, strict=True))


def _dynamic_slice(x: Any, *starts: Any, slice_sizes: Any) -> Any:
    return x[_window(x, starts, slice_sizes)]


def _dynamic_update_slice(x: Any, update: Any, *starts: Any) -> Any:
    (x := np.array(x))[_window(x, starts, update.shape)] = update
    return x


def _pad(x: Any, value: Any, *, padding_config: Any) -> Any:
    _require(all(low >= 0 and high >= 0 and not between for low, high, between in padding_config))
    sides = list(zip(x.shape, padding_config, strict=True))
    found = np.full([low + size + high for size, (low, high, _) in sides], value)
    found[tuple(slice(low, low + size) for size, (low, _, _) in sides)] = x
    return found


def _reduce(operation: Any, x: Any, *, axes: Any) -> Any:
    return operation.reduce(x, axes, x.dtype)


def _sort(*operands: Any, dimension: int, is_stable: bool, num_keys: int) -> Any:
    _require(num_keys == 1)
    order = np.argsort(operands[0], dimension, kind="stable")
    return [np.take_along_axis(each, order, dimension) for each in operands]


def _dot_general(a: Any, b: Any, *, dimension_numbers: Any) -> Any:
    (inner_a, inner_b), (batch_a, batch_b) = dimension_numbers
    own_a = [axis for axis in range(a.ndim) if axis not in (*inner_a, *batch_a)]
    own_b = [axis for axis in range(b.ndim) if axis not in (*inner_b, *batch_b)]
    batch, rows, inner = ([a.shape[axis] for axis in axes] for axes in (batch_a, own_a, inner_a))
    columns = [b.shape[axis] for axis in own_b]
    a = a.transpose(*batch_a, *own_a, *inner_a).reshape(*batch, math.prod(rows), math.prod(inner))
    b = b.transpose(*batch_b, *inner_b, *own_b).reshape(*batch, math.prod(inner), math.prod(columns))
    return (a @ b).reshape([*batch, *rows, *columns])


def _places(x: Any, indices: Any, indexed: Any, batched: Any, own: Any) -> tuple[list[int], Any, Any, Any]:
    """The order of ``x``'s axes with the indexed ones first; ``x`` with those as one; each index's place on
    it; and whether it lay within the bounds."""
    order = [*indexed, *batched, *(axis for axis in range(x.ndim) if axis not in (*indexed, *batched))]
    x, grid = x.transpose(order), np.indices(indices.shape[:-1], sparse=True)
    sizes, rest = x.shape[: len(indexed) + len(batched)], x.shape[len(indexed) + len(batched) :]
    places = np.ravel_multi_index(
        (*np.moveaxis(indices, -1, 0), *(grid[axis] for axis in own)), sizes, "clip"
    )
    inside = ((indices >= 0) & (indices < np.array(sizes[: len(indexed)]))).all(-1)
    return order, x.reshape(math.prod(sizes), *rest), places, inside


def _gather(
    x: Any, indices: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, fill_value: Any
) -> Any:
    offsets, collapsed, indexed, batched, own = dimension_numbers
    single = (*indexed, *batched)
    _require(slice_sizes == tuple(1 if axis in single else size for axis, size in enumerate(x.shape)))
    _, flat, places, inside = _places(x, indices, indexed, batched, own)
    found = flat.take(places, 0)
    if mode == GatherScatterMode.FILL_OR_DROP and not inside.all():
        found = np.where(
            inside.reshape(inside.shape + (1,) * (flat.ndim - 1)), found, x.dtype.type(fill_value)
        )
    window = [size for axis, size in enumerate(slice_sizes) if axis not in (*collapsed, *batched)]
    return np.moveaxis(found.reshape([*places.shape, *window]), range(-len(window), 0), offsets)


def _scatter(adding: bool, x: Any, indices: Any, updates: Any, *, dimension_numbers: Any, mode: Any) -> Any:
    windows, inserted, indexed, batched, own = dimension_numbers
    extents = [
        1 if axis in indexed else size
        for axis, size in enumerate(x.shape)
        if axis not in (*inserted, *batched)
    ]
    _require(extents == [updates.shape[axis] for axis in windows])
    order, flat, places, inside = _places(x, indices, indexed, batched, own)
    updates = np.moveaxis(updates, windows, range(-len(windows), 0)).reshape(places.size, *flat.shape[1:])
    used, flat = np.flatnonzero(np.ravel(inside) | (mode == GatherScatterMode.CLIP)), np.array(flat)
    used = used[np.argsort(np.ravel(places)[used], kind="stable")]
    places, updates = np.ravel(places)[used], updates[used]
    if not adding:
        flat[places] = updates
    elif len(used):
        firsts = np.flatnonzero(np.diff(places, prepend=-1))
        flat[places[firsts]] += np.add.reduceat(updates, firsts)
    return flat.reshape([x.shape[axis] for axis in order]).transpose(np.argsort(order))


def _by_matrix(routine: Callable[..., Any], likes: Any, *operands: Any) -> list[Any]:
    """``likes`` are filled with each matrix's results. They stay as they are where LAPACK would fail."""
    for index in np.ndindex(operands[0].shape[:-2]):
        try:
            found = routine(*(each[index] for each in operands))
        except np.linalg.LinAlgError:
            continue
        for like, own in zip(likes, found if isinstance(found, tuple) else [found], strict=True):
            like[index] = own
    return likes


def _failed(like: Any) -> Any:
    return np.full(like.shape, np.nan, like.dtype)


def _cholesky(a: Any) -> Any:
    try:
        return np.linalg.cholesky(a)
    except np.linalg.LinAlgError:
        return _by_matrix(np.linalg.cholesky, [_failed(a)], a)[0]


def _eigh(a: Any, *, lower: bool, sort_eigenvalues: bool, subset_by_index: Any, algorithm: Any) -> Any:
    _require(subset_by_index is None)
    routine = partial(np.linalg.eigh, UPLO="L" if lower else "U")
    try:
        return list(routine(a))[::-1]
    except np.linalg.LinAlgError:
        return _by_matrix(routine, [_failed(a[..., 0]), _failed(a)], a)[::-1]


def _lu(a: Any) -> Any:
    def factorise(matrix: Any) -> Any:
        factors, pivots, _ = linalg.get_lapack_funcs("getrf", [matrix])(matrix)
        order = np.arange(len(matrix))
        for row, other in enumerate(pivots):
            order[[row, other]] = order[[other, row]]
        return factors, pivots, order

    return _by_matrix(factorise, [_failed(a), *np.zeros((2, *a.shape[:-1]), np.int32)], a)


def _triangular_solve(
    a: Any, b: Any, *, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Any:
    flags = {"side": not left_side, "lower": lower, "trans_a": transpose_a, "diag": unit_diagonal}
    return _by_matrix(partial(linalg.get_blas_funcs("trsm", [b]), 1, **flags), [_failed(b)], a, b)[0]


def _threefry(key: Any, shape: Any) -> tuple[Any, Any]:
    """Both words of Threefry-2x32 (Salmon and others 2011), for counts that run through ``shape``."""
    _require(key.shape == (2,))
    words = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    second = np.arange(math.prod(shape), dtype=np.uint32) + words[1]
    first = np.full_like(second, words[0])
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            first += second
            second = (second << bits | second >> (32 - bits)) ^ first
        first += words[group % 3]
        second += words[(group + 1) % 3] + np.uint32(group)
    return first.reshape(shape), second.reshape(shape)


def _random_wrap(words: Any, *, impl: Any) -> Any:
    _require(impl == "threefry2x32")
    return words


def _random_split(key: Any, *, shape: Any) -> Any:
    return np.stack(_threefry(key, shape), -1)


def _random_bits(key: Any, *, bit_width: int, shape: Any, num_streams: int | None = None) -> Any:
    _require(num_streams in (None, 1))
    first, second = _threefry(key, shape)
    bits = first.astype(np.uint64) << 32 | second if bit_width == 64 else first ^ second
    return [bits] if num_streams else bits


_ELEMENTWISE = {
    "abs": np.abs, "add": np.add, "add_any": np.add, "and": np.bitwise_and, "copy": _same, "div": _divide,
    "eq": np.equal, "erf": special.erf, "erf_inv": special.erfinv, "exp": np.exp, "floor": np.floor,
    "ge": np.greater_equal, "gt": np.greater, "is_finite": np.isfinite, "le": np.less_equal, "log": np.log,
    "log1p": np.log1p, "lt": np.less, "max": np.maximum, "min": np.minimum, "mul": np.multiply,
    "ne": np.not_equal, "neg": np.negative, "not": np.invert, "or": np.bitwise_or, "pow": np.power,
    "rem": np.fmod, "shift_right_arithmetic": np.right_shift, "sign": np.sign, "sqrt": np.sqrt,
    "square": np.square, "stop_gradient": _same, "sub": np.subtract, "xor": np.bitwise_xor,
}  # fmt: skip
_REDUCTIONS = {
    "and": np.bitwise_and,
    "max": np.maximum,
    "min": np.minimum,
    "or": np.bitwise_or,
    "sum": np.add,
}
_NAMED: tuple[Any, ...] = (
    _bitcast_convert_type, _broadcast_in_dim, _cholesky, _concatenate, _convert_element_type, _dot_general,
    _dynamic_slice, _dynamic_update_slice, _eigh, _gather, _integer_pow, _iota, _lu, _pad, _random_bits,
    _random_split, _random_wrap, _reshape, _rsqrt, _select_n, _shift_right_logical, _slice, _sort, _split,
    _squeeze, _stack, _transpose, _triangular_solve, _unstack,
)  # fmt: skip
PRIMITIVES: dict[str, Any] = {
    **_ELEMENTWISE,
    **{f"reduce_{name}": partial(_reduce, operation) for name, operation in _REDUCTIONS.items()},
    **{function.__name__[1:]: function for function in _NAMED},
    "scatter": partial(_scatter, False),
    "scatter-add": partial(_scatter, True),
}
