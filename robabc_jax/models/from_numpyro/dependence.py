"""Which inputs each output of a function is computed from, read from its trace without running it."""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np


def dependence(function: Callable[..., Any], inputs: Sequence[Any]) -> tuple[Any, int]:
    """The result of ``function(*inputs)`` with a set of input indices in place of each array.

    After it comes a hash of the arrays that the function used and that are not among its inputs.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    found = _follow(traced, [frozenset({index}) for index in range(len(inputs))])
    numeric = (each for each in traced.consts if not jax.dtypes.issubdtype(each.dtype, jax.dtypes.prng_key))
    stamp = zlib.crc32(b"".join(np.asarray(each).tobytes() for each in numeric))
    return jax.tree.unflatten(jax.tree.structure(shapes), found), stamp


def _follow(traced: Any, sources: list[frozenset[int]]) -> list[frozenset[int]]:
    jaxpr = getattr(traced, "jaxpr", traced)
    known = dict(zip(map(id, jaxpr.invars), sources, strict=True))

    def read(variables: Sequence[Any]) -> list[frozenset[int]]:
        return [known.get(id(variable), frozenset()) for variable in variables]

    for equation in jaxpr.eqns:
        used = read(equation.invars)
        if equation.primitive.name in ("jit", "pjit"):
            made = _follow(equation.params["jaxpr"], used)
        else:
            made = [frozenset().union(*used)] * len(equation.outvars)
        known.update(zip(map(id, equation.outvars), made, strict=True))
    return read(jaxpr.outvars)
