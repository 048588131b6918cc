"""``cross_validate``: which of some models predicts held-out data best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robabc_jax.api.batching import own_devices
from robabc_jax.base.errors import (
    ConvergenceError,
    InputError,
    check_flags,
    check_texts,
    check_whole,
    warn,
)
from robabc_jax.base.escaping import listing
from robabc_jax.batches.chunk import Settings
from robabc_jax.batches.engine import run_batch
from robabc_jax.batches.jobs import jobs_of_models
from robabc_jax.fitting.runtime import check_seed
from robabc_jax.formula.common_scale import common_scale
from robabc_jax.formula.folds import candidates_of, folds_of, units_of
from robabc_jax.models.interface.model import Model
from robabc_jax.results.held_out import floored, log_predictions
from robabc_jax.samplers.methods import Request
from robabc_jax.tables.phrases import places


def cross_validate(
    models: Mapping[Any, Model],
    *,
    group: str | None = None,
    folds: int = 5,
    seed: int = 0,
    method: str = "auto",
    ess: int = 400,
    precision: str | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Score formula models on the same held-out rows. The best comes first.

    ``score`` sums the log predictive densities, with a floor under which a gross error costs every candidate
    the same. ``difference`` is from the best, and ``se`` is its standard error. The options that are not
    listed here are those of ``batch``.

    Args:
        models: by name, each from ``from_formula`` on one table. Their left sides may be different transforms
            of one column.
        group: a column, or ``"site:id"``, whose levels are held out whole. That scores predictions for new
            groups. Otherwise rows are held out, and are predicted from the other rows of their groups too.
        folds: how many times each model is fitted.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError(
            'cross_validate takes two models or more by name, such as {"a": model_a, "b": model_b}.'
        )
    check_texts(group=group)
    check_whole(2, folds=folds)
    check_seed(seed)
    check_flags(optional=True, progress=progress)
    request, (devices, precision) = Request(method=method, ess=ess), own_devices(device, precision)
    candidates, notes = candidates_of(models)
    scales = common_scale({name: each.design for name, each in candidates.items()})
    design = next(iter(candidates.values())).design
    units = units_of(design, group)
    masks = folds_of(candidates, units, folds, seed)
    scored = np.sum(masks, 0, bool) & np.ones(len(units), bool)
    if len(np.unique(units[scored])) < 2:
        raise InputError(
            f"Too few {f'levels of {group!r}' if group else 'rows'} can be held out: a candidate needs each "
            "of them for a coefficient. Write that factor as a random effect."
        )
    if not scored.all():
        where = places(design.row_word, design.rows[~scored])
        notes.append(
            f"Never held out, since a candidate would then lack one of its levels or columns: {where}."
        )

    builders, designs = {}, {}
    for place, (name, candidate) in enumerate(candidates.items()):
        for fold, held in enumerate(masks):
            try:
                builders[place, fold], designs[place, fold] = candidate.split(held)
            except InputError as error:
                raise InputError(f"{name!r} cannot be fitted without one of the folds. {error}") from None
    settings = Settings(request, seed, precision, None, False, True, 1.0, device, devices, len(masks))
    fits = run_batch(jobs_of_models(builders), settings, None, None, progress)

    scores, reasons, statuses = {}, fits.reasons, fits.statuses
    for place, (name, scale) in enumerate(scales.items()):
        logs, doubts = np.zeros(len(units)), [key for key in reasons if key[0] == place]
        if failed := [key for key in doubts if statuses[key] == "failed"]:
            raise ConvergenceError(f"{name!r} failed in {len(failed)} of the folds. {reasons[failed[0]]}")
        if doubts:
            notes.append(f"{name!r} cannot be relied on in {len(doubts)} of the folds. {reasons[doubts[0]]}")
        for fold, held in enumerate(masks):
            logs[held] = log_predictions(fits[place, fold], designs[place, fold], seed)
        own = floored(logs + scale.log_slopes, scale.values, scale.kinds)
        scores[name] = np.bincount(units, own * scored)[np.unique(units[scored])]
    if broken := [name for name, own in scores.items() if not np.isfinite(own).all()]:
        raise ConvergenceError(f"Some predictions of {listing(broken)} are not finite, so there is no score.")
    warn(notes)
    return _ranked(scores, notes)


def _ranked(scores: Mapping[Any, np.ndarray], notes: list[str]) -> pd.DataFrame:
    """From the scores of the units that were held out."""
    names = sorted(scores, key=lambda name: -scores[name].sum())
    own = np.array([scores[name] for name in names])
    gaps = own - own[0]
    columns = {
        "score": own.sum(1),
        "difference": gaps.sum(1),
        "se": gaps.std(1, ddof=1) * own.shape[1] ** 0.5,
    }
    table = pd.DataFrame(columns, index=pd.Index(names, name="model", tupleize_cols=False))
    table.attrs["warnings"] = tuple(notes)
    return table
