"""A linear model's parameters, and what the guard did, in the user's words."""

from collections.abc import Iterator, Sequence

from robabc_jax.core.covariances import entries
from robabc_jax.core.lists import abridged
from robabc_jax.core.reporter import Guarded
from robabc_jax.core.warning_records import Kind, WarningRecord
from robabc_jax.models.design import Design
from robabc_jax.models.linear.guard import RoughFit
from robabc_jax.models.linear.structure import Effects

_NAMED = 20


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


def touched_by_guard(design: Design, effects: Sequence[Effects], rough: RoughFit) -> Guarded:
    levels = zip(effects, rough.levels, strict=True)
    return Guarded(
        rows=tuple(str(row) for row in design.rows[rough.rows]),
        positions=tuple(rough.rows.tolist()),
        groups=tuple((own.group, own.levels[i]) for own, found in levels for i in found),
    )


def _listed(design: Design, touched: Guarded) -> str:
    groups = [f"{group} {level}" for group, level in touched.groups]
    return abridged(groups + [f"{design.row_word} {row}" for row in touched.rows], _NAMED)


def guard_warnings(design: Design, touched: Guarded) -> Iterator[WarningRecord]:
    if listed := _listed(design, touched):
        text = f"The guard pulled in what looks like gross error: {listed}. Check these data."
        yield WarningRecord(Kind.GUARD, listed, text)


def advice(design: Design, gross: Guarded, guard: bool) -> str:
    """``gross`` is what the guard touches, or would touch if it were on."""
    listed = _listed(design, gross)
    if design.random and listed and not guard:
        return f"Gross errors break these equations ({listed}): fit with the guard on."
    return "Too many outliers or tied values, or too few rows for this model, can cause that."
