"""Parquet files, with each column restored to the type that it had in the frame that was written."""

import json
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from robabc_jax.base.errors import InputError
from robabc_jax.tables import frames, limits
from robabc_jax.tables.layout import Grid
from robabc_jax.tables.phrases import spelled


def read_parquet(content: bytes, source: str) -> Grid:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise InputError('Reading Parquet files needs pyarrow: pip install "robabc-jax[parquet]".') from None
    try:
        file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(content))
        limits.check_table(file.metadata.num_rows, file.metadata.num_columns)
        return _restored(file)
    except InputError:
        raise
    except (pyarrow.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{source} is not a readable Parquet file: {error}") from error


def _restored(file: Any) -> Grid:
    table = _with_index_as_columns(file.read())
    by_pandas = {
        entry["field_name"]: entry for entry in (table.schema.pandas_metadata or {}).get("columns", ())
    }
    # Integers with gaps would otherwise become floats, which merges long IDs.
    frame = table.to_pandas(integer_object_nulls=True, date_as_object=bool(by_pandas))
    frame.columns = frame.columns.to_flat_index()
    grid = frames.grid_of(frame)
    cells, notes = list(grid.cells), {}
    positions = {name: position for position, name in enumerate(grid.names)}
    without_dictionary = _without_dictionary(file.metadata)
    for field in table.schema:
        if (position := positions.get(field.name)) is None:
            continue
        column, is_dictionary = cells[position], hasattr(field.type, "index_type")
        if (levels := _enum_levels(field)) is not None:
            cells[position] = pd.Categorical(np.asarray(column, object), categories=levels, ordered=True)
        elif is_dictionary and not by_pandas and _is_polars_categorical(field):
            cells[position] = pd.Categorical(np.asarray(column, object))
        elif is_dictionary or by_pandas.get(field.name, {}).get("pandas_type") == "categorical":
            if not is_dictionary or field.name in without_dictionary:
                cells[position] = pd.Categorical(np.asarray(column, object) if is_dictionary else column)
                notes[position] = (
                    f"The file does not hold the order of the categories of {field.name!r}, so they are "
                    f"sorted. For another order, write factor({spelled(field.name)}, levels = c(...))."
                )
        elif not by_pandas and isinstance(column.dtype, pd.DatetimeTZDtype):
            cells[position] = column.tz_convert(None)  # in UTC, as a Polars frame gives them
    return replace(grid, cells=cells, rows=np.arange(1, len(frame) + 1), order_notes=notes)


def _with_index_as_columns(table: Any) -> Any:
    """pyarrow restores an index less faithfully than a column. A range has no column, so it stays."""
    if not (described := table.schema.pandas_metadata):
        return table
    described["index_columns"] = [index for index in described["index_columns"] if not isinstance(index, str)]
    table = table.drop_columns([name for name in table.column_names if name.startswith("__index_level_")])
    return table.replace_schema_metadata({"pandas": json.dumps(described)})


def _without_dictionary(metadata: Any) -> set[str]:
    """The columns that were written value by value. Their categories come back in the order of the rows."""
    if not metadata.num_row_groups:
        return set()
    chunks = map(metadata.row_group(0).column, range(metadata.num_columns))
    return {chunk.path_in_schema for chunk in chunks if not chunk.has_dictionary_page}


def _is_polars_categorical(field: Any) -> bool:
    """It has no order of its own. Only Polars writes unsigned codes; R's factors keep their order."""
    return not field.type.ordered and str(field.type.index_type).startswith("uint")


def _enum_levels(field: Any) -> list[str] | None:
    """Those of a Polars ``Enum``, which are stored like ``3;low4;high`` with their lengths in bytes."""
    text = next((v for k, v in (field.metadata or {}).items() if k.startswith(b"_PL_ENUM_VALUES")), None)
    if text is None:
        return None
    levels, start = [], 0
    while start < len(text):
        mark = text.index(b";", start)
        start = mark + 1 + abs(int(text[start:mark]))
        levels.append(text[mark + 1 : start].decode())
    return levels
