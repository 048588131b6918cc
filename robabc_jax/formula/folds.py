"""Candidate models on the rows that they share, and the folds in which those are held out."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.formula.builders import model_from_design
from robabc_jax.formula.designs import build_design, design_options
from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.padding import for_a_batch
from robabc_jax.models.designs.reporter import DesignReporter
from robabc_jax.models.interface.model import Model
from robabc_jax.tables.factors import factor_of
from robabc_jax.tables.table import Table, as_table

_UNSEEN = 1e-9  # a share of a column's square length


class Candidate(NamedTuple):
    design: Design
    options: dict[str, Any]  # of ``model_from_design``

    def on(self, rows: np.ndarray) -> "Candidate":
        """Its levels, centres and bases are those of these rows alone."""
        weights, table = self.options["leverage"], self.design.table.take(rows)
        options = self.options | ({"leverage": np.asarray(weights)[rows]} if np.ndim(weights) else {})
        return Candidate(build_design(self.design.formula, table, **design_options(options)), options)

    def split(self, held: np.ndarray) -> tuple[Callable[[], Model], Design]:
        """What builds a model of the other rows, and these rows as it encodes them, with their responses."""
        whole, (design, options) = self.design, self.on(~held)
        if not np.array_equal(design.response, whole.response[~held]):
            raise InputError(f"{whole.response_name} changes with the rows. Compute it in a column first.")
        new = design.encoder(whole.table.take(held))
        sides = None if whole.censoring is None else whole.censoring[held]
        build = partial(model_from_design, design, pad=for_a_batch(len(held)), **options)
        return build, replace(new, response=whole.response[held], censoring=sides)


def candidates_of(models: Mapping[Any, Model]) -> tuple[dict[Any, Candidate], list[str]]:
    """On the rows that all of them use; and a note if that loses some."""
    found = {}
    for name, model in models.items():
        source = model.specification.source
        assert isinstance(model.reporter, DesignReporter)
        found[name] = Candidate(replace(model.reporter.design, table=source.table), source.options)
    labels = [pd.Index(each.design.rows) for each in found.values()]
    if all(each.equals(labels[0]) for each in labels):
        return found, []
    first, *others = labels
    shared = first[np.all([first.isin(each) for each in others], 0)]
    if not all(each.is_unique for each in labels) or 2 * len(shared) < min(map(len, labels)):
        raise InputError("The candidates have different rows. Build them all from one table.")
    places = (each.get_indexer(shared) for each in labels)
    sizes = listing(f"{name} has {len(each):,}" for name, each in zip(found, labels, strict=True))
    return {name: each.on(next(places)) for name, each in found.items()}, (
        [f"Only the {len(shared):,} rows that all candidates have are used ({sizes})."]
        if len(shared) < max(map(len, labels))
        else []
    )


def units_of(table: Table | None, count: int, group: Any) -> np.ndarray:
    """What is held out whole, as a number for each of ``count`` rows. A NumPyro model has no table."""
    if group is None:
        return np.arange(count)
    if not isinstance(group, str):
        if np.shape(group) != (count,):
            raise InputError(f"group must name a column, or have a label for each of the {count:,} rows.")
        table, group = as_table({"group": group}), "group"
    if table is None:
        raise InputError(f"NumPyro models have no column {group!r}. Give group its values, one a row.")
    columns = [table.column(name) for name in ([group] if group in table.columns else group.split(":"))]
    for column in columns:
        if (missing := column.codes < 0).any():
            raise InputError(f"The group {column.name!r} is missing in {column.where(missing)}.")
    return np.unique([factor_of(column).codes for column in columns], axis=1, return_inverse=True)[1].ravel()


def folds_of(
    candidates: Mapping[Any, Candidate], units: np.ndarray, count: int, seed: int
) -> list[np.ndarray]:
    """Masks of rows. A unit is in none if, without it, some candidate would lack a level or a column."""
    fold = (np.random.default_rng(seed).permutation(units.max() + 1) % count)[units]
    bases = [
        orthonormalise(each)[0] for own in candidates.values() for each in _columns(own.design) if each.size
    ]
    found = []
    for held in (fold == each for each in range(count)):
        for basis in bases:
            sizes, directions = np.linalg.eigh(basis[~held].T @ basis[~held])
            needed = ((basis @ directions[:, sizes < _UNSEEN * (basis[:, 0] ** 2).sum()]) ** 2).sum(
                1
            ) > _UNSEEN
            held &= ~np.isin(units, units[needed])
        found.append(held)
    return [each for each in found if each.any()]


def _columns(design: Design) -> Iterator[np.ndarray]:
    yield design.fixed
    if design.zero is not None:
        yield design.zero.columns
    if design.levels:
        yield np.eye(len(design.levels))[design.response.astype(int) - 1]
    if (spread := design.spread) is not None:
        yield np.column_stack([np.eye(len(spread.levels))[spread.index], spread.columns])
