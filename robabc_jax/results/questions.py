"""What a posterior's ``means``, ``slopes`` and ``anova`` are asked, put to the terms of its formula."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from robabc_jax.base.errors import InputError, check_choice, warn
from robabc_jax.base.escaping import listing
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.formula.encoder import Encoder
from robabc_jax.formula.expressions import columns_of
from robabc_jax.formula.grid import Cells, Grid
from robabc_jax.formula.marginals import Linear, Marginals
from robabc_jax.formula.scales import Scale, link_label, response_scale, shown_response
from robabc_jax.results.curved_means import level_chances, with_zeros
from robabc_jax.results.means import MOST_QUANTITIES, Coefficients, Labels, Layout
from robabc_jax.tables.factors import Factor
from robabc_jax.tables.phrases import count

# The last are the draws, unless the quantities are linear in the coefficients.
Question = tuple[Layout, Linear, Scale | None, np.ndarray | None]


def _columns(grid: Grid, given: Any) -> tuple[str, ...]:
    """From a name, a list of them, or text such as ``a:b``."""
    if given is None:
        return ()
    if isinstance(given, str) and given not in grid.axes and "(" not in given:
        given = given.removeprefix("~").replace("*", ":").replace("+", ":").replace(",", ":").split(":")
    names = [given] if isinstance(given, str) or not np.iterable(given) else given
    return tuple(dict.fromkeys(map(grid.axis_named, names)))


def _layout(
    grid: Grid, title: str, label: str, compared: Sequence[str], by: Sequence[str]
) -> tuple[Layout, Cells]:
    """A nested factor is shown with its outer ones."""
    for name in (*by, *compared):
        if name in by and name in compared:
            raise InputError(f"{name!r} is both compared and in by.")
        if inner := [each for each in by if name in compared and name in grid.outer(each)]:
            raise InputError(f"{inner[0]!r} is nested in {name!r}, so {name!r} cannot be compared within it.")
        if not (name in grid.cuts or name in grid.placed or grid.encoder.reference[name].labels):
            raise InputError(
                f"{name!r} is numeric. Give its values with at={{{name!r}: [...]}} (--at), or ask for its "
                f"slope; if they are levels, write factor({name}) in the formula."
            )
    by = grid.with_outer(by)
    compared = tuple(name for name in grid.with_outer(compared) if name not in by)
    shown = grid.shown((*by, *compared))
    if (size := len(shown.codes)) > MOST_QUANTITIES:
        raise InputError(f"That is {size:,} quantities; the limit is {MOST_QUANTITIES:,}.")
    families: dict[Labels, list[Labels]] = {}
    for family, level in zip(grid.labels(shown, by), grid.labels(shown, compared), strict=True):
        families.setdefault(family, []).append(level)
    others = [name for name in grid.axes if name not in shown.names]
    notes = []
    if averaged := [name for name in others if len(grid.axes[name].labels) > 1]:
        notes.append(f"Averaged over {listing(averaged)}, with equal weights.")
    held, warnings = _held(grid, others)
    return Layout(title, label, compared, by, families, (*notes, *_nesting(grid), *held), warnings), shown


def _nesting(grid: Grid) -> list[str]:
    return [
        f"{name} is nested in {listing(nest.outer)}, so only the combinations that occur are used."
        for name, nest in grid.encoder.nests.items()
    ]


def _held(grid: Grid, names: Sequence[str]) -> tuple[list[str], tuple[WarningRecord, ...]]:
    """Notes on where these columns are held, and warnings on means that are not typical values."""
    points = {name: labels[0] for name in names if len(labels := grid.axes[name].labels) == 1}
    where = listing((f"{name} = {label}" for name, label in points.items()), limit=len(points))
    notes, warnings = [f"At {where}."] if points else [], []
    for name in (name for name in names if name not in (*grid.placed, *grid.cuts)):
        known = grid.encoder.reference[name]
        if known.left_out:
            notes.append(
                f"That ignores {count(known.left_out, 'far value')} of {name}, in rows that the fit sets "
                "aside or gives little weight."
            )
        if known.off_centre:
            text = (
                f"{name} is held at its mean, {points[name]}, which far values pull outside the middle half "
                f"of its values ({' to '.join(map(known.written, known.quartiles))}). They may be a "
                "long tail, or codes such as 999. For means and slopes, choose a value with at= (--at)."
            )
            warnings.append(WarningRecord(Kind.DATA, name, text))
    return notes, tuple(warnings)


def ask_means(
    encoder: Encoder, factors: Any, by: Any, at: Any, scale: str, coefficients: Coefficients | None = None
) -> Question:
    """Without ``coefficients``, the question is only checked."""
    check_choice("scale", scale, ("link", "response"))
    grid = Grid.of(encoder.joint if scale == "response" else encoder, at)
    response = shown_response(encoder.syntax.response, encoder.family)
    if by is None and isinstance(factors, str) and "|" in factors and factors not in grid.axes:
        factors, by = factors.split("|", 1)
    compared, within = _columns(grid, factors), _columns(grid, by)
    other = response_scale(response, encoder.family)
    if scale == "response" and other is None:
        raise InputError(f"{response.name} cannot be transformed back. Use derive on its means.")
    same = other is None or (other.label == response.name and not encoder.family.link)
    chosen = other if scale == "response" and not same else None
    label = chosen.label if chosen else link_label(response, encoder.family)
    layout, shown = _layout(grid, "Marginal means", label, compared, within)
    note = (
        chosen.note if chosen else "" if same else 'scale="response" (--scale response) transforms them back.'
    )
    if chosen and encoder.family.link and encoder.syntax.random:
        note = "They are for a typical group, whose random effects are 0."
    if encoder.zero and not chosen:
        note = 'They leave out the extra zeros. scale="response" (--scale response) includes them.'
    if encoder.levels and not chosen:
        note = (
            '0 is the mean threshold. scale="response" (--scale response) gives the levels\' probabilities.'
        )
    layout = layout._replace(notes=(*layout.notes, *filter(None, [note])))
    linear = Marginals(encoder).means(grid, shown)
    if coefficients and chosen and encoder.zero:
        of_zero = Marginals(encoder.of_zero).means(grid, shown)
        return with_zeros(layout, linear, of_zero, chosen, coefficients)
    if coefficients and chosen and encoder.levels:
        return level_chances(layout, linear, response.name, encoder.levels.levels, coefficients)
    return layout, linear, chosen, None


def ask_slopes(encoder: Encoder, covariate: Any, by: Any, at: Any) -> Question:
    grid = Grid.of(encoder, at)
    name, compared = grid.axis_named(covariate), _columns(grid, by)
    uses = [encoder.examples[each] for each in encoder.syntax.variables if name in grid.axes_of([each])]
    offsets = [f"offset({each.name})" for each in encoder.syntax.offsets if name in each.columns]
    if not uses and not any(name in columns_of(term) for term in grid.cuts.values()):
        raise InputError(f"{name!r} is only in {listing(offsets)}, so it has no slope to estimate.")
    if all(isinstance(each, Factor) for each in uses) or grid.axes[name].kind not in ("number", "days"):
        raise InputError(f"{name!r} is a factor, which has no slope. Ask for its means.")
    if not (encoder.reference[name].spread or encoder.reference[name].labels):
        raise InputError(f"{name!r} is constant, so it has no slope.")
    if len(grid.axes[name].labels) > 1 and name in grid.placed:
        compared = tuple(dict.fromkeys([*compared, name]))
    label = f"slope of {link_label(encoder.syntax.response, encoder.family)} in {name}"
    layout, shown = _layout(
        grid, "Slopes", label + ", per day" * (grid.axes[name].kind == "days"), compared, ()
    )
    if offsets:
        layout = layout._replace(notes=(*layout.notes, f"The slope leaves out {listing(offsets)}."))
    return layout, Marginals(encoder).slopes(grid, shown, name), None, None


def anova(encoder: Encoder, coefficients: Coefficients) -> pd.DataFrame:
    grid = Grid.of(encoder)
    interacting = (each for term in encoder.syntax.fixed if len(term) > 1 for each in term)
    numeric = [each for each in interacting if not isinstance(encoder.examples[each], Factor)]
    notes, warnings = _held(grid, columns_of(numeric))
    rows, incomplete = {}, []
    tested = list(Marginals(encoder).hypotheses(grid))
    if encoder.zero:
        of_zero = Marginals(encoder.of_zero).hypotheses(Grid.of(encoder.of_zero))
        tested += [(f"zero({term})", *rest) for term, *rest in of_zero]  # type: ignore[misc]
    for term, weights, wanted in tested:
        evidence, size = math.nan, len(weights)
        if size:
            values = coefficients.posterior._derived({term: coefficients.draws @ weights.T})
            evidence = values.fbst(term)
        if size < wanted:
            text = f"only {size} of its {wanted} degrees of freedom are tested" if size else "it has no test"
            text = f"Some combinations of levels have no rows, so {term} is not wholly estimable: {text}."
            incomplete.append(WarningRecord(Kind.NOT_ESTIMABLE, term, text))
        rows[term] = size, evidence
    warn([*warnings, *incomplete])
    table = pd.DataFrame(rows.values(), pd.Index(list(rows), name="term"), ["df", "fbst"])
    averaged = "Each term is tested on average over the factors that it interacts with."
    table.attrs["notes"] = [averaged, *_nesting(grid), *notes]
    return table
