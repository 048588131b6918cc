"""Which inputs each output of a function is computed from, read from its trace without running it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax


def dependence(function: Callable[..., Any], inputs: Sequence[Any]) -> Any:
    """The result of ``function(*inputs)`` with a set of input indices in place of each array."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    found = _follow(traced, [frozenset({index}) for index in range(len(inputs))])
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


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
