"""R's algebra of terms: what ``+ - * / : ^ %in%``, 0 and 1 expand to."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, pairwise

from robabc_jax.base.errors import InputError
from robabc_jax.formula import size_limits
from robabc_jax.formula.expressions import Expression, parse_expression
from robabc_jax.formula.tokens import Token, Tokens, closing, find, inside, text_of

Term = tuple[Expression, ...]  # the variables of an interaction; the intercept has none
Summand = tuple[bool, Tokens]  # True if it is subtracted

# From the loosest to the tightest. Sums are looser still; a sign, then a power, are tighter.
_PRODUCTS = (("*", "/"), ("%in%",), (":",))


def term_name(term: Term) -> str:
    return ":".join(variable.name for variable in term) or "Intercept"


def variables_of(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(chain(*terms)))


def summands(tokens: Tokens) -> list[Summand]:
    cuts = [cut for cut in find(tokens, "+", "-") if cut and _ends_operand(tokens[cut - 1])]
    return [
        (start >= 0 and tokens[start].is_symbol("-"), tokens[start + 1 : end])
        for start, end in pairwise([-1, *cuts, len(tokens)])
    ]


def expand(parts: Sequence[Summand], text: str, dot: Term | None = None) -> tuple[tuple[Term, ...], Term]:
    """The terms of a sum, lowest order first, and every variable that it names.

    Args:
        text: the sum as written, for messages.
        dot: the variables that ``.`` stands for, where it is allowed.
    """
    expander = _Expander(text, dot)
    try:
        terms = expander.sum(parts, negated=False)
    except RecursionError:
        raise InputError("The formula has too many parentheses or signs inside each other.") from None
    intercept: list[Term] = [()] if expander.intercept else []
    return (*intercept, *sorted(terms, key=len)), tuple(expander.variables)


class _Expander:
    """As in R, 0 and 1 are not terms: wherever they stand they switch the intercept, and the last one wins.

    ``negated`` is true under an odd number of minus signs, where each does the opposite.
    """

    def __init__(self, text: str, dot: Term | None) -> None:
        self.text, self.dot = text, dot
        self.intercept = True
        self.variables: dict[Expression, Expression] = {}  # each in its first spelling

    def sum(self, parts: Sequence[Summand], negated: bool) -> list[Term]:
        terms: dict[frozenset[Expression], Term] = {}
        for subtracted, tokens in parts:
            for term in self._product(tokens, negated != subtracted):
                if subtracted:
                    terms.pop(frozenset(term), None)
                else:
                    terms.setdefault(frozenset(term), term)
        return list(terms.values())

    def _product(self, tokens: Tokens, negated: bool, level: int = 0) -> list[Term]:
        if level == len(_PRODUCTS):
            return self._signed(tokens, negated)
        cuts = [*find(tokens, *_PRODUCTS[level]), len(tokens)]
        terms = self._product(tokens[: cuts[0]], negated, level + 1)
        for cut, end in pairwise(cuts):
            operator, right = tokens[cut].value, self._product(tokens[cut + 1 : end], negated, level + 1)
            if (right and not terms) or (terms and not right and operator == ":"):
                raise InputError(
                    f"One side of {operator} in {text_of(tokens[:end])!r} has no variable, so R would "
                    "silently drop the other side too. Add 0, 1 or a subtracted term on its own, with + or -."
                )
            terms = _distinct(self._combined(terms, operator, right))
        return terms

    def _combined(self, left: list[Term], operator: str, right: list[Term]) -> Iterable[Term]:
        if operator == ":":
            return _crossed(left, right)
        if operator == "*":
            return chain(left, right, _crossed(left, right))
        if operator == "/":
            return chain(left, _crossed([tuple(chain(*left))], right))
        nested = _crossed(left, [tuple(chain(*right))])
        return (tuple(variable for variable in self.variables if variable in term) for term in nested)

    def _signed(self, tokens: Tokens, negated: bool) -> list[Term]:
        if tokens and tokens[0].is_symbol("+", "-"):
            return self.sum([(tokens[0].is_symbol("-"), tokens[1:])], negated)
        if not (powers := find(tokens, "^")):
            return self._operand(tokens, negated)
        base, exponent = tokens[: powers[0]], tokens[powers[0] + 1 :]
        terms = crossed = self._operand(base, negated)
        if base[0].kind == "name":
            # R would silently read x^2 as x.
            raise InputError(f"For a power, write I({text_of(tokens)}); a bare ^ crosses terms.")
        power = float(exponent[0].value) if len(exponent) == 1 and exponent[0].kind == "number" else 0.0
        if power < 1 or not power.is_integer():
            raise InputError(f"The power in {text_of(tokens)!r} must be a whole number of at least 1.")
        for _ in range(1, min(int(power), len(terms))):
            crossed = _distinct(_crossed(terms, crossed))
        return crossed

    def _operand(self, tokens: Tokens, negated: bool) -> list[Term]:
        if (inner := inside(tokens, 0)) is not None:
            return self.sum(summands(inner), negated)
        if len(tokens) == 1 and tokens[0].is_symbol(".") and self.dot is not None:
            return [self._term(variable) for variable in self.dot]
        if len(tokens) == 1 and tokens[0].kind == "number" and float(tokens[0].value) in (0, 1):
            self.intercept = bool(float(tokens[0].value)) != negated
            return []
        if not tokens or tokens[0].kind != "name" or _operand_end(tokens) < len(tokens):
            raise InputError(self._fault(tokens))
        if len(tokens) > 1 and tokens[0].value == "offset":
            raise InputError(f"{text_of(tokens)} must stand alone among the fixed terms, added with +.")
        return [self._term(parse_expression(tokens))]

    def _term(self, variable: Expression) -> Term:
        return (self.variables.setdefault(variable, variable),)

    def _fault(self, tokens: Tokens) -> str:
        """Why these tokens, which hold no operator of the algebra, are not one variable."""
        if not tokens:
            return f"Cannot read the terms {self.text!r}: an operator is out of place."
        if find(tokens, "|", "||"):
            return "A random term goes in its own parentheses and is added with +, as in y ~ x + (1 | g)."
        token = tokens[0]
        if token.kind == "string":
            return f"Put a column name in backticks, not quotes: `{token.value[1:-1]}`."
        if (token.kind != "symbol" or token.is_symbol("(")) and (end := _operand_end(tokens)) < len(tokens):
            token = tokens[end]
            if token.kind != "symbol" or token.is_symbol("("):
                return (
                    f"An operator such as + is missing before {token.value!r} in {self.text!r}. "
                    "A column name with spaces goes in backticks."
                )
        return (
            f"{token.value!r} has no meaning among the terms {self.text!r}. "
            "Write arithmetic and comparisons inside I(...), and unusual column names in backticks."
        )


def _ends_operand(token: Token) -> bool:
    return token.kind != "symbol" or token.is_symbol(")", ".")


def _operand_end(tokens: Tokens) -> int:
    """Where the first name, number, call or pair of parentheses ends."""
    opening = int(tokens[0].kind == "name")
    return closing(tokens, opening) + 1 if opening < len(tokens) and tokens[opening].is_symbol("(") else 1


def _crossed(left: Sequence[Term], right: Sequence[Term]) -> Iterator[Term]:
    return (tuple(dict.fromkeys(one + other)) for one in left for other in right)


def _distinct(terms: Iterable[Term]) -> list[Term]:
    found: dict[frozenset[Expression], Term] = {}
    for term in terms:
        found.setdefault(frozenset(term), term)
        size_limits.check_terms(len(found))
    return list(found.values())
