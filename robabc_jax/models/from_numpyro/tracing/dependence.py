"""Which inputs each output of a function is computed from, read from its trace without running it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax


class Dependence(NamedTuple):
    uses: Any  # the function's result, with a set of input indices in place of each array
    reverse_only: bool  # a part of it, such as an ODE solver, has no forward-mode derivative


def dependence(function: Callable[..., Any], inputs: Sequence[Any]) -> Dependence:
    """Every result of a loop is taken to use all that enters it."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    found = _follow(traced, [frozenset({index}) for index in range(len(inputs))])
    return Dependence(jax.tree.unflatten(jax.tree.structure(shapes), found), _reverse_only(traced))


def _reverse_only(traced: Any) -> bool:
    for equation in getattr(traced, "jaxpr", traced).eqns:
        inner = [each for value in equation.params.values() for each in jax.tree.leaves(value)]
        if "custom_vjp" in equation.primitive.name or any(
            _reverse_only(each) for each in inner if hasattr(each, "eqns")
        ):
            return True
    return False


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
