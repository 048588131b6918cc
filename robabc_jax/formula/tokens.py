"""The words of a formula, in R's spelling."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from robabc_jax.base.errors import InputError
from robabc_jax.tables.columns import tidy
from robabc_jax.tables.phrases import PLAIN_NAME

_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    |`(?P<quoted>[^`]+)`
    |(?P<string>"[^"]*"|'[^']*')
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<name>{PLAIN_NAME})
    |(?P<symbol>%in%|\|\||\*\*|[<>=!]=|[-+*/:^~|()\[\],.<>=!&])""",
    re.VERBOSE,
)
_ADVICE = {
    "`": "A backtick is not closed.",
    '"': "A quote is not closed.",
    "'": "A quote is not closed.",
    "$": "Write the column's name alone, without the name of the data frame.",
    "{": "Write arithmetic as I(...).",
}


@dataclass(frozen=True)
class Token:
    kind: str  # "name", "number", "string" or "symbol"
    value: str
    source: str  # as written, with the space before it

    def is_symbol(self, *symbols: str) -> bool:
        return self.kind == "symbol" and self.value in symbols


Tokens = Sequence[Token]


def tokenize(formula: str) -> list[Token]:
    tokens, position, space, depth = [], 0, "", 0
    while position < len(formula):
        match = _TOKEN.match(formula, position)
        if match is None:
            advice = _ADVICE.get(formula[position], "Put a column name that holds it in backticks.")
            raise InputError(
                f"The formula cannot have {formula[position]!r} at character {position + 1}. {advice}"
            )
        kind, position = str(match.lastgroup), match.end()
        if kind == "space":
            space = " "
            continue
        value = {"**": "^"}.get(match[0], tidy(match[kind]))
        token = Token("name" if kind == "quoted" else kind, value, space + match[0])
        tokens.append(token)
        space = ""
        depth += token.is_symbol("(") - token.is_symbol(")")
        if depth < 0:
            break
    if depth:
        raise InputError("The parentheses of the formula do not match.")
    return tokens


def text_of(tokens: Tokens) -> str:
    return "".join(token.source for token in tokens).strip()


def find(tokens: Tokens, *symbols: str) -> list[int]:
    """Where these symbols stand outside all parentheses. The outermost parentheses count as outside."""
    depth, found = 0, []
    for position, token in enumerate(tokens):
        depth -= token.is_symbol(")")
        if depth == 0 and token.is_symbol(*symbols):
            found.append(position)
        depth += token.is_symbol("(")
    return found


def closing(tokens: Tokens, opening: int) -> int:
    return opening + find(tokens[opening:], ")")[0]


def inside(tokens: Tokens, opening: int) -> Tokens | None:
    """What a parenthesis at ``opening`` encloses, provided that it closes at the very end."""
    if (
        len(tokens) > opening
        and tokens[opening].is_symbol("(")
        and closing(tokens, opening) == len(tokens) - 1
    ):
        return tokens[opening + 1 : -1]
    return None
