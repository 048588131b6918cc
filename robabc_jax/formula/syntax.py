"""lme4's formula notation, taken apart into the response, fixed terms, offsets and random terms."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from robabc_jax.base.errors import InputError
from robabc_jax.formula.expressions import Expression, parse_expression
from robabc_jax.formula.terms import Summand, Term, expand, summands, variables_of
from robabc_jax.formula.tokens import Token, Tokens, find, inside, text_of, tokenize
from robabc_jax.tables.columns import tidy
from robabc_jax.tables.phrases import spelled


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

    @property
    def variables(self) -> Term:
        """Those of the fixed terms."""
        return variables_of(self.fixed)

    def predictors(self) -> Term:
        return variables_of([*self.fixed, *(term for random in self.random for term in random.terms)])

    def groups(self) -> Term:
        return variables_of(random.group for random in self.random)


def parse_formula(formula: str, columns: Sequence[str], split_by: str | None = None) -> Syntax:
    """A ``.`` on the right stands for the ``columns``, but for the response and the constant ``split_by``."""
    tokens = [_with_pi(token, columns) for token in tokenize(tidy(formula))]
    tildes = find(tokens, "~")
    if len(tildes) != 1 or tildes[0] in (0, len(tokens) - 1):
        raise InputError(
            f'A formula has the form "response ~ terms", such as "y ~ x + (1 | g)", not {formula!r}.'
        )
    response, right = parse_expression(tokens[: tildes[0]]), tokens[tildes[0] + 1 :]
    fixed, offsets, random = [], [], []
    named: list[Expression] = []
    # lme4 needs no parentheses in y ~ 1 | g. With other effects, nlme would mean something else.
    if len(right) > 1 and right[0].value == "1" and right[1].is_symbol("|"):
        right = tokenize(f"({text_of(right)})")
    for subtracted, piece in _pieces(right):
        bare = piece[1:] if piece and piece[0].is_symbol("+") else piece
        inner = inside(bare, 0)
        is_random = inner is not None and bool(find(inner, "|", "||"))
        offset = inside(bare, 1) if bare and bare[0].value == "offset" else None
        if (is_random or offset is not None) and subtracted:
            raise InputError(f"{text_of(piece)} cannot be subtracted. Leave it out.")
        if inner is not None and is_random:
            parts, variables = _random_terms(inner)
            random += parts
            named += variables
        elif offset is not None:
            offsets.append(parse_expression(offset))
        else:
            fixed.append((subtracted, piece))
    dot = None
    if any(token.is_symbol(".") for _, piece in fixed for token in piece):
        others = [name for name in columns if name not in (*response.columns, split_by)]
        if random or offsets:
            raise InputError(
                "Beside random terms or offsets, write out the columns instead of '.': "
                f"{' + '.join(map(spelled, others)) or '1'}."
            )
        dot = tuple(parse_expression([Token("name", name, f"`{name}`")]) for name in others)
    terms, variables = expand(fixed, text_of(right), dot)
    if not terms:
        raise InputError("The formula has no fixed effects. Keep the intercept, or add a term.")
    if any(response in term for term in terms):
        raise InputError(f"The response {response.name!r} is also on the right of the formula.")
    mentioned = [name for variable in (response, *named, *variables, *offsets) for name in variable.columns]
    return Syntax(response, terms, tuple(offsets), tuple(random), tuple(dict.fromkeys(mentioned)))


def _with_pi(token: Token, columns: Sequence[str]) -> Token:
    is_pi = token.kind == "name" and token.value in ("pi", "np.pi") and token.value not in columns
    return Token("number", repr(math.pi), token.source) if is_pi else token


def _pieces(tokens: Tokens) -> list[Summand]:
    """The summands, with a sum in parentheses opened if it holds a random term, as lme4 prints ``||``."""
    pieces = []
    for subtracted, piece in summands(tokens):
        inner = inside(piece, 0)
        parts = summands(inner) if inner and not subtracted and not find(inner, "|", "||") else []
        holds_random = any(find(inside(part, 0) or [], "|", "||") for _, part in parts)
        opens = holds_random and not any(minus for minus, _ in parts)
        pieces += parts if opens else [(subtracted, piece)]
    return pieces


def _random_terms(tokens: Tokens) -> tuple[list[RandomSyntax], Term]:
    """One term for each grouping of ``effects | a/b``, and every variable that is named."""
    text = f"({text_of(tokens)})"
    bar, *others = find(tokens, "|", "||")
    effects, grouping = tokens[:bar], tokens[bar + 1 :]
    if others or not effects or not grouping:
        raise InputError(f"A random term has the form (1 | group) or (x | group), not {text}.")
    if find(grouping, "+", "-", "*", "^") or any(grouping[end].kind == "number" for end in (0, -1)):
        raise InputError(
            f"The grouping in {text} must be a column, a:b or a/b. Write crossed groups as (1 | a) + (1 | b)."
        )
    terms, variables = expand(summands(effects), text_of(effects))
    groups, labels = expand(summands(grouping), text_of(grouping))
    if not terms or not any(groups):
        raise InputError(f"The random term {text} has no {'grouping' if terms else 'effects'}.")
    correlated = tokens[bar].value == "|"
    return [RandomSyntax(text, terms, group, correlated) for group in groups if group], variables + labels
