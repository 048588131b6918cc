"""Lists in messages. This module imports nothing heavy, so every layer can use it."""

from collections.abc import Callable, Iterable, Sized
from itertools import islice
from typing import Any


def abridged(items: Iterable[Any], most: int, *, show: Callable[[Any], str] = str, last: str = ", ") -> str:
    """``a, b and 3 more``. ``last`` stands before the final item of a list that is shown whole."""
    known = items if isinstance(items, Sized) else list(items)
    shown = [show(item) for item in islice(known, most)]
    if len(known) > most:
        return f"{', '.join(shown)} and {len(known) - most:,} more"
    return last.join([", ".join(shown[:-1]), shown[-1]]) if len(shown) > 1 else "".join(shown)
