"""What separation and saturation mean for a count model's results, in the user's words."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from robabc_jax.core.lists import abridged
from robabc_jax.core.warning_records import Kind, WarningRecord
from robabc_jax.models.design import Design
from robabc_jax.models.glm.anchor import Limit
from robabc_jax.models.glm.separation import Geometry

_NAMED = 12


def _named(design: Design, marked: np.ndarray) -> str:
    return abridged(np.array(design.fixed_names)[marked].tolist(), _NAMED, last=" and ")


def _rows(design: Design, marked: np.ndarray) -> str:
    return f"{design.row_word}{'s' * int(marked.sum() > 1)} {abridged(design.rows[marked], 3)}"


def separation_warnings(
    design: Design, geometry: Geometry, separated: np.ndarray, shown: str
) -> Iterator[WarningRecord]:
    if separated.any():
        names = _named(design, geometry.involved(geometry.directions(~separated)[0]))
        outcome = "a count of 0" if design.trials is None else "the outcome"
        yield WarningRecord(
            Kind.SEPARATION,
            names,
            f"Separation: only the prior bounds {names}, which can predict {outcome} "
            f"perfectly in {separated.sum():,} of {len(separated):,} rows ({_rows(design, separated)}). "
            f"No finite estimate exists: the value and standard error shown are those of {shown}. "
            "The posterior is valid, but depends on that prior: choose it with care.",
        )


def limit_warnings(limit: Limit) -> Iterator[WarningRecord]:
    design, count = limit.design, len(limit.separated)
    named, rows = partial(_named, design), partial(_rows, design)
    yield from separation_warnings(design, limit.geometry, limit.separated, "a fit penalised by the prior")
    if limit.running_off.any():
        yield WarningRecord(
            Kind.SEPARATION,
            named(limit.running_off),
            f"Near separation: only the prior bounds {named(limit.running_off)}, since the few rows that "
            "overlap look like outliers. The robust equations have no finite root: the estimates and "
            "standard errors shown are those of a fit penalised by the prior. Choose that prior with care, "
            "or raise c1 to give those rows more say.",
        )
    if count == len(design.fixed_names) > 1:
        yield WarningRecord(
            Kind.UNCHECKED_ROWS,
            rows(np.ones(count, bool)),
            f"The model is saturated: {count:,} rows with {count:,} coefficients cannot check each other, so "
            "neither an outlier nor overdispersion can show. The posterior is the classical one.",
        )
    elif limit.lone.any():
        yield WarningRecord(
            Kind.UNCHECKED_ROWS,
            rows(limit.lone),
            f"No other row can check {rows(limit.lone)}: a row with a coefficient to itself is believed as "
            "it stands.",
        )
