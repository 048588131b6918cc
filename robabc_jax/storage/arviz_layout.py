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


class Predictions(NamedTuple):
    name: str  # of the response
    rows: np.ndarray
    observed: np.ndarray
    replicated: np.ndarray  # (chain, draw, row)
    draws: np.ndarray  # the places of those in the posterior's chains


def _stored(name: str) -> str:
    """NetCDF and DataTree read "/" as a path, so the division slash stands in for it."""
    return plain(name).replace("/", "\N{DIVISION SLASH}")


def layout(record: Record) -> Layout:
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    coordinates = dict(
        zip(("chain", "draw"), map(np.arange, next(iter(record["draws"].values())).shape[:2]), strict=True)
    )
    for name, values in record["draws"].items():
        stored = _stored(name)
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


def to_arviz(record: Record, found: Predictions | None) -> Any:
    arviz, xarray = require("arviz", extra="arviz"), require("xarray", extra="arviz")
    groups = {"posterior": xarray.Dataset(*layout(record)).copy(deep=True)}
    if found is not None:
        # ArviZ selects by these labels, so they must not repeat.
        rows = {"row": found.rows if len(set(found.rows)) == len(found.rows) else np.arange(len(found.rows))}
        places = {"chain": np.arange(len(found.replicated)), "draw": found.draws} | rows
        name = _stored(found.name) + "_" * (found.name in places)
        groups["observed_data"] = xarray.Dataset({name: ("row", found.observed)}, rows)
        groups["posterior_predictive"] = xarray.Dataset({name: (tuple(places), found.replicated)}, places)
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)


def _own_dimensions(name: str, values: np.ndarray) -> list[str]:
    return [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
