"""Variables such as ``log(x + 1)``. They are parsed and interpreted from a fixed list; no code is run."""

import ast
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula import functions
from robabc_jax.formula.functions import numbers
from robabc_jax.formula.tokens import Tokens, text_of
from robabc_jax.tables.columns import Column
from robabc_jax.tables.phrases import spelled

_CONSTANTS = {"TRUE": True, "FALSE": False, "True": True, "False": False}
# Python's words have the low precedence that R gives these symbols.
_SYMBOLS = {"^": "**", "&": "and", "|": "or", "!": "not"}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_NODES = (
    ast.BinOp,
    ast.UnaryOp,
    ast.BoolOp,
    ast.Compare,
    ast.Call,
    ast.keyword,
    ast.Name,
    ast.Constant,
    ast.List,
)


@dataclass(frozen=True)
class Expression:
    """Two expressions are equal if they differ only in spacing."""

    key: str
    name: str = field(compare=False)
    tree: ast.expr = field(compare=False)

    @property
    def columns(self) -> tuple[str, ...]:
        called = {node.func for node in ast.walk(self.tree) if isinstance(node, ast.Call)}
        names = (node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in called)
        return tuple(dict.fromkeys(names))

    @property
    def written(self) -> str:
        """As a formula has it."""
        return spelled(self.name) if isinstance(self.tree, ast.Name) else self.name

    @property
    def calls(self) -> list[str]:
        """The keys of its functions' states."""
        return [ast.dump(node) for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    def part(self, tree: ast.expr) -> "Expression":
        return Expression(ast.dump(tree), ast.unparse(tree), tree)


def columns_of(variables: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for variable in variables for name in variable.columns))


def parse_expression(tokens: Tokens) -> Expression:
    text = tokens[0].value if len(tokens) == 1 and tokens[0].kind == "name" else text_of(tokens)
    try:
        tree = ast.parse(" ".join(_python_word(tokens, i) for i in range(len(tokens))), mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise InputError(
            f"Cannot read {text!r} in the formula. A column name with spaces goes in backticks."
        ) from None
    for node in ast.walk(tree):
        known = isinstance(node, (*_NODES, ast.Load, ast.Eq, ast.NotEq)) or type(node) in _OPERATORS
        chained = isinstance(node, ast.Compare) and len(node.ops) > 1
        if not known or chained or (isinstance(node, ast.Call) and not isinstance(node.func, ast.Name)):
            raise InputError(f"{text!r} is more than a formula can compute. Make it a column of the data.")
        if isinstance(node, ast.Name):
            node.id = tokens[int(node.id[1:])].value
        elif isinstance(node, ast.keyword) and node.arg:
            node.arg = tokens[int(node.arg[1:])].value
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            functions.lookup(ast.unparse(node.func))
    return Expression(ast.dump(tree), text, tree)


def _python_word(tokens: Tokens, position: int) -> str:
    token = tokens[position]
    if token.kind == "name":
        written = token.source.strip()
        is_value = position and tokens[position - 1].is_symbol("=") and written in ("T", "F")
        if written in _CONSTANTS or is_value:
            return str(written[0] == "T")
        # A placeholder lets a column be called class, Air.Flow or anything in backticks.
        return f"n{position}"
    if token.kind == "string":
        return repr(token.value[1:-1])
    return _SYMBOLS.get(token.value, token.value)


class Evaluator:
    """Computes expressions on the columns of one table.

    ``states`` holds what ``scale``, ``poly`` and the splines learn from the fit, for use on new rows.
    """

    def __init__(self, column: Callable[[str], Column], states: dict[str, dict[str, Any]]) -> None:
        self._column, self._states = column, states
        # A call learns from its first use, so a second on the same rows would take them for new ones.
        self._calls: dict[str, Any] = {}

    def __call__(self, expression: Expression) -> Any:
        try:
            with np.errstate(all="ignore"):  # the caller reports values that are not finite, by row
                return self.value(expression.tree)
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, ArithmeticError) as error:
            raise InputError(f"Cannot compute {expression.name}: {error}") from error

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name):
                return self._column(name)
            case ast.Constant(value=value):
                return value
            case ast.List(elts=items):
                return [self.value(item) for item in items]
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](self._numbers(left), self._numbers(right))
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](self._numbers(operand))
            case ast.BoolOp(op=op, values=operands):
                return reduce(_OPERATORS[type(op)], map(self._defined, operands))
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq() as op], comparators=[right]):
                same = functions.equal(self.value(left), self.value(right))
                return same if isinstance(op, ast.Eq) else ~same
            case ast.Compare(left=left, ops=[op], comparators=[right]):
                return _OPERATORS[type(op)](self._defined(left), self._defined(right))
        assert isinstance(node, ast.Call)
        if (key := ast.dump(node)) not in self._calls:
            self._calls[key] = self._call(node, self._states.setdefault(key, {}))
        return self._calls[key]

    def _call(self, node: ast.Call, state: functions.State) -> Any:
        arguments = [self.value(argument) for argument in node.args]
        keywords = {str(keyword.arg): self.value(keyword.value) for keyword in node.keywords}
        return functions.call(ast.unparse(node.func), arguments, keywords, state)

    def _numbers(self, node: ast.expr) -> np.ndarray:
        return numbers(self.value(node))

    def _defined(self, node: ast.expr) -> np.ndarray:
        return functions.defined(self.value(node))
