"""A table from a file or a frame. Cells are interpreted only when a formula uses their column."""

import copy
import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from robabc_jax.base.errors import InputError, check_texts
from robabc_jax.tables import frames, numerals
from robabc_jax.tables.columns import Column, Conventions, read_as_missing, read_column, tidy
from robabc_jax.tables.delimited import read_delimited
from robabc_jax.tables.factors import factor_of, look_alikes
from robabc_jax.tables.layout import HEAD_ROWS, Grid
from robabc_jax.tables.parquet import read_parquet
from robabc_jax.tables.phrases import closest, count, first_few, option, spelled
from robabc_jax.tables.sources import read_bytes
from robabc_jax.tables.workbooks import read_workbook


class Table:
    """Named columns, with each row's label as the user sees it. Made by :func:`read_table`.

    Attributes:
        columns: the names of the columns.
        rows: each row's line in a text file, row in a sheet or Parquet file, or label or position in a frame.
        notes: what was assumed or skipped while reading.
    """

    def __init__(self, grid: Grid, given_mark: str | None, missing: frozenset[str]) -> None:
        self._source = _Source(grid, given_mark, missing)
        self._index: np.ndarray | None = None
        self._split_by: str | None = None
        self.columns: tuple[str, ...] = tuple(self._source.positions)
        self.rows: np.ndarray = grid.rows
        self.row_word: str = grid.row_word
        self.notes: tuple[str, ...] = grid.notes

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<Table of {count(len(self), 'row')}: {first_few(self.columns, 12)}>"

    def column(self, name: str) -> Column:
        """One column. Its type is that of the whole source, whichever rows were taken."""
        column = self._source.column(tidy(name))
        return column if self._index is None else column.take(self._index)

    def take(self, rows: Any) -> "Table":
        """The rows at these positions, or where this mask is true. They keep their labels."""
        rows = np.asarray(rows)
        index = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)
        part = copy.copy(self)
        part._index = index if self._index is None else self._index[index]
        part.rows = self.rows[index]
        return part

    def split(self, by: str) -> dict[str, "Table"]:
        """One table for each label in a column. Rows without a label are counted in every part's notes."""
        column = self.column(by)
        factor = factor_of(column)
        if not factor.levels:
            raise InputError(f"Column {by!r} has no values to split by.")
        notes = [*column.notes, *look_alikes(by, factor)]
        if (unlabelled := factor.codes < 0).any():
            size = count(int(unlabelled.sum()), "row")
            notes.append(
                f"Left out {size} with no value of {by!r}: {column.where(unlabelled)}."
                + read_as_missing([column])
            )
        order = np.argsort(factor.codes, kind="stable")
        pieces = np.split(order, np.searchsorted(factor.codes[order], np.arange(len(factor.levels))))[1:]
        parts = {level: self.take(piece) for level, piece in zip(factor.levels, pieces, strict=True)}
        for part in parts.values():
            part.notes, part._split_by = (*self.notes, *notes), column.name
        return parts

    def to_pandas(self) -> pd.DataFrame:
        """A frame indexed by ``rows``: numbers as floats, labels (``01`` too) as categoricals."""
        columns = {}
        for name in self.columns:
            column = self.column(name)
            factor = factor_of(column)
            if column.kind == "number" and not any(map(numerals.is_padded, factor.levels)):
                columns[name] = column.numbers()
            else:
                columns[name] = pd.Categorical.from_codes(factor.codes, list(factor.levels), column.ordered)
        return pd.DataFrame(columns, index=self.rows)


