"""Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

from robabc_jax.base.errors import InputError
from robabc_jax.tables import limits, numerals
from robabc_jax.tables.layout import HEAD_ROWS, Grid, Record, grid_from
from robabc_jax.tables.phrases import option, quoted


def read_workbook(content: bytes, source: str, *, sheet: str | int | None, header_row: int | None) -> Grid:
    """One sheet's stored values. Formulas are not run: their last saved results are read."""
    try:
        import openpyxl
    except ImportError:
        raise InputError('Reading Excel files needs openpyxl: pip install "robabc-jax[excel]".') from None
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check_bytes(sum(member.file_size for member in archive.infolist()), f"{source}, unpacked,")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            chosen = _choose(book.worksheets, sheet, source)
            grid = grid_from(_records(chosen), source=source, header_row=header_row, text=False)
    except InputError:
        raise
    except Exception as error:  # openpyxl lets the errors of zipfile, zlib and its XML parser through
        raise InputError(
            f"{source} is not a readable .xlsx workbook ({error}). Save it as .xlsx or CSV."
        ) from error
    if sheet is None and len(book.worksheets) > 1:
        return replace(grid, notes=(f"Of the workbook's sheets, {chosen.title!r} was read.", *grid.notes))
    return grid


def _choose(sheets: list[Any], wanted: str | int | None, source: str) -> Any:
    if wanted is None:
        filled = [sheet for sheet in sheets if sheet.sheet_state == "visible" and any(_records(sheet))]
        filled = [sheet for sheet in filled if _holds_numbers(sheet)] or filled  # not a page of remarks
        if len(filled) > 1:
            titles = quoted((sheet.title for sheet in filled), 20)
            raise InputError(f"{source} has several sheets: {titles}. Choose with {option('sheet', 'NAME')}.")
        return (filled or sheets)[0]
    by_name = {str(i): sheet for i, sheet in enumerate(sheets, 1)}
    if isinstance(wanted, str):
        by_name |= {sheet.title: sheet for sheet in sheets}
    if str(wanted) not in by_name:
        titles = quoted((sheet.title for sheet in sheets), 20)
        raise InputError(f"{source} has no sheet {wanted!r}. Its sheets, counted from 1, are {titles}.")
    return by_name[str(wanted)]


def _holds_numbers(sheet: Any) -> bool:
    head = islice(_records(sheet), HEAD_ROWS)
    return sum(any(numerals.is_number(str(cell).strip()) for cell in cells) for _, cells in head) > 1


def _records(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut the table short
    for number, row in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = ["" if cell is None else cell for cell in row]
        if any(str(cell).strip() for cell in cells):
            yield number, cells
