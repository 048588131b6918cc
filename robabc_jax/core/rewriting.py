"""Replacing single operations in a traced program.

``vmap`` and autodiff make operations out of sight, in users' functions too. So whatever must hold for every
operation of a kind is put in afterwards.
"""

from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

# An equation -> one with the same operands and results, or None to look inside it.
Rule = Callable[[JaxprEqn], JaxprEqn | None]


def rewritten(function: Callable[..., Any], rules: Sequence[Rule]) -> Callable[..., Any]:
    @wraps(function)
    def replaced(*args: Any, **kwargs: Any) -> Any:
        program, shapes = jax.make_jaxpr(partial(function, *args, **kwargs), return_shape=True)()
        return jax.tree.unflatten(jax.tree.structure(shapes), jaxpr_as_fun(_rewrite(program, rules, {}))())

    return replaced


def operand_shapes(equation: JaxprEqn) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars)  # type: ignore[attr-defined]


def as_equation(function: Callable[..., Any], shapes: Sequence[Any]) -> JaxprEqn:
    # JAX notes while it traces whether a program holds operations that it must expand, such as
    # ``searchsorted`` in 0.12. It would miss those that are put in later, so they are expanded here.
    expanded = jax.jit(function).trace(*shapes).lojax.jaxpr
    (equation,) = jax.make_jaxpr(jax.jit(jaxpr_as_fun(expanded)))(*shapes).eqns
    return equation


def _rewrite(node: Any, rules: Sequence[Rule], done: dict[int, Any]) -> Any:
    """Any parameter of an equation. What no rule changes stays the same object, for JAX's caches."""
    if id(node) in done:
        return done[id(node)]
    if isinstance(node, tuple):
        parts = [_rewrite(part, rules, done) for part in node]
        found = node if _same(parts, node) else getattr(node, "_make", tuple)(parts)
    elif isinstance(node, Jaxpr):
        equations = [_rewrite_equation(equation, rules, done) for equation in node.eqns]
        found = node if _same(equations, node.eqns) else node.replace(eqns=equations)
    elif isinstance(node, ClosedJaxpr):
        inner = _rewrite(node.jaxpr, rules, done)
        found = node if inner is node.jaxpr else ClosedJaxpr(inner, node.consts)
    else:
        return node
    done[id(node)] = found
    return found


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewrite_equation(equation: JaxprEqn, rules: Sequence[Rule], done: dict[int, Any]) -> JaxprEqn:
    for rule in rules:
        if (other := rule(equation)) is not None:
            return (
                other
                if other is equation
                else equation.replace(primitive=other.primitive, params=other.params)
            )
    parameters = {name: _rewrite(value, rules, done) for name, value in equation.params.items()}
    return (
        equation
        if _same(parameters.values(), equation.params.values())
        else equation.replace(params=parameters)
    )
