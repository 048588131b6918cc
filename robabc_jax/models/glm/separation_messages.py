"""What separation and saturation mean for a count model's results, in the user's words."""

from collections.abc import Iterator

import numpy as np

from robabc_jax.core.lists import abridged
from robabc_jax.core.warning_records import Kind, WarningRecord
from robabc_jax.models.glm.anchor import Limit

_NAMED = 12


def limit_warnings(limit: Limit) -> Iterator[WarningRecord]:
    design, count = limit.design, len(limit.separated)

    def named(marked: np.ndarray) -> str:
        return abridged(np.array(design.fixed_names)[marked].tolist(), _NAMED, last=" and ")

    def rows(marked: np.ndarray) -> str:
        return f"{design.row_word}{'s' * int(marked.sum() > 1)} {abridged(design.rows[marked], 3)}"

    if limit.separated.any():
        outcome = "a count of 0" if design.trials is None else "the outcome"
        yield WarningRecord(
            Kind.SEPARATION,
            named(limit.unbounded),
            f"Separation: only the prior bounds {named(limit.unbounded)}, which can predict {outcome} "
            f"perfectly in {limit.separated.sum():,} of {count:,} rows ({rows(limit.separated)}). No finite "
            "estimate exists: the value and standard error shown are those of a fit penalised by the prior. "
            "The posterior is valid, but depends on that prior: choose it with care.",
        )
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
