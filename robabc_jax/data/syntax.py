"""lme4's formula notation, taken apart. formulaic expands ``*``, ``/``, ``^`` and ``-`` into terms."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from formulaic import Formula
from formulaic.errors import FormulaicError

from robabc_jax.core.errors import InputError
from robabc_jax.data.columns import tidy
from robabc_jax.data.expressions import Expression, parse_expression
from robabc_jax.data.tokens import Token, Tokens, closing, find, text_of, tokenize
from robabc_jax.data.wording import spelled

Term = tuple[Expression, ...]  # the variables of an interaction; the intercept has none


@dataclass(frozen=True)
class RandomSyntax:
    text: str
    terms: tuple[Term, ...]
    group: Term
    correlated: bool


@dataclass(frozen=True)
class Syntax:
    response: Expression
    fixed: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    random: tuple[RandomSyntax, ...]
    mentioned: tuple[str, ...]  # every column named, even in a term that is subtracted

    def predictors(self) -> list[Expression]:
        terms = (*self.fixed, *(term for random in self.random for term in random.terms))
        return list(dict.fromkeys(variable for term in terms for variable in term))

    def groups(self) -> list[Expression]:
        return list(dict.fromkeys(variable for random in self.random for variable in random.group))


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term) or "Intercept"


def parse_formula(formula: str, columns: Sequence[str], split_by: str | None = None) -> Syntax:
    """A ``.`` on the right stands for the ``columns``, but for the response and the constant ``split_by``."""
    tokens = [_with_pi(token, columns) for token in tokenize(tidy(formula))]
    tildes = find(tokens, "~")
    if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
        raise InputError(
            f'A formula has the form "response ~ terms", such as "y ~ x + (1 | g)", not {formula!r}.'
        )
    response, right = parse_expression(tokens[: tildes[0]]), tokens[tildes[0] + 1 :]
    expander = _Expander()
    fixed: list[Token] = []
    offsets, random = [], []
    for sign, piece in _summands(right):
        inner = _inside(piece, 0)
        is_random = inner is not None and bool(find(inner, "|", "||"))
        offset = _inside(piece, 1) if piece and piece[0].value == "offset" else None
        if (is_random or offset is not None) and sign and sign[0].value == "-":
            raise InputError(f"{text_of(piece)} cannot be subtracted. Leave it out.")
        if inner is not None and is_random:
            random += expander.random_terms(inner)
        elif offset is not None:
            offsets.append(parse_expression(offset))
        else:
            fixed += [*sign, *piece]
    if any(token.is_symbol(".") for token in fixed):
        taken = (*response.columns, split_by)
        others = " + ".join(spelled(name) for name in columns if name not in taken) or "1"
        if random or offsets:
            raise InputError(
                f"Beside random terms or offsets, write out the columns instead of '.': {others}."
            )
        fixed = [new for old in fixed for new in (tokenize(f"({others})") if old.is_symbol(".") else [old])]
    terms = expander.terms(fixed)
    if not terms:
        raise InputError("The formula has no fixed effects. Keep the intercept, or add a term.")
    if any(response in term for term in terms):
        raise InputError(f"The response {response.name!r} is also on the right of the formula.")
    mentioned = [name for variable in (response, *expander.variables, *offsets) for name in variable.columns]
    return Syntax(response, terms, tuple(offsets), tuple(random), tuple(dict.fromkeys(mentioned)))


def _with_pi(token: Token, columns: Sequence[str]) -> Token:
    is_pi = token.kind == "name" and token.value in ("pi", "np.pi") and token.value not in columns
    return Token("number", repr(math.pi), token.source) if is_pi else token


def _summands(tokens: Tokens) -> Iterator[tuple[Tokens, Tokens]]:
    """Each summand with the sign before it, if there is one."""
    for start, end in pairwise(sorted({0, *find(tokens, "+", "-"), len(tokens)})):
        signed = tokens[start].is_symbol("+", "-")
        yield tokens[start : start + signed], tokens[start + signed : end]


def _inside(tokens: Tokens, opening: int) -> Tokens | None:
    """What a parenthesis at ``opening`` encloses, provided that it closes at the very end."""
    if (
        len(tokens) > opening
        and tokens[opening].is_symbol("(")
        and closing(tokens, opening) == len(tokens) - 1
    ):
        return tokens[opening + 1 : -1]
    return None


class _Expander:
    """Hands formulaic a placeholder for each variable, so that it never sees a name or evaluates code."""

    def __init__(self) -> None:
        self.variables: list[Expression] = []

    def random_terms(self, tokens: Tokens) -> list[RandomSyntax]:
        text = f"({text_of(tokens)})"
        bar, *others = find(tokens, "|", "||")
        effects, grouping = tokens[:bar], tokens[bar + 1 :]
        if others or not effects or not grouping:
            raise InputError(f"A random term has the form (1 | group) or (x | group), not {text}.")
        if find(grouping, "+", "-", "*", "^") or any(grouping[end].kind == "number" for end in (0, -1)):
            raise InputError(
                f"The grouping in {text} must be a column, a:b or a/b. "
                "Write crossed groups as (1 | a) + (1 | b)."
            )
        terms = self.terms(effects)
        if not terms:
            raise InputError(f"The random term {text} has no effects.")
        groups = [group for group in self.terms(grouping) if group]
        return [RandomSyntax(text, terms, group, tokens[bar].value == "|") for group in groups]

    def terms(self, tokens: Tokens) -> tuple[Term, ...]:
        words = " ".join(self._words(tokens)) or "1"
        try:
            expanded = Formula.from_spec(f"y ~ {words}").rhs
        except (FormulaicError, ValueError, TypeError, StopIteration):
            raise InputError(
                f"Cannot read the terms {text_of(tokens)!r}: an operator is out of place."
            ) from None
        return tuple(
            tuple(self.variables[int(factor.expr[1:])] for factor in term.factors if factor.expr != "1")
            for term in expanded
        )

    def _words(self, tokens: Tokens) -> Iterator[str]:
        position, after_operand = 0, False
        while position < len(tokens):
            token, end = tokens[position], position + 1
            if after_operand and (token.kind != "symbol" or token.is_symbol("(")):
                raise InputError(
                    f"An operator such as + is missing before {token.value!r} in {text_of(tokens)!r}. "
                    "A column name with spaces goes in backticks."
                )
            if token.kind == "name":
                if end < len(tokens) and tokens[end].is_symbol("("):
                    end = closing(tokens, end) + 1
                yield self._placeholder(tokens[position:end], tokens[end : end + 2])
            else:
                _check_operator(token, tokens[position - 1] if position else None, tokens)
                yield token.value
            position, after_operand = end, token.kind != "symbol" or token.is_symbol(")")

    def _placeholder(self, tokens: Tokens, following: Tokens) -> str:
        if len(tokens) > 1 and tokens[0].value == "offset":
            raise InputError(f"{text_of(tokens)} must stand alone among the fixed terms, added with +.")
        if following and following[0].is_symbol("^"):
            # R would silently read x^2 as x.
            raise InputError(
                f"For a power, write I({text_of([*tokens, *following])}); a bare ^ crosses terms."
            )
        variable = parse_expression(tokens)
        if variable not in self.variables:
            self.variables.append(variable)
        return f"v{self.variables.index(variable)}"


def _check_operator(token: Token, previous: Token | None, tokens: Tokens) -> None:
    if token.is_symbol("|", "||"):
        raise InputError(
            "A random term goes in its own parentheses and is added with +, as in y ~ x + (1 | g)."
        )
    if token.kind == "string":
        raise InputError(f"Put a column name in backticks, not quotes: `{token.value[1:-1]}`.")
    if token.kind == "number":
        exponent = previous is not None and previous.is_symbol("^") and token.value.isdigit()
        allowed = exponent or token.value in ("0", "1")
    else:
        allowed = token.is_symbol("+", "-", "*", "/", ":", "^", "%in%", "(", ")")
    if not allowed:
        raise InputError(
            f"{token.value!r} has no meaning among the terms {text_of(tokens)!r}. "
            "Write arithmetic and comparisons inside I(...), and unusual column names in backticks."
        )
