"""Estimates and warnings to and from the parts of a stored record."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from robabc_jax.base.warning_records import Kind, Warned, WarningRecord
from robabc_jax.results.estimate import Estimate
from robabc_jax.storage.records import (
    ESTIMATE_ARRAYS,
    ESTIMATE_FIELDS,
    OPTIONAL_ESTIMATE_ARRAYS,
    OPTIONAL_ESTIMATE_FIELDS,
    OPTIONAL_ESTIMATE_TABLES,
    Record,
)

_KNOWN = set(Kind) - {Kind.UNKNOWN}
_OPTIONAL = (*OPTIONAL_ESTIMATE_FIELDS, *OPTIONAL_ESTIMATE_ARRAYS)


def warning_kinds(result: Warned) -> Record:
    return {"warning_kinds": [[each.kind.value, each.subject] for each in result._warning_records]}


def known_warnings(stored: Mapping[str, Any]) -> tuple[WarningRecord, ...]:
    """A file may have no kinds, or those of a later release."""
    pairs = zip(stored.get("warning_kinds", ()), stored["warnings"], strict=False)
    return tuple(
        WarningRecord(Kind(kind), subject, text) for (kind, subject), text in pairs if kind in _KNOWN
    )


def estimate_record(estimate: Estimate) -> Record:
    record = {key: getattr(estimate, key) for key in (*ESTIMATE_FIELDS, *ESTIMATE_ARRAYS)}
    record |= {key: getattr(estimate, f"_{key}") for key in _OPTIONAL} | warning_kinds(estimate)
    record |= {key: getattr(estimate, key) for key in OPTIONAL_ESTIMATE_TABLES}
    if estimate._excused is not None:
        record["excused"] = [len(estimate._excused), np.flatnonzero(estimate._excused).tolist()]
    return record | {"rows": None if estimate.rows is None else list(map(str, estimate.rows))}


def estimate_from(stored: Record) -> Estimate:
    fields = {key: stored[key] for key in (*ESTIMATE_FIELDS, *ESTIMATE_ARRAYS, "rows")}
    fields |= {f"_{key}": stored[key] for key in _OPTIONAL if key in stored}
    fields |= {key: stored.get(key, {}) for key in OPTIONAL_ESTIMATE_TABLES}
    if "excused" in stored:
        size, positions = stored["excused"]
        fields["_excused"] = np.isin(np.arange(size), positions)
    return Estimate(**fields, _known_warnings=known_warnings(stored))
