"""A posterior in one NetCDF file.

The group ``posterior`` is ArviZ's. The group ``robabc`` holds the estimate's arrays and ``header``, the
UTF-8 bytes of a JSON object with every other field. Nothing is pickled, and arrays have checksums.
"""

import io
import json
import os
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from robabc_jax.base.atomic import atomic_write
from robabc_jax.base.errors import InputError
from robabc_jax.base.json_values import strict_json
from robabc_jax.storage.arviz_layout import layout
from robabc_jax.storage.records import ESTIMATE_ARRAYS, OPTIONAL_ESTIMATE_ARRAYS, Record

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "robabc_format_version"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_ARRAYS = (*ESTIMATE_ARRAYS, *OPTIONAL_ESTIMATE_ARRAYS)


T = TypeVar("T")


def write(record: Record, path: str | os.PathLike[str]) -> None:
    """On any failure, ``path`` stays as it was."""
    import h5netcdf

    # HDF5 does not recover well from a full disk, so it only ever writes to memory.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs[VERSION_ATTRIBUTE] = FORMAT_VERSION
        _write(file, record)
    with atomic_write(path) as target:
        target.write(image.getbuffer())


def read(path: str | os.PathLike[str], build: Callable[[Record], T]) -> T:
    """``build`` of the record. What that finds missing is reported as damage too."""
    import h5netcdf

    shown = repr(os.fspath(path))
    foreign = InputError(f"{shown} is not a posterior saved by robabc_jax.")
    try:
        with open(os.path.expanduser(path), "rb") as source:
            if not HDF5_SIGNATURE.startswith(source.read(len(HDF5_SIGNATURE))):
                raise foreign
            source.seek(0)
            image = io.BytesIO(source.read())
    except OSError as error:
        raise InputError(f"Cannot read {shown}: {error.strerror or error}.") from error
    try:
        with h5netcdf.File(image, "r") as file:
            version = int(file.attrs.get(VERSION_ATTRIBUTE, 0))
            if 0 < version <= FORMAT_VERSION:
                return build(_read(file))
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{shown} is truncated or damaged: {error}") from error
    if version < 1:
        raise foreign
    raise InputError(
        f"{shown} has format version {version}, and this robabc_jax reads up to {FORMAT_VERSION}: upgrade it."
    )


def _write(file: Any, record: Record) -> None:
    variables, coordinates, attributes = layout(record)
    group = file.create_group("posterior")
    group.attrs.update(attributes)
    for name, values in coordinates.items():
        _write_array(group, name, values, (name,))
    for name, (dimensions, values) in variables.items():
        _write_array(group, name, values, dimensions)

    group = file.create_group("robabc")
    header = {
        "variables": dict(zip(record["draws"], variables, strict=True)),
        "posterior": {key: value for key, value in record.items() if key not in ("draws", "estimate")},
    }
    if (estimate := record["estimate"]) is not None:
        header["estimate"] = {key: value for key, value in estimate.items() if key not in _ARRAYS}
        for key in _ARRAYS:
            if (values := estimate[key]) is not None:
                _write_array(group, key, np.asarray(values))
    # Settings such as c1 = inf must come back as numbers, so the header keeps JavaScript's Infinity.
    text = json.dumps(strict_json(header, infinite=float))
    _write_array(group, "header", np.frombuffer(text.encode(), dtype=np.uint8))


def _write_array(group: Any, name: str, values: np.ndarray, dimensions: tuple[str, ...] = ()) -> None:
    dimensions = dimensions or tuple(f"{name}_dim_{axis}" for axis in range(values.ndim))
    for dimension, size in zip(dimensions, values.shape, strict=True):
        if dimension not in group.dimensions:
            group.dimensions[dimension] = size
    # NetCDF has no booleans; this is how xarray stores them.
    boolean = values.dtype == bool
    data = values.astype(np.int8) if boolean else values
    variable = group.create_variable(name, dimensions, data=data, fletcher32=values.ndim > 0)
    if boolean:
        variable.attrs["dtype"] = "bool"


def _read_array(variable: Any) -> np.ndarray:
    return np.asarray(variable[...], dtype=bool if variable.attrs.get("dtype") == "bool" else None)


def _read(file: Any) -> Record:
    extras, arrays = file.groups["robabc"].variables, file.groups["posterior"].variables
    header = json.loads(_read_array(extras["header"]).tobytes())
    if (estimate := header.get("estimate")) is not None:
        estimate |= {key: _read_array(extras[key]) if key in extras else None for key in _ARRAYS}
    draws = {name: _read_array(arrays[stored]) for name, stored in header["variables"].items()}
    return header["posterior"] | {"draws": draws, "estimate": estimate}
