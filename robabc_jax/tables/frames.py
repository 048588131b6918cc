"""Sources whose columns already have types: pandas, Polars and dicts of arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robabc_jax.base.errors import InputError
from robabc_jax.tables import limits
from robabc_jax.tables.layout import Grid


def grid_of(data: Any) -> Grid:
    if isinstance(data, pd.DataFrame):
        return _from_pandas(data)
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if _is_polars(data) and hasattr(data, "get_columns"):
        limits.check_rows(data.height)
        return _from_mapping({series.name: series for series in data.get_columns()})
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names})
    hint = " Call .collect() on it first." if _is_polars(data) and hasattr(data, "collect") else ""
    raise InputError(
        "The data must be a pandas or Polars frame, a dict of arrays or the path of a file, "
        f"not {type(data).__name__}.{hint}"
    )


def _is_polars(data: Any) -> bool:
    return type(data).__module__.startswith("polars.")


def _from_pandas(frame: pd.DataFrame) -> Grid:
    limits.check_rows(len(frame))
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("The frame's columns have several levels. Give each column a single name.")
    columns = [(str(name), _cells(str(name), series)) for name, series in frame.items()]
    index = frame.index
    for position, name in enumerate(index.names):
        if name is not None and name not in frame.columns:
            columns.append((str(name), _cells(str(name), index.get_level_values(position))))
    rows = (
        index.to_numpy()
        if index.dtype.kind in "iu"
        else np.array([str(label) for label in index], dtype=object)
    )
    return Grid([name for name, _ in columns], [cells for _, cells in columns], rows)


def _from_mapping(data: Mapping[Any, Any]) -> Grid:
    columns = {str(name): _cells(str(name), values) for name, values in data.items()}
    lengths = {name: len(cells) for name, cells in columns.items() if cells.ndim}
    size = max(lengths.values(), default=1 if columns else 0)
    limits.check_rows(size)
    for name, length in lengths.items():
        if length != size:
            longest = max(lengths, key=lengths.__getitem__)
            raise InputError(f"Column {name!r} has length {length:,} but {longest!r} has length {size:,}.")
    cells = [cells if cells.ndim else np.repeat(cells, size) for cells in columns.values()]
    return Grid(list(columns), cells, np.arange(size))


def _cells(name: str, values: Any) -> Any:
    """A NumPy or pandas array; a single value has no dimensions."""
    if _is_polars(values):
        return _polars_cells(values)
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values
    if isinstance(values, np.ma.MaskedArray):
        values = values.tolist()
    if isinstance(values, list | tuple):
        return np.fromiter(values, object, len(values))  # NumPy would turn [1.5, "n/a"] into all text
    array = np.asarray(values)
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim > 1:
        raise InputError(f"Column {name!r} has shape {array.shape}; it must have one dimension.")
    return array.astype(array.dtype.newbyteorder("="), copy=False) if array.dtype.kind in "iuf" else array


def _polars_cells(series: Any) -> Any:
    """Converted without pyarrow, which Polars does not require."""
    kind = series.dtype.base_type().__name__
    if kind == "Enum":
        return pd.Categorical(series.to_numpy(), categories=list(series.dtype.categories), ordered=True)
    if kind == "Categorical":  # it has no order of its own, but its digits are labels all the same
        return pd.Categorical(series.to_numpy())
    if series.dtype.is_nested() or (series.dtype.is_integer() and series.null_count()):
        return np.fromiter(series.to_list(), object, len(series))
    return series.to_numpy()
