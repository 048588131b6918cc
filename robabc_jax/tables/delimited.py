"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice

from robabc_jax.base.errors import InputError
from robabc_jax.tables import limits, numerals
from robabc_jax.tables.layout import HEAD_ROWS, Grid, Record, grid_from, header_position
from robabc_jax.tables.phrases import option, places
from robabc_jax.tables.sources import decode

# On a tie the earlier wins: commas and spaces also occur inside the cells of other files.
_DELIMITERS = ("\t", ";", "|", ",")
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_POINT: dict[str, numerals.Point] = {",": "decimal", ";": "open"}
_ONE_COLUMN = "\0"  # never occurs in decoded text


def read_delimited(
    content: bytes, source: str, *, encoding: str | None, delimiter: str | None, header_row: int | None
) -> Grid:
    text, notes = decode(content, source, encoding)
    if text.lstrip()[:2] in ('{"', "[{", "<?", "<!"):
        raise InputError(f"{source} looks like JSON, XML or HTML. Save the table as CSV, .xlsx or Parquet.")
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's way of naming the delimiter
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    content = text.encode()
    del text
    if delimiter is None:
        delimiter = _find_delimiter(content, source, header_row)
    delimiter = _NAMED.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f'delimiter must be one character, "tab" or "space", not {delimiter!r}.')
    if b'"' not in content:  # without quotes the lines bound the rows, and counting them is quick
        _check_line_count(content)

    spanning: list[int] = []
    grid = grid_from(
        _records(content, delimiter, source, spanning), source=source, header_row=header_row, text=True
    )
    if spanning:
        notes += (
            f"A quoted cell runs over several lines from {places('line', spanning)}; check the quotes.",
        )
    return replace(grid, notes=notes + grid.notes, point=_POINT.get(delimiter, grid.point))


def _check_line_count(content: bytes) -> None:
    if content.count(b"\n") > limits.MAX_ROWS + HEAD_ROWS:
        limits.check_rows(sum(1 for line in io.BytesIO(content) if line.strip(b" \t\r\n,;|")) - HEAD_ROWS)


def _records(content: bytes, delimiter: str, source: str, spanning: list[int]) -> Iterator[Record]:
    """The records that are not blank, each with the line that it starts on."""
    lines: Iterator[str] = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8")
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    # The added empty line comes back as an empty record, unless an open quote swallows it.
    reader = csv.reader(chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True)
    start = end = 0
    cells: list[str] = []
    try:
        for cells in reader:
            start, end = end + 1, reader.line_num
            if end > start:
                spanning.append(start)
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield start, cells
    except csv.Error as error:
        raise InputError(
            f"Line {end + 1} of {source} cannot be read ({error}). Is a quote left open?"
        ) from None
    if cells:
        raise InputError(f"A quote that opens in line {start} of {source} is never closed.")


def _head(content: bytes, delimiter: str, source: str, header_row: int | None) -> list[Record]:
    head: list[Record] = []
    records = (r for r in _records(content, delimiter, source, []) if r[0] >= (header_row or 0))
    try:
        for number, cells in islice(records, HEAD_ROWS):
            head.append((number, [cell.strip() for cell in cells]))
    except InputError:
        pass  # quotes need not balance under the wrong delimiter; under the right one, reading reports it
    return head


def _find_delimiter(content: bytes, source: str, header_row: int | None) -> str:
    """The delimiter that cuts the most lines into the same number of cells."""
    heads = {mark: _head(content, mark, source, header_row) for mark in (*_DELIMITERS, " ")}
    agreeing = {}
    for mark, head in heads.items():
        widths = Counter(len(cells) for _, cells in head if len(cells) > 1)
        if 2 * widths.total() > len(head):
            agreeing[mark] = (widths.total(), max(widths.values()))
    if _is_one_column(_head(content, _ONE_COLUMN, source, header_row), heads):
        return _ONE_COLUMN
    marks = [mark for mark in _DELIMITERS if mark in agreeing]
    if not marks:
        return " " if " " in agreeing else ","
    best = max(marks, key=lambda mark: (_splits_header(heads[mark]), agreeing[mark][1]))
    if best == "," and " " in agreeing and not _splits_header(heads[","]) and _splits_header(heads[" "]):
        raise InputError(
            f"It is not clear what separates the cells of {source}. Pass {option('delimiter', 'MARK')}."
        )
    return best


def _splits_header(head: list[Record]) -> bool:
    cells = head[header_position(head)][1]
    return len(cells) > 1 and not any(map(numerals.is_number, cells))


def _is_one_column(lines: list[Record], heads: dict[str, list[Record]]) -> bool:
    """One column of numbers such as ``2,9`` or ``1 200``, under a name that the mark does not split."""
    numeric = [numerals.is_number(cells[0]) for _, cells in lines]
    if 2 * sum(numeric) < len(numeric) or not any(numeric) or numeric[0]:
        return False
    name = lines[numeric.index(True) - 1][0]
    body = "".join(cells[0] for (_, cells), number in zip(lines, numeric, strict=True) if number)
    return not any(mark in body and len(dict(heads[mark]).get(name, ())) > 1 for mark in ", ")
