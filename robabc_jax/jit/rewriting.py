"""Replacing single operations in a traced program.

``vmap`` and autodiff make operations out of sight, in users' functions too. So whatever must hold for every
operation of a kind is put in afterwards.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial, wraps
from typing import Any

import jax

from robabc_jax.jit.internals import internal
from robabc_jax.jit.jaxprs import expanded, is_literal, is_program, opened

Equation = Any
# An equation -> one with the same operands and results, or None to look inside it.
Rule = Callable[[Equation], Equation | None]

# Set once a program has had to stay as it was, because this JAX builds its traces in another way.
failed = threading.Event()


def rewritten(function: Callable[..., Any], rules: Sequence[Rule]) -> Callable[..., Any]:
    @wraps(function)
    def replaced(*args: Any, **kwargs: Any) -> Any:
        program, shapes = jax.make_jaxpr(partial(function, *args, **kwargs), return_shape=True)()
        try:
            return jax.tree.unflatten(jax.tree.structure(shapes), _evaluate(_rewrite(program, rules, {})))
        except Exception:
            results = function(*args, **kwargs)
            failed.set()
            return results

    return replaced


def _evaluate(program: Any, *arguments: Any) -> list[Any]:
    if (evaluate := internal("jax.core", "eval_jaxpr")) is not None:
        return evaluate(opened(program), program.consts, *arguments)
    # That is enough for the single call of which a jitted function consists.
    inner = opened(program)
    values = dict(zip((*inner.constvars, *inner.invars), (*program.consts, *arguments), strict=True))

    def read(atoms: Any) -> list[Any]:
        return [each.val if is_literal(each) else values[each] for each in atoms]

    for each in inner.eqns:
        found = each.primitive.bind(*read(each.invars), **each.params)
        values.update(zip(each.outvars, found if each.primitive.multiple_results else [found], strict=True))
    return read(inner.outvars)


def operand_shapes(equation: Equation) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars)


def as_equation(function: Callable[..., Any], shapes: Sequence[Any]) -> Equation:
    # JAX notes while it traces whether a program holds operations that it must expand, such as
    # ``searchsorted`` in 0.12. It would miss those that are put in later, so they are expanded here.
    program = expanded(jax.jit(function).trace(*shapes))
    (equation,) = jax.make_jaxpr(jax.jit(partial(_evaluate, program)))(*shapes).eqns
    return equation


def _rewrite(node: Any, rules: Sequence[Rule], done: dict[int, Any]) -> Any:
    """Any parameter of an equation. What no rule changes stays the same object, for JAX's caches."""
    if id(node) in done:
        return done[id(node)]
    if isinstance(node, tuple):
        parts = [_rewrite(part, rules, done) for part in node]
        found = node if _same(parts, node) else getattr(node, "_make", tuple)(parts)
    elif not is_program(node):
        return node
    elif opened(node) is node:
        equations = [_rewrite_equation(equation, rules, done) for equation in node.eqns]
        found = node if _same(equations, node.eqns) else node.replace(eqns=equations)
    else:
        inner = _rewrite(node.jaxpr, rules, done)
        found = node if inner is node.jaxpr else node.replace(jaxpr=inner)
    done[id(node)] = found
    return found


def _same(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))


def _rewrite_equation(equation: Equation, rules: Sequence[Rule], done: dict[int, Any]) -> Equation:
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
