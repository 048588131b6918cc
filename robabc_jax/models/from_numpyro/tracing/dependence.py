"""Which inputs each output of a function is computed from, read from its trace without running it."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from robabc_jax.jit.jaxprs import nested, opened


def dependence(function: Callable[..., Any], inputs: Sequence[Any]) -> tuple[Any, bool]:
    """The function's result, with a set of input indices in place of each array; and whether a part of it,
    such as an ODE solver, has no forward-mode derivative.

    Every result of a loop is taken to use all that enters it.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    found = _follow(traced, [frozenset({index}) for index in range(len(inputs))])
    primitives = (equation.primitive.name for program in nested(traced) for equation in program.eqns)
    reverse_only = any("custom_vjp" in name for name in primitives)
    return jax.tree.unflatten(jax.tree.structure(shapes), found), reverse_only


def _follow(traced: Any, sources: list[frozenset[int]]) -> list[frozenset[int]]:
    jaxpr = opened(traced)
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
