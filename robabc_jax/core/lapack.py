"""Programs that call LAPACK on one matrix at a time, and so cannot deadlock.

Given a batch of matrices, jaxlib's CPU kernels hand shares of it to XLA's thread pool and block until those
are done. Once as many such calls are under way as the pool has threads, from one program or from several,
all wait for ever. A single matrix is factorised on the calling thread.

``vmap`` and autodiff make batches out of sight, in users' functions too. So the loop is put in afterwards,
on the traced program.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial, wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive, jaxpr_as_fun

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


def unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, with a loop in place of each batched LAPACK call on a CPU, also under ``vmap``."""

    @wraps(function)
    def rewritten(*args: Any, **kwargs: Any) -> Any:
        program, shapes = jax.make_jaxpr(partial(function, *args, **kwargs), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(_rewrite(program, {}))())

    return rewritten


def _rewrite(node: Any, done: dict[int, Any]) -> Any:
    """Any parameter of an equation. What holds no LAPACK call stays the same object, for JAX's caches."""
    if id(node) in done:
        return done[id(node)]
    if isinstance(node, tuple):
        parts = [_rewrite(part, done) for part in node]
        found = node if _same(parts, node) else getattr(node, "_make", tuple)(parts)
    elif isinstance(node, Jaxpr):
        equations = [_rewrite_equation(equation, done) for equation in node.eqns]
        found = node if _same(equations, node.eqns) else node.replace(eqns=equations)
    elif isinstance(node, ClosedJaxpr):
        inner = _rewrite(node.jaxpr, done)
        found = node if inner is node.jaxpr else ClosedJaxpr(inner, node.consts)
    else:
        return node
    done[id(node)] = found
    return found


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewrite_equation(equation: JaxprEqn, done: dict[int, Any]) -> JaxprEqn:
    parameters = equation.params
    if equation.primitive.name in ROUTINES:
        shapes = tuple(jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars)  # type: ignore[attr-defined]
        loop = _looping(equation.primitive, tuple(parameters.items()), shapes)
        return equation.replace(primitive=loop.primitive, params=loop.params)
    if "call" in parameters and parameters["call"].jaxpr.debug_info.func_name == _LOOP:
        return equation
    rewritten = {name: _rewrite(value, done) for name, value in parameters.items()}
    return equation if _same(rewritten.values(), parameters.values()) else equation.replace(params=rewritten)


@lru_cache(maxsize=1024)
def _looping(primitive: Primitive, parameters: tuple[Any, ...], shapes: tuple[Any, ...]) -> JaxprEqn:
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
