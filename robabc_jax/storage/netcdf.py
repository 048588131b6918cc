"""A posterior in one NetCDF file.

The group ``posterior`` is ArviZ's. The group ``robabc`` holds the estimate's arrays and ``header``, the
UTF-8 bytes of a JSON object with every other field. Nothing is pickled, and arrays have checksums.
"""

import io
import json
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from robabc_jax.core.errors import InputError
from robabc_jax.results.estimate import Estimate
from robabc_jax.results.posterior import Posterior
from robabc_jax.results.report import strict_json
from robabc_jax.storage.arviz_layout import layout
from robabc_jax.storage.atomic import atomic_write

FORMAT_VERSION = 1
VERSION_ATTRIBUTE = "robabc_format_version"
HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# The format is these lists, not whatever fields the classes come to have.
POSTERIOR_FIELDS = (
    *("kinds", "terms", "warnings", "method", "bandwidth", "iterations", "seconds", "seed", "n_obs"),
    *("formula", "priors", "settings", "diagnostics"),
)
ESTIMATE_FIELDS = (
    *("names", "kinds", "group_weights", "group_effects", "guarded_rows", "guarded_groups", "n_obs"),
    *("formula", "warnings"),
)
# Private to ``Estimate``, where each begins with "_". A file need not have them.
_OPTIONAL_FIELDS = ("row_limit", "group_limits", "guarded_positions", "row_word")
ESTIMATE_ARRAYS = (
    *("theta", "sensitivity", "variability", "sandwich", "converged", "on_boundary", "root"),
    "row_weights",
)


def save(posterior: Posterior, path: str | os.PathLike[str]) -> None:
    """Write everything but ``posterior.model``. On any failure, ``path`` stays as it was."""
    import h5netcdf

    # HDF5 does not recover well from a full disk, so it only ever writes to memory.
    image = io.BytesIO()
    with h5netcdf.File(image, "w") as file:
        file.attrs[VERSION_ATTRIBUTE] = FORMAT_VERSION
        _write(file, posterior)
    with atomic_write(path) as target:
        target.write(image.getbuffer())


def load(path: str | os.PathLike[str]) -> Posterior:
    """Read a posterior that ``save`` wrote. Its ``model`` is None."""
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
                return _read(file)
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{shown} is truncated or damaged: {error}") from error
    if version < 1:
        raise foreign
    raise InputError(
        f"{shown} has format version {version}, and this robabc_jax reads up to {FORMAT_VERSION}: upgrade it."
    )


def _write(file: Any, posterior: Posterior) -> None:
    variables, coordinates, attributes = layout(posterior)
    group = file.create_group("posterior")
    group.attrs.update(attributes)
    for name, values in coordinates.items():
        _write_array(group, name, values, (name,))
    for name, (dimensions, values) in variables.items():
        _write_array(group, name, values, dimensions)

    group = file.create_group("robabc")
    header = {
        "variables": dict(zip(posterior.draws, variables, strict=True)),
        "posterior": {key: getattr(posterior, key) for key in POSTERIOR_FIELDS},
    }
    if (estimate := posterior.estimate) is not None:
        header["estimate"] = {key: getattr(estimate, key) for key in ESTIMATE_FIELDS} | optional_fields(
            estimate
        )
        header["estimate"]["rows"] = None if estimate.rows is None else list(map(str, estimate.rows))
        for key in ESTIMATE_ARRAYS:
            if (values := getattr(estimate, key)) is not None:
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


def _read(file: Any) -> Posterior:
    extras, arrays = file.groups["robabc"].variables, file.groups["posterior"].variables
    header = json.loads(_read_array(extras["header"]).tobytes())
    estimate = None
    if "estimate" in header:
        fields = {key: with_tuples(header["estimate"][key]) for key in (*ESTIMATE_FIELDS, "rows")}
        fields |= {key: _read_array(extras[key]) if key in extras else None for key in ESTIMATE_ARRAYS}
        estimate = Estimate(**fields, **optional_arguments(header["estimate"]))
    return Posterior(
        {name: _read_array(arrays[stored]) for name, stored in header["variables"].items()},
        estimate=estimate,
        **{key: with_tuples(header["posterior"][key]) for key in POSTERIOR_FIELDS},
    )


def optional_fields(estimate: Estimate) -> dict[str, Any]:
    fields = {key: getattr(estimate, f"_{key}") for key in _OPTIONAL_FIELDS}
    if estimate._excused is not None:
        fields["excused"] = [len(estimate._excused), np.flatnonzero(estimate._excused).tolist()]
    return fields


def optional_arguments(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``optional_fields`` that a file has, as ``Estimate`` takes them."""
    fields = {f"_{key}": with_tuples(stored[key]) for key in _OPTIONAL_FIELDS if key in stored}
    if "excused" in stored:
        size, positions = stored["excused"]
        fields["_excused"] = np.isin(np.arange(size), positions)
    return fields


def with_tuples(value: Any) -> Any:
    """JSON has only lists, where results hold tuples."""
    if isinstance(value, dict):
        return {key: with_tuples(item) for key, item in value.items()}
    return tuple(map(with_tuples, value)) if isinstance(value, list) else value
