"""Numbers as people write them: decimal commas, thousands separators, and words for "missing"."""

import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Literal

import numpy as np

from robabc_jax.base.errors import InputError

# These mean "missing" only among numbers. Among words, NA may be North America. None is not one of
# them, because doses of None, 10 and 20 are as likely as a gap.
MISSING_WORDS = frozenset(
    {"na", "n/a", "n.a.", "#n/a", "<na>", "nan", "-nan", "null", "\\n", ".", "-", "--", "–", "—", "?"}
)
_OTHER_MARK = {".": ",", ",": "."}
_SPACES = " \u00a0\u202f\u2009"
_APOSTROPHES = "'’"

# What 1.234 is, before the cells are consulted: in a comma-separated file a decimal, in a tab-separated one
# or a sheet probably so, and between semicolons just as well a thousand and more.
Point = Literal["decimal", "probably decimal", "open"]
Reader = Callable[[str], str | None]


def given_mark(decimal: str | None, thousands: str | None) -> str | None:
    """The decimal mark that the user's options imply; ``None`` leaves it to the cells."""
    if decimal not in (None, *_OTHER_MARK):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}.')
    if thousands not in (None, *_OTHER_MARK, *_SPACES, *_APOSTROPHES):
        raise InputError(f'thousands must be ",", ".", a space or an apostrophe, not {thousands!r}.')
    if decimal is not None and decimal == thousands:
        raise InputError(f"decimal and thousands cannot both be {decimal!r}.")
    return decimal or _OTHER_MARK.get(thousands or "")


@cache
def reader(mark: str) -> Reader:
    """A function that respells a number with this decimal mark for ``float``, and gives None for the rest."""
    separators = _OTHER_MARK[mark] + _SPACES + _APOSTROPHES
    grouped = (
        rf"[1-9]\d{{0,2}}(?:[{separators}]\d{{3}})+|[1-9]\d?(?:[{separators}]\d\d)+[{separators}]\d{{3}}"
    )
    digits = rf"(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+"
    matches = re.compile(rf"[-+−]?(?:(?:{digits})(?:e[-+−]?\d+)?|inf|infinity)", re.IGNORECASE).fullmatch
    plain = str.maketrans({mark: ".", "−": "-", **dict.fromkeys(separators)})
    return lambda text: text.translate(plain) if matches(text) else None


def is_number(text: str) -> bool:
    return any(reader(mark)(text) for mark in _OTHER_MARK)


def is_padded(text: str) -> bool:
    """Digits with a leading zero are more likely a code than a quantity."""
    return text[0] == "0" and text[1:].isdigit()


def plain_numbers(texts: np.ndarray) -> np.ndarray | None:
    """The values if every text is a number that ``float`` reads; the usual case needs no patterns."""
    try:
        values = texts.astype(float)
    except ValueError:
        return None
    return None if "_" in "".join(texts) else values  # float("1_2") is 12


def evident_mark(texts: Iterable[str]) -> str | None:
    """The decimal mark that most of the cells which only one mark can read, such as ``0,5``, call for."""
    point, comma = reader("."), reader(",")
    lead = sum((point(text) is not None) - (comma(text) is not None) for text in texts)
    return None if lead == 0 else "." if lead > 0 else ","


def first_ambiguous(texts: Iterable[str]) -> str | None:
    """The first cell, such as ``1,234``, whose value depends on the decimal mark."""
    point, comma = reader("."), reader(",")
    for text in texts:
        if ("," in text or "." in text) and point(text) and comma(text):
            return text
    return None


def label(value: object) -> str:
    """A stored value as a level's name: the float 3.0 is the label ``3``."""
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() and abs(float(value)) < 1e18 else str(value)
    return str(value)
