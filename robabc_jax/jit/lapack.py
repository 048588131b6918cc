"""Programs that call LAPACK on one matrix at a time, and so cannot deadlock.

Given a batch of matrices, jaxlib's CPU kernels hand shares of it to XLA's thread pool and block until those
are done. Once as many such calls are under way as the pool has threads, from one program or from several,
all wait for ever. A single matrix is factorised on the calling thread.
"""

import math
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from robabc_jax.jit.jaxprs import opened
from robabc_jax.jit.rewriting import Equation, operand_shapes

# JAX's primitives that a CPU runs in LAPACK, and the number of axes that one problem's first operand has.
ROUTINES = dict.fromkeys(
    (
        "cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr",
        "qr", "schur", "svd", "triangular_solve", "tridiagonal",
    ),
    2,
) | {"tridiagonal_solve": 1}  # fmt: skip
# The name by which a loop that is already in place is known.
_LOOP = "robabc_matrix_by_matrix"


def matrix_by_matrix(equation: Equation) -> Equation | None:
    """A rule of ``rewriting``: a loop in place of each batched LAPACK call on a CPU, also under ``vmap``."""
    parameters = equation.params
    if equation.primitive.name in ROUTINES:
        return _looping(equation.primitive, tuple(parameters.items()), operand_shapes(equation))
    in_place = "call" in parameters and opened(parameters["call"]).debug_info.func_name == _LOOP
    return equation if in_place else None


@lru_cache(maxsize=1024)
def _looping(primitive: Any, parameters: tuple[Any, ...], shapes: tuple[Any, ...]) -> Equation:
    """One equation with the operands and results of the routine's own."""
    routine = partial(primitive.bind, **dict(parameters))

    def _matrix_by_matrix(*operands: Array) -> Any:
        batch = operands[0].shape[: -ROUTINES[primitive.name]]
        if math.prod(batch) <= 1:
            return routine(*operands)

        def in_turn(*operands: Array) -> Any:
            flat = [each.reshape(math.prod(batch), *each.shape[len(batch) :]) for each in operands]
            results = lax.map(lambda one: routine(*one), flat)
            return jax.tree.map(lambda each: each.reshape(*batch, *each.shape[1:]), results)

        return lax.platform_dependent(*operands, cpu=in_turn, default=routine)

    _matrix_by_matrix.__name__ = _matrix_by_matrix.__qualname__ = _LOOP
    loop = custom_vmap(_matrix_by_matrix)

    @loop.def_vmap
    def _(size: int, batched: list[bool], *operands: Array) -> Any:
        pairs = zip(operands, batched, strict=True)
        results = loop(*(a if has else jnp.broadcast_to(a, (size, *a.shape)) for a, has in pairs))
        return results, jax.tree.map(lambda _: True, results)

    (equation,) = jax.make_jaxpr(loop)(*shapes).eqns
    return equation