class _Source:
    """The cells that a table shares with its parts, so that each column is interpreted once."""

    def __init__(self, grid: Grid, given_mark: str | None, missing: frozenset[str]) -> None:
        self.grid, self.given_mark, self.missing = grid, given_mark, missing
        self.read: dict[str, Column] = {}
        self.positions: dict[str, list[int]] = {}
        for position, name in enumerate(map(tidy, grid.names)):
            if name:
                self.positions.setdefault(name, []).append(position)

    def column(self, name: str) -> Column:
        if name not in self.read:
            grid = self.grid
            conventions = Conventions(
                self.given_mark, self.missing, partial(getattr, self, "mark"), grid.point, grid.typed
            )
            position = self._position(name)
            column = read_column(name, grid.cells[position], grid.rows, grid.row_word, conventions)
            self.read[name] = replace(column, order_note=grid.order_notes.get(position))
        return self.read[name]

    def _position(self, name: str) -> int:
        if name not in self.positions:
            near = closest(name, self.positions)
            hint = f" Did you mean {spelled(near)}?" if near else ""
            known = first_few([spelled(column) for column in self.positions], 20) or "none"
            if not near and not self.grid.typed:
                known += f". If these are not the names, pass {option('header_row', 'N')}"
            raise InputError(f"There is no column {name!r}.{hint} The columns are: {known}.")
        first, *others = self.positions[name]
        if others:
            where = first_few([position + 1 for position in (first, *others)])
            raise InputError(f"Columns {where} are all named {name!r}. Give them different names.")
        return first

    @cached_property
    def mark(self) -> str | None:
        """The decimal mark that the first rows show; fewer of them if there are thousands of columns."""
        rows = max(10, min(HEAD_ROWS, 20_000 // len(self.grid.cells)))
        heads = (cells[:rows].tolist() for cells in self.grid.cells)
        return numerals.evident_mark(tidy(cell) for head in heads for cell in head if isinstance(cell, str))


def read_table(
    source: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    header_row: int | None = None,
) -> Table:
    """Read a CSV, TSV, Excel (.xlsx) or Parquet file. The content, not the name, tells which it is.

    Args:
        source: a path, or ``"-"`` for standard input.
        sheet: a workbook's sheet, by name or counted from 1. Needed when several hold data.
        encoding: the encoding of a text file that is neither UTF-8 nor UTF-16, such as ``"cp1250"``.
        delimiter: what separates the cells of a text file: one character, ``"tab"`` or ``"space"``.
        decimal: the decimal mark, ``"."`` or ``","``.
        thousands: the thousands separator.
        missing: cells that mean "missing" in every column, such as ``["NA", -999]``.
        header_row: the line or sheet row that holds the column names, counted from 1.

    Whatever is not given is found from the file; where the file leaves it open, the error names the option.
    """
    if not isinstance(source, str | os.PathLike):
        raise InputError(f'read_table takes a path or "-", not {type(source).__name__}.')
    if header_row is not None and (not isinstance(header_row, int) or header_row < 1):
        raise InputError(f"header_row counts from 1, so it cannot be {header_row!r}.")
    check_texts(encoding=encoding, delimiter=delimiter, decimal=decimal, thousands=thousands)
    mark = numerals.given_mark(decimal, thousands)
    content, name = read_bytes(source)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old (.xls) or password-protected workbook. Save it as .xlsx or CSV.")
    if content.startswith(b"PK\x03\x04"):
        grid = read_workbook(content, name, sheet=sheet, header_row=header_row)
    elif sheet is not None:
        raise InputError(f"{name} is not an Excel workbook, so it has no sheet {sheet!r}.")
    elif content.startswith(b"PAR1") and b"\0" in content[:1000]:
        grid = read_parquet(content, name)
    else:
        grid = read_delimited(content, name, encoding=encoding, delimiter=delimiter, header_row=header_row)
    words = [missing] if isinstance(missing, str) or not isinstance(missing, Iterable) else missing
    return Table(grid, mark, frozenset(tidy(numerals.label(word)) for word in words))


def as_table(data: Any) -> Table:
    """A table from a ``Table``, a path, a pandas or Polars frame, or a dict of arrays."""
    if isinstance(data, Table):
        return data
    if isinstance(data, str | os.PathLike):
        return read_table(data)
    return Table(frames.grid_of(data), None, frozenset())
