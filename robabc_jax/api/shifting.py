"""``sensitivity``: move one observation, and watch each posterior."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from robabc_jax.api.batching import batch
from robabc_jax.api.formulas import from_formula
from robabc_jax.base.errors import InputError, as_list
from robabc_jax.base.escaping import listing
from robabc_jax.formula.builders import check_kept, model_from_design
from robabc_jax.formula.designs import build_design, design_options
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.models.interface.model import Model
from robabc_jax.models.location_scale import location_scale
from robabc_jax.results.sensitivity import Sensitivity
from robabc_jax.samplers.legs import refusal
from robabc_jax.samplers.methods import METHODS

_PAPER_SHIFTS = np.arange(-15, 16)


class _Source(NamedTuple):
    response: np.ndarray
    rows: list[str]
    build: Callable[[np.ndarray], Model]


@on_the_host()
def sensitivity(
    source: Any,
    data: Any = None,
    *,
    row: Any = None,
    shifts: Sequence[float] | np.ndarray | None = None,
    methods: str | Sequence[str] | None = None,
    ess: int = 1000,
    seed: int = 0,
    device: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Sensitivity:
    """Add each of ``shifts`` to the response of one row, and fit again: the paper's Figure 2.

    The other options are those of ``location_scale`` for a sample, and of ``from_formula`` for a formula.

    Args:
        source: a sample, or a formula for ``data``.
        row: the row to move, as results name it: a frame's label, a file's line, or the place in a sample
            counted from 1. By default the one with the median response.
        shifts: in the units of the formula's left side; 0 is always added. By default −15 to 15 times the
            robust residual standard deviation, rounded to one digit. Counts have no default.
        methods: "robust" and any of the methods of ``sample``. By default "robust", "classical" and, for
            independent observations, "empirical".
    """
    response, rows, build = _source(source, data, options)
    original, place = build(response), _place(row, rows, response)
    chosen = _methods(methods, original)
    amounts = _shifts(_PAPER_SHIFTS * _unit(original) if shifts is None else shifts)

    def moved(shift: float) -> Model:
        return build(response + shift * (np.arange(len(response)) == place))

    fits = {
        name: batch(
            {(name, shift): partial(moved, shift) for shift in amounts},
            method="auto" if name == "robust" else name,
            ess=ess,
            seed=seed,
            device=device,
            progress=progress,
        )
        for name in chosen
    }
    return Sensitivity(
        fits,
        shifts=amounts,
        row=rows[place],
        value=float(response[place]),
        formula=original.labels.formula,
        n_obs=len(response),
        _data_warnings=original.reporter.data_warnings,
        _row_word=original.labels.row_word,
    )


def _source(source: Any, data: Any, options: dict[str, Any]) -> _Source:
    formula = isinstance(source, str)
    if isinstance(source, Model) or formula == (data is None):
        raise InputError("sensitivity takes a sample alone, or a formula and its data")
    known = inspect.signature(from_formula if formula else location_scale).parameters  # type: ignore[arg-type]
    if unknown := [name for name in options if name not in known or name in ("formula", "y")]:
        raise InputError(f"sensitivity of a {'formula' if formula else 'sample'} has no {listing(unknown)}")
    if not formula:
        build: Callable[[np.ndarray], Model] = partial(location_scale, **options)
        count = build(source).labels.n_obs
        return _Source(np.asarray(source, float), [str(place + 1) for place in range(count)], build)
    design = build_design(source, data, **design_options(options))
    check_kept(design, design.rows, options)
    if design.levels:
        raise InputError("sensitivity adds to a response, which ordinal levels do not allow")
    return _Source(
        design.response,
        [str(label) for label in design.rows],
        lambda y: model_from_design(replace(design, response=y), **options),
    )


def _place(row: Any, rows: list[str], response: np.ndarray) -> int:
    if row is None:
        return int(np.argsort(response, kind="stable")[len(rows) // 2])
    if rows.count(str(row)) != 1:
        found = "is no usable row" if str(row) not in rows else "are several rows"
        raise InputError(f"there {found} {row!r}: the rows are {listing(rows)}")
    return rows.index(str(row))


def _methods(methods: str | Sequence[str] | None, model: Model) -> list[str]:
    possible = ["auto", *(name for name in METHODS if not refusal(name, model.problem))]
    if methods is None:
        return ["robust", *(name for name in ("empirical", "classical") if name in possible)]
    names = list(dict.fromkeys(as_list("methods", methods)))
    if not names or not set(names) <= {"robust", *possible}:
        raise InputError(f"methods for this model are among robust, {', '.join(possible)}; not {names}")
    return names


def _unit(model: Model) -> float:
    """The residual standard deviation at the model's robust start, to one digit."""
    kind = model.labels.kinds[-1]
    if kind not in ("scale", "variance") or "family" in model.specification.options:
        raise InputError("give shifts that keep the response possible: for counts, whole numbers")
    value = float(model.problem.parameters.report(model.problem.start)[-1])
    return float(f"{value if kind == 'scale' else value**0.5:.0e}")


def _shifts(given: Any) -> tuple[float, ...]:
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not values.any() or not np.isfinite(values).all():
        raise InputError(f"shifts must be a list of finite numbers, not all 0; got {given!r}")
    # Rounding makes 3 × 0.1 the 0.3 by which a user would look it up.
    return tuple(sorted({0.0, *(float(f"{value:.15g}") for value in values)}))
