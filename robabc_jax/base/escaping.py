"""Users' labels stay text: never a terminal control code, HTML markup or matplotlib mathtext."""

import html
import re
import unicodedata
from collections.abc import Iterable

from robabc_jax.base.lists import abridged

# Controls, invisible formatting (bidirectional overrides), lone surrogates, line and paragraph breaks.
UNPRINTABLE = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})
# Persian and Indic spelling need these two invisible joiners, and they control nothing.
JOINERS = "\u200c\u200d"


def plain(label: object) -> str:
    """The label on one line, with each control character spelled out, as in ``\\x1b``."""
    text = str(label)
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in UNPRINTABLE and char not in JOINERS else char
        for char in text
    )


def for_html(label: object) -> str:
    """The label as HTML text. Dollars stand in elements of their own, where MathJax cannot pair them."""
    return html.escape(plain(label)).replace("$", "<span>$</span>")


def for_spreadsheet(label: object) -> str:
    """The label as a CSV cell. An apostrophe goes before a start that a spreadsheet would compute."""
    text = plain(label)
    if text.lstrip("' ").startswith(tuple("=+-@＝＋－＠")) and not re.fullmatch(r"-[0-9]+(\.[0-9]+)?", text):
        return f"'{text}"
    return text


def for_figure(label: object, *, limit: int = 40) -> str:
    """The label as literal matplotlib text, shortened in the middle to ``limit`` characters."""
    text = plain(label)
    if len(text) > limit:
        text = f"{text[: limit // 2]}…{text[len(text) - (limit - 1) // 2 :]}"
    return text.replace("$", r"\$")


def listing(labels: Iterable[object], *, limit: int = 8) -> str:
    """``a, b and c``, counting what is beyond ``limit``."""
    return abridged(labels, limit, show=plain, last=" and ")
