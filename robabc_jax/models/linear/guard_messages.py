"""A linear model's parameters, and what the guard did, in the user's words."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from robabc_jax.core.covariances import entries
from robabc_jax.core.lists import abridged
from robabc_jax.models.design import Design
from robabc_jax.models.linear.guard import RoughFit
from robabc_jax.models.linear.structure import Effects

_NAMED_IN_A_NOTE = 20


def parameter_names(design: Design) -> tuple[tuple[str, ...], tuple[str, ...]]:
    named = [(name, "fixed") for name in design.fixed_names]
    for term in design.random:
        for i, j in entries(len(term.names)):
            if i == j:
                named.append((f"var({term.names[i]}|{term.group})", "variance"))
            else:
                named.append((f"cov({term.names[i]},{term.names[j]}|{term.group})", "covariance"))
    names, kinds = zip(*named, ("var(residual)", "variance"), strict=True)
    return names, kinds


def touched_by_guard(design: Design, effects: Sequence[Effects], rough: RoughFit) -> dict[str, Any]:
    levels = zip(effects, rough.levels, strict=True)
    return {
        "guarded_rows": tuple(str(row) for row in design.rows[rough.rows]),
        "_guarded_positions": tuple(np.arange(len(design.rows))[rough.rows].tolist()),
        "guarded_groups": tuple((own.group, own.levels[i]) for own, found in levels for i in found),
    }


def _listed(design: Design, effects: Sequence[Effects], rough: RoughFit) -> str:
    touched = touched_by_guard(design, effects, rough)
    groups = [f"{group} {level}" for group, level in touched["guarded_groups"]]
    return abridged(
        groups + [f"{design.row_word} {row}" for row in touched["guarded_rows"]], _NAMED_IN_A_NOTE
    )


def guard_note(design: Design, effects: Sequence[Effects], rough: RoughFit) -> tuple[str, ...]:
    listed = _listed(design, effects, rough)
    return (
        (f"The guard pulled in what looks like gross error: {listed}. Check these data.",) if listed else ()
    )


def advice(design: Design, effects: Sequence[Effects], rough: RoughFit, guard: bool) -> str:
    listed = _listed(design, effects, rough)
    if effects and listed and not guard:
        return f"Gross errors break these equations ({listed}): fit with the guard on."
    return "Too many outliers or tied values, or too few rows for this model, can cause that."
