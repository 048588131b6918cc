"""Phrases that the messages about tables and formulas share."""

import difflib
import re
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from robabc_jax.base.lists import abridged

PLAIN_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.]*"


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, and how many are left out."""
    return abridged(items, most)


def quoted(items: Iterable[Any], most: int = 5) -> str:
    return first_few([repr(str(item)) for item in items], most)


def distinct_names(rows: Sequence[Sequence[str]], write: Callable[[Sequence[str]], str]) -> list[str]:
    """A name for each row of labels. If two would be the same, labels that are not one word are quoted."""
    names = list(map(write, rows))
    if len(set(names)) == len(names):
        return names
    return [write([part if re.fullmatch(r"[\w.]+", part) else repr(part) for part in row]) for row in rows]


def places(word: str, labels: Any) -> str:
    """``line 4``, or ``lines 4, 9``."""
    return f"{word}{'' if len(labels) == 1 else 's'} {first_few(labels)}"


def option(name: str, value: str) -> str:
    """A reading option in both of its spellings, since a message may reach either kind of user."""
    shown = value if value.isupper() and name != "missing" else f'"{value}"'
    flag = f"--{name.replace('_', '-')}{'=' if value.startswith('-') else ' '}{shown}"
    return f"{flag} ({name}={shown} in read_table)"


def spelled(column: str) -> str:
    """A column's name as a formula has to write it."""
    return column if re.fullmatch(PLAIN_NAME, column) else f"`{column}`"


def closest(name: str, choices: Iterable[str]) -> str | None:
    folded = {choice.casefold(): choice for choice in choices}
    matches = difflib.get_close_matches(name.casefold(), folded, n=1)
    return folded[matches[0]] if matches else None
