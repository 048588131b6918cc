"""What separation means for a count model's results, in the user's words."""

from collections.abc import Iterator

import numpy as np

from robabc_jax.base.lists import abridged
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.geometry import Geometry
from robabc_jax.models.families.counts import Counts

_NAMED = 12


def coefficient_names(design: Design, marked: np.ndarray) -> str:
    return abridged(np.array(design.fixed_names)[marked].tolist(), _NAMED, last=" and ")


def row_names(design: Design, marked: np.ndarray) -> str:
    return f"{design.row_word}{'s' * int(marked.sum() > 1)} {abridged(design.rows[marked], 3)}"


def separation_warnings(
    design: Design, geometry: Geometry, separated: np.ndarray, shown: str
) -> Iterator[WarningRecord]:
    if separated.any():
        names = coefficient_names(design, geometry.involved(geometry.directions(~separated)[0]))
        outcome = (
            "a count of 0"
            if issubclass(design.family, Counts) and not design.family.of_trials
            else "the outcome"
        )
        yield WarningRecord(
            Kind.SEPARATION,
            names,
            f"Separation: only the prior bounds {names}, which can predict {outcome} "
            f"perfectly in {separated.sum():,} of {len(separated):,} rows ({row_names(design, separated)}). "
            f"No finite estimate exists: the value and standard error shown are those of {shown}. "
            "The posterior is valid, but depends on that prior: choose it with care.",
        )
