"""The screen of a formula model, in the user's names."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from robabc_jax.models.designs.design import Design
from robabc_jax.models.interface.reporter import SetAside
from robabc_jax.models.screen.evidence import Setting


def named(design: Design, rows: np.ndarray, levels: Sequence[np.ndarray]) -> SetAside:
    """From the places of some rows, and of some levels of each grouping."""
    each = zip(design.groups.items(), levels, strict=True)
    return SetAside(
        rows=tuple(str(row) for row in design.rows[rows]),
        positions=tuple(rows.tolist()),
        groups=tuple((group, own.levels[i]) for (group, own), found in each for i in found),  # type: ignore[index]
    )


def set_aside_by(design: Design, screened: Any) -> SetAside:
    """What is more often set aside than not. The ``moves`` of ``screened`` are in the user's units."""
    if not (probabilities := screened.probabilities):
        return SetAside()
    rows, *levels = (np.flatnonzero(each > 0.5) for each in screened.set_aside)
    by_level = zip(design.groups.items(), probabilities[1:], strict=True)
    moves = {} if screened.moves is None else screened.moves.notable(design.fixed_names)
    return replace(
        named(design, rows, levels),
        row_probabilities=probabilities[0],
        group_probabilities={
            group: dict(zip(own.levels or (), each.tolist(), strict=True)) for (group, own), each in by_level
        },
        shares=tuple(
            zip(["rows", *design.groups], (float(each.mean()) for each in screened.set_aside), strict=True)
        ),
        moves={name: each for name, each in moves.items() if name in design.parameters},
    )


def setting_of(
    design: Design, fitted: np.ndarray, continuous: bool, zero_chances: np.ndarray | None = None
) -> Setting:
    about = design.response_name, design.response, fitted, design.predictors, design.groups
    options = design.zero is not None, design.series is not None or design.se is not None
    return Setting(*about, True, continuous, design.trials, zero_chances, design.family, *options)
