"""Sums over groups without a scatter, for an accelerator.

A GPU's scatter adds in whatever order its threads arrive, so its rounding differs from run to run, and in
jaxlib 0.10.2 to 0.11.0 it is very slow where indices collide. A TPU's takes the rows in turn.
"""

import math
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.jit.rewriting import Equation, as_equation, operand_shapes

# Each group looks at every row if they are so few, or if that is so little work.
_FEW_GROUPS, _LITTLE_WORK = 12, 2**22
_BRANCHING = 4


def group_sums(values: Array, groups: Array, count: int) -> Array:
    """``(count, width)`` from ``(n, width)``. A row whose group is not below ``count`` is left out."""
    if count <= _FEW_GROUPS or count * values.size <= _LITTLE_WORK:
        return jnp.where((groups == jnp.arange(count)[:, None])[..., None], values, 0).sum(1)
    # Once sorted, a group is a range. Its ragged ends come from the rows, and its middle from sums of four
    # of them, and so on up. Unlike differences of running sums, that loses no digits.
    groups, order = lax.sort_key_val(groups, jnp.arange(len(groups), dtype=groups.dtype))
    edges = jnp.searchsorted(groups, jnp.arange(count + 1, dtype=groups.dtype))[:, None]
    tier, low, high, offsets = values[order], edges[:-1], edges[1:], np.arange(_BRANCHING - 1, dtype=np.int32)
    total = jnp.zeros((count, values.shape[1]), values.dtype)
    while True:
        up, down = -(-low // _BRANCHING), high // _BRANCHING
        head, tail = low + offsets, _BRANCHING * jnp.maximum(up, down) + offsets
        used = jnp.concatenate([head < jnp.minimum(_BRANCHING * up, high), tail < high], 1)
        total += jnp.where(used[..., None], tier.at[jnp.hstack([head, tail])].get(mode="clip"), 0).sum(1)
        if not (blocks := len(tier) // _BRANCHING):
            return total
        tier = tier[: blocks * _BRANCHING].reshape(blocks, _BRANCHING, -1).sum(1)
        low, high = up, jnp.maximum(up, down)


def without_scatter(equation: Equation, *, anywhere: bool = True) -> Equation | None:
    """A rule of ``rewriting``. Unless ``anywhere``, a CPU keeps its scatter, which is fast and in order."""
    parameters = equation.params
    if equation.primitive.name != "scatter-add" or parameters["unique_indices"]:
        return None
    return _summing(parameters["dimension_numbers"], parameters["mode"], operand_shapes(equation), anywhere)


without_scatter_off_the_cpu = partial(without_scatter, anywhere=False)


@lru_cache(maxsize=1024)
def _summing(numbers: Any, mode: Any, shapes: tuple[Any, ...], anywhere: bool) -> Equation | None:
    operand, indices, updates = shapes
    batch, indexed = numbers.operand_batching_dims, numbers.scatter_dims_to_operand_dims
    windows = [axis for axis in range(operand.ndim) if axis not in (*numbers.inserted_window_dims, *batch)]
    extents = dict(zip(windows, (updates.shape[axis] for axis in numbers.update_window_dims), strict=True))
    whole = [axis for axis in range(operand.ndim) if axis not in (*batch, *indexed)]
    rows = [axis for axis in range(indices.ndim - 1) if axis not in numbers.scatter_indices_batching_dims]
    if (
        not jnp.issubdtype(operand.dtype, jnp.floating)
        or not (indexed and operand.size and updates.size)
        or math.prod(indices.shape[axis] for axis in rows) == 1
        or any(extents.get(axis, 1) != 1 for axis in indexed)
        or any(extents.get(axis, 1) != operand.shape[axis] for axis in whole)
    ):
        return None  # Nothing can collide, or the windows slide, which no sum over groups does.
    scattered = [axis for axis in range(updates.ndim) if axis not in numbers.update_window_dims]
    leading, laid_out = (*numbers.scatter_indices_batching_dims, *rows), (*batch, *indexed, *whole)
    sizes = np.array([operand.shape[axis] for axis in indexed], np.int32)
    count, fits = int(sizes.prod()), math.prod(operand.shape[axis] for axis in batch)

    def gathered(operand: Array, indices: Array, updates: Array) -> Array:
        places = indices.transpose(*leading, -1).reshape(fits, -1, len(sizes)).astype(jnp.int32)
        clipped = jnp.clip(places, 0, sizes - 1)
        groups = (clipped * (count // sizes.cumprod())).sum(2, dtype=jnp.int32)
        if mode != lax.GatherScatterMode.CLIP:
            groups = jnp.where((places == clipped).all(2), groups, count)
        values = updates.transpose(*(scattered[axis] for axis in leading), *numbers.update_window_dims)
        sums = jax.vmap(partial(group_sums, count=count))(values.reshape(*groups.shape, -1), groups)
        return operand + sums.reshape([operand.shape[axis] for axis in laid_out]).transpose(
            np.argsort(laid_out)
        )

    def summed(*operands: Array) -> Array:
        if anywhere:
            return gathered(*operands)
        scatter = partial(lax.scatter_add, dimension_numbers=numbers, mode=mode)
        return lax.platform_dependent(*operands, cpu=scatter, default=gathered)

    return as_equation(summed, shapes)
