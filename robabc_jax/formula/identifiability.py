"""Refusing designs whose parameters the data cannot tell apart."""

from collections.abc import Sequence

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.formula.groups import per_level
from robabc_jax.formula.rank import dependences, scaled_triangle, too_few_rows
from robabc_jax.models.designs.design import Design, RandomTerm
from robabc_jax.tables.phrases import first_few


def check_design(fixed: np.ndarray, random: Sequence[RandomTerm], *, residual: bool) -> None:
    """``fixed`` has full rank. Without a ``residual`` variance or dispersion, each row may have an effect."""
    rows, width = fixed.shape
    if random and rows <= width:
        raise InputError(too_few_rows(rows, width))
    for term in random:
        _check_sizes(term, rows, residual)
    for position, term in enumerate(random):
        _check_distinct([other for other in random[: position + 1] if _same_groups(other, term)])
        _check_slopes_vary(term)
    if small := [term for term in random if len(term.levels) <= width]:
        triangle, units = scaled_triangle(fixed)
        for term in small:
            _check_not_fixed(term, fixed, triangle * units)


def check_residual_variance(design: Design) -> None:
    """A Gaussian model needs a row to spare. Counts do not: their variance follows from their mean."""
    rows, width = design.fixed.shape
    if rows <= width:
        raise InputError(" ".join([too_few_rows(rows, width), *design.notes]))


def _written(term: RandomTerm) -> str:
    effects = ["1" if name == "Intercept" else name for name in term.names]
    return f"({' + '.join(effects if '1' in effects else ['0', *effects])} | {term.group})"


def _check_sizes(term: RandomTerm, rows: int, residual: bool) -> None:
    levels = len(term.levels)
    if levels == 1:
        raise InputError(
            f"The grouping {term.group!r} has only one level ({term.levels[0]!r}), "
            "so its variance cannot be estimated."
        )
    if residual and levels == rows:
        raise InputError(
            f"The grouping {term.group!r} has one row in each group, so its variance cannot be told from the "
            "residual variance."
        )
    if levels * len(term.names) > rows - residual:
        raise InputError(
            f"{_written(term)} has {levels * len(term.names):,} random effects for {rows:,} rows. "
            "It needs more rows than random effects: drop a slope."
        )


def _same_groups(one: RandomTerm, other: RandomTerm) -> bool:
    return len(one.levels) == len(other.levels) and per_level(one.index, other.index) is not None


def _check_distinct(terms: Sequence[RandomTerm]) -> None:
    """The last of these terms on the same groups must add something to the others."""
    last = terms[-1]
    for other in terms[:-1]:
        if shared := [name for name in last.names if name in other.names]:
            same = (
                ""
                if other.group == last.group
                else f" ({other.group!r} and {last.group!r} form the same groups)"
            )
            raise InputError(
                f"The random terms {_written(other)} and {_written(last)} "
                f"duplicate {first_few(shared)}{same}. "
                "Keep it in one of them; (0 + x | g) is a slope without an intercept."
            )
    if len(terms) > 1:
        names = [name for term in terms for name in term.names]
        for found in dependences(np.hstack([term.columns for term in terms])):
            raise InputError(found.refusal(names, f"The random effects of {last.group!r}"))


def _check_slopes_vary(term: RandomTerm) -> None:
    """Effects that are constant within groups show only as one variance for each kind of group."""
    size = len(term.names)
    kinds = per_level(term.index, term.columns) if size > 1 else None
    if kinds is not None and len(np.unique(kinds, axis=0)) < size * (size + 1) // 2:
        slopes = first_few([name for name in term.names if name != "Intercept"])
        raise InputError(f"{_written(term)} cannot be estimated: {slopes} never varies within a group.")


def _check_not_fixed(term: RandomTerm, fixed: np.ndarray, triangle: np.ndarray) -> None:
    """REML sees nothing of a random effect that lies in the span of the fixed effects."""
    for name, column in zip(term.names, term.columns.T, strict=True):
        effect = column / np.abs(column).max()
        sums = np.array([np.bincount(term.index, effect * predictor) for predictor in fixed.T])
        explained = np.sum(np.linalg.solve(triangle.T, sums) ** 2)
        if explained > (1 - 1e-10) * (effect @ effect):
            raise InputError(
                f"The fixed effects already give each level of {term.group!r} its own {name}, "
                f"so the variance in {_written(term)} cannot be estimated. "
                "Keep it as a fixed or as a random term, not both."
            )
