"""A linear model's parameters and outliers, by the user's names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robabc_jax.core.covariances import entries
from robabc_jax.core.reporter import Guarded
from robabc_jax.models.design import Covariate, Design
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.linear.structure import Effects
from robabc_jax.models.screen.evidence import Setting
from robabc_jax.models.screen.guard import Guard
from robabc_jax.models.screen.messages import listed
from robabc_jax.models.screen.moves import Moves


def parameter_names(design: Design) -> tuple[tuple[str, ...], tuple[str, ...]]:
    named = [(name, "fixed") for name in design.fixed_names]
    for term in design.random:
        for i, j in entries(len(term.names)):
            if i == j:
                named.append((f"var({term.names[i]}|{term.group})", "variance"))
            else:
                named.append((f"cov({term.names[i]},{term.names[j]}|{term.group})", "covariance"))
    slopes, levels = ((), ("",)) if design.sigma is None else (design.sigma.names, design.sigma.levels)
    named += [(f"logvar({name}|residual)", "variance_slope") for name in slopes]
    named += [(f"var(residual|{level})" if level else "var(residual)", "variance") for level in levels]
    names, kinds = zip(*named, strict=True)
    return names, kinds


def correlation_priors(design: Design, concentration: float) -> dict[str, str]:
    terms = (term for term in design.random if term.names[1:])
    return {f"cor({','.join(term.names)}|{term.group})": f"LKJ({concentration:g})" for term in terms}


def _named(
    design: Design, effects: Sequence[Effects], rows: np.ndarray, levels: Sequence[np.ndarray]
) -> Guarded:
    return Guarded(
        rows=tuple(str(row) for row in design.rows[rows]),
        positions=tuple(rows.tolist()),
        groups=tuple(
            (own.group, own.levels[i]) for own, found in zip(effects, levels, strict=True) for i in found
        ),
    )


def guarded_by(
    design: Design,
    effects: Sequence[Effects],
    probabilities: Sequence[np.ndarray],
    set_aside: Sequence[np.ndarray],
    moves: Moves | None = None,
) -> Guarded:
    """What is more often set aside than not. ``moves`` are in the user's units."""
    if not probabilities:
        return Guarded()
    rows, *levels = (np.flatnonzero(each > 0.5) for each in set_aside)
    by_level = zip(effects, probabilities[1:], strict=True)
    names = ["rows", *(own.group for own in effects)]
    return replace(
        _named(design, effects, rows, levels),
        row_probabilities=probabilities[0],
        group_probabilities={
            own.group: dict(zip(own.levels, each.tolist(), strict=True)) for own, each in by_level
        },
        shares=tuple(zip(names, (float(each.mean()) for each in set_aside), strict=True)),
        moves={} if moves is None else moves.notable(design.fixed_names),
    )


def setting_of(
    design: Design,
    effects: Sequence[Effects],
    fitted: np.ndarray,
    continuous: bool,
    zero_chances: np.ndarray | None = None,
) -> Setting:
    groups = {own.group: Covariate(own.index, own.levels) for own in effects}
    about = design.response_name, design.response, fitted, design.predictors, groups
    return Setting(*about, True, continuous, design.trials, zero_chances)


def advice(design: Design, effects: Sequence[Effects], rough: RoughFit, guard: Guard) -> str:
    """For equations that have no root."""
    gross = listed(_named(design, effects, rough.rows, rough.levels), design.row_word)
    if effects and gross and guard != Guard():
        return (
            f"Gross errors break these equations ({gross}): let the screen set them aside, with guard=True."
        )
    return "Too many outliers or tied values, or too few rows for this model, can cause that."
