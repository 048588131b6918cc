"""A posterior as ArviZ lays one out, in memory and on disk alike."""

from __future__ import annotations

import json
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.base.escaping import plain
from robabc_jax.base.extras import require
from robabc_jax.base.json_values import strict_json
from robabc_jax.storage.records import Record


class Layout(NamedTuple):
    """The ``posterior`` group: ``variables`` holds (dimensions, draws), in the order of the draws."""

    variables: dict[str, tuple[tuple[str, ...], np.ndarray]]
    coordinates: dict[str, np.ndarray]
    attributes: dict[str, str]


def layout(record: Record) -> Layout:
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    coordinates = dict(
        zip(("chain", "draw"), map(np.arange, next(iter(record["draws"].values())).shape[:2]), strict=True)
    )
    for name, values in record["draws"].items():
        # NetCDF and DataTree read "/" as a path, so the division slash stands in for it.
        stored = plain(name).replace("/", "\N{DIVISION SLASH}")
        while {stored, *_own_dimensions(stored, values)} & {"", ".", *variables, *coordinates}:
            stored += "_"
        dimensions = _own_dimensions(stored, values)
        coordinates.update(zip(dimensions, map(np.arange, values.shape[2:]), strict=True))
        variables[stored] = (("chain", "draw", *dimensions), values)
    attributes = {"inference_library": "robabc_jax"}
    for key in ("method", "formula", "seed", "bandwidth", "priors", "settings", "warnings"):
        if (value := record[key]) is not None:
            exact = strict_json(value, infinite=str)
            attributes[key] = plain(exact) if isinstance(exact, str) else json.dumps(exact)
    return Layout(variables, coordinates, attributes)


def to_arviz(record: Record) -> Any:
    arviz, xarray = require("arviz", extra="arviz"), require("xarray", extra="arviz")
    dataset = xarray.Dataset(*layout(record)).copy(deep=True)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(posterior=dataset)
    return xarray.DataTree.from_dict({"posterior": dataset})


def _own_dimensions(name: str, values: np.ndarray) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
