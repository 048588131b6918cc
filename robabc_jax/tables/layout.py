"""Finding the table in the rows of a text file or a sheet: titles, the header, empty and ragged rows."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from statistics import median_low
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.tables import limits, numerals
from robabc_jax.tables.columns import tidy
from robabc_jax.tables.phrases import count, option, places

HEAD_ROWS = 200
_CHUNK_ROWS = 500  # few enough that the garbage collector never has many lists to walk
_SUMMARY = re.compile(r"(grand |sub)?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)

Record = tuple[int, list[Any]]  # the number that the user sees, and the cells


@dataclass(frozen=True)
class Grid:
    """Named columns of cells that are not yet interpreted."""

    names: Sequence[str]
    cells: Sequence[Any]
    rows: np.ndarray
    row_word: str = "row"
    notes: tuple[str, ...] = ()
    point: numerals.Point = "decimal"
    typed: bool = True
    order_notes: Mapping[int, str] = field(default_factory=dict)  # ``Column.order_note``, by position


def grid_from(records: Iterable[Record], *, source: str, header_row: int | None, text: bool) -> Grid:
    """Lay out records that are not blank. Cells are strings if ``text``, and any stored value otherwise."""
    word = "line" if text else "row"
    remaining = (record for record in records if record[0] >= header_row) if header_row else iter(records)
    head = list(islice(remaining, HEAD_ROWS))
    if not head or (header_row and head[0][0] != header_row):
        raise InputError(
            f"{source} has nothing in {word} {header_row}." if header_row else f"{source} is empty."
        )
    shown = [(number, [tidy(numerals.label(cell)) for cell in cells]) for number, cells in head]
    start = 0 if header_row else header_position(shown)
    number, names = shown[start]
    if not header_row and all(numerals.is_number(name) for name in names if name):
        raise InputError(
            f"{source} seems to have no header: {word} {number} holds only numbers. Add column names above "
            f"it, or pass {option('header_row', 'N')} if {word} N does hold the names."
        )
    names = [" ".join(name.splitlines()) for name in names]
    notes = []
    if text and _has_row_names(names, [cells for _, cells in shown[start + 1 :]]):
        names = ["", *names]
        notes.append("The header is one cell short, so each line's first cell was taken as a row name.")
    if start:
        above = places(word, [number for number, _ in head[:start]])
        notes.append(f"Skipped {above} above the header in {word} {number}.")
    body = chain(head[start + 1 :], remaining)
    cells, rows, short = _collect(body, len(names), source, text)
    if short:
        notes.append(f"The header has more cells than {places(word, short)}; the last ones count as missing.")
    for cell in cells[-1, :2]:
        if _SUMMARY.fullmatch(str(cell).strip()) and not (cells[:-1, :2] == cell).any():
            notes.append(
                f"The last {word}, {rows[-1]}, says {cell!r}. Delete it if it is not an observation."
            )
    return Grid(names, list(cells.T), rows, word, tuple(notes), "probably decimal", typed=False)


def header_position(head: Sequence[Record]) -> int:
    """Which of the first records is the header: the first as wide as the data, unless it is a title."""
    filled = [sum(map(bool, cells)) for _, cells in head]
    wordy = [not any(map(numerals.is_number, cells)) for _, cells in head]
    typical = median_low(filled[len(filled) // 2 :])
    first = next(i for i, size in enumerate(filled) if size >= typical)
    # Columns without a name, such as R's row names, make the header narrower than the data.
    above = max((i for i in range(first) if wordy[i]), default=None)
    if above is not None and not wordy[first] and 2 * filled[above] >= typical:
        return above
    for i in range(first + 1, min(len(head) - 1, first + 20)):
        number, cells = head[i]
        if not wordy[i] or 2 * filled[i] < typical or _has_missing_word(cells):
            continue
        set_apart = number > head[i - 1][0] + 1 or head[i - 1][1][0].startswith("#")
        if set_apart and not wordy[i + 1] and not _holds_data(head[first:i], head[i + 1][1]):
            return i
    return first


def _has_missing_word(cells: list[str]) -> bool:
    return any(cell.lower() in numerals.MISSING_WORDS for cell in cells)


def _holds_data(records: Sequence[Record], example: list[str]) -> bool:
    """Whether some record has its numbers where a row of data has them."""

    def pattern(cells: list[str]) -> list[int]:
        return [i for i, cell in enumerate(cells) if numerals.is_number(cell)]

    return any(pattern(cells) == pattern(example) for _, cells in records[1:])


def _has_row_names(names: list[str], body: list[list[str]]) -> bool:
    """R's ``write.table`` gives the row names no header cell at all."""
    if (
        not body
        or any(len(cells) != len(names) + 1 for cells in body)
        or not any(cells[-1] for cells in body)
    ):
        return False
    first = [cells[0] for cells in body]
    if all(cell.isdecimal() for cell in first):
        # An unquoted decimal comma also adds a cell, but its whole parts do not count upwards.
        return [int(cell) for cell in first] == sorted({int(cell) for cell in first})
    return len(set(first)) == len(first) and not any(map(numerals.is_number, first))


def _collect(
    body: Iterator[Record], width: int, source: str, text: bool
) -> tuple[Any, np.ndarray, list[int]]:
    blocks, numbers, short, total = [], [], [], 0
    while chunk := list(islice(body, _CHUNK_ROWS)):
        total += len(chunk)
        limits.check_table(total, width)
        for number, cells in chunk:
            if len(cells) == width:
                continue
            if text and any(cell.strip() for cell in cells[width:]):
                raise InputError(
                    f"Line {number} of {source} has {count(len(cells), 'cell')} but the header has {width}. "
                    f"Put quotes around a cell that holds the delimiter, "
                    f"or pass {option('delimiter', 'MARK')} "
                    f"or {option('header_row', 'N')} if either was misjudged."
                )
            if text and len(cells) < width:
                short.append(number)
            cells[:] = cells[:width] + [""] * (width - len(cells))
        # NumPy's strings take a quarter of the memory of Python's.
        blocks.append(np.array([cells for _, cells in chunk], dtype="T" if text else object))
        numbers.append(np.array([number for number, _ in chunk]))
    if not blocks:
        raise InputError(f"{source} has a header but no rows of data.")
    return np.concatenate(blocks), np.concatenate(numbers), short
