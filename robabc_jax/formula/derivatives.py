"""The exact derivative of a variable in one column. It is NaN at a corner and infinite at a step."""

import ast
import inspect
from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np

from robabc_jax.formula import bases, functions
from robabc_jax.formula.expressions import Evaluator, Expression
from robabc_jax.formula.functions import numbers

_UNARY: dict[str, Callable[[np.ndarray], Any]] = {
    **dict.fromkeys(("exp", "expm1"), np.exp),
    **dict.fromkeys(("floor", "ceil"), lambda x: _step(x % 1 == 0)),
    "log2": lambda x: 1 / (x * np.log(2)),
    "log10": lambda x: 1 / (x * np.log(10)),
    "log1p": lambda x: 1 / (1 + x),
    "sqrt": lambda x: 0.5 / np.sqrt(x),
    "abs": lambda x: x / np.abs(x),
    "sign": lambda x: _step(x == 0),
    "sin": np.cos,
    "cos": lambda x: -np.sin(x),
    "tan": lambda x: np.cos(x) ** -2,
    "tanh": lambda x: np.cosh(x) ** -2,
    "arcsin": lambda x: 1 / np.sqrt(1 - x**2),
    "arctan": lambda x: 1 / (1 + x**2),
    "arcsinh": lambda x: 1 / np.hypot(1, x),
}
_BASES = {"poly": bases.polynomial_slopes, "bs": bases.b_spline_slopes, "ns": bases.natural_spline_slopes}


def _step(there: Any) -> np.ndarray:
    return np.where(there, np.inf, 0.0)


def _times(factor: Any, slope: Any) -> np.ndarray:
    """What does not move adds nothing. A factor of 0 smooths a corner, and makes a corner of a step."""
    return np.where((slope == 0) | ((factor == 0) & np.isnan(slope)), 0.0, factor * slope)


class Derivative:
    """In one ``column``, at the rows of an evaluator."""

    def __init__(self, evaluate: Evaluator, states: Mapping[str, functions.State], column: str) -> None:
        self._evaluate, self._states, self._column = evaluate, states, column

    def __call__(self, variable: Expression) -> np.ndarray:
        """One number, one for each row, or ``(k, rows)`` for a basis."""
        with np.errstate(all="ignore"):
            return np.asarray(self._slope(variable.tree), float)

    def _moves(self, node: ast.expr) -> bool:
        return self._column in Expression("", "", node).columns

    def _value(self, node: ast.expr) -> np.ndarray:
        return numbers(self._evaluate.value(node))

    def _slope(self, node: ast.expr) -> Any:
        if not self._moves(node):
            return 0.0
        match node:
            case ast.Name():
                return 1.0
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as op, operand=operand):
                return self._slope(operand) * (-1 if isinstance(op, ast.USub) else 1)
            case ast.UnaryOp(operand=operand):
                return self._truth(operand)
            case ast.BoolOp(values=operands):
                return reduce(np.add, map(self._truth, operands))
            case ast.Compare(left=left, comparators=[right]):
                same = functions.equal(self._evaluate.value(left), self._evaluate.value(right))
                return _times(_step(same), self._slope(left) - self._slope(right))
            case ast.BinOp(left=left, op=op, right=right):
                return self._binary(type(op), left, right)
        assert isinstance(node, ast.Call)
        return self._call(node)

    def _truth(self, node: ast.expr) -> Any:
        """Of whether a number is other than 0."""
        slope = self._slope(node)
        return _step(~np.isfinite(slope) | ((self._value(node) == 0) & (slope != 0)))

    def _binary(self, operator: type[ast.operator], left: ast.expr, right: ast.expr) -> Any:
        u, v = self._value(left), self._value(right)
        in_left, in_right = {
            ast.Add: (1, 1),
            ast.Sub: (1, -1),
            ast.Mult: (v, u),
            ast.Div: (1 / v, -u / v / v),
            ast.Pow: (_times(u ** (v - 1), v), _times(np.log(u), u**v)),
        }[operator]
        return _times(in_left, self._slope(left)) + _times(in_right, self._slope(right))

    def _call(self, node: ast.Call) -> Any:
        name, state = functions.plain_name(ast.unparse(node.func)), self._states.get(ast.dump(node), {})
        signature = inspect.signature(functions.lookup(name))
        named = {str(each.arg): each.value for each in node.keywords if each.arg in signature.parameters}
        given = signature.bind_partial(*node.args, **named).arguments
        first, *others = given.values()
        inner = self._slope(first)
        if name in ("I", "as.numeric", "as.Date", "center"):
            return inner
        if name in ("factor", "relevel", "dummy"):
            return _times(np.inf, inner)
        if name == "ifelse":
            chosen = np.where(self._value(first) != 0, *map(self._slope, others))
            return chosen + self._truth(first)
        x = self._value(first)
        if name in ("pmin", "pmax"):
            gap, other = (x - self._value(others[0])) * (1 if name == "pmax" else -1), self._slope(others[0])
            return np.where((gap == 0) & (inner != other), np.nan, np.where(gap > 0, inner, other))
        if name == "log":
            base, moved = (self._value(others[0]), self._slope(others[0])) if others else (np.e, 0)
            return (_times(1 / x, inner) - _times(self._value(node) / base, moved)) / np.log(base)
        if name == "round":
            return _times(_step(x * 10.0 ** (self._value(others[0]) if others else 0) % 1 == 0.5), inner)
        if name == "scale":
            return inner / state["scale"]
        if name not in _BASES:
            return _times(_UNARY[name](x), inner)
        degree = int(self._value(given["degree"])) if "degree" in given else 1 if name == "poly" else 3
        return _times(_BASES[name](x, degree, state).T, inner)
