"""``cross_validate``: which of some models predicts held-out data best."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from robabc_jax.api.batching import batch
from robabc_jax.base.errors import ConvergenceError, InputError, check_texts, check_whole, quietly, warn
from robabc_jax.base.escaping import listing
from robabc_jax.fitting.progress import progress_bar
from robabc_jax.fitting.runtime import check_seed
from robabc_jax.formula.common_scale import common_scale
from robabc_jax.formula.folds import candidates_of, folds_of, units_of
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.models.interface.model import Model
from robabc_jax.results.held_out import floored, log_predictions
from robabc_jax.tables.phrases import places


def cross_validate(
    models: Mapping[Any, Model],
    *,
    group: str | None = None,
    folds: int = 10,
    seed: int = 0,
    method: str = "auto",
    ess: int = 400,
    precision: str | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Score formula models on the same held-out rows. The best comes first.

    ``score`` sums the log predictive densities, with a floor under which a gross error costs every candidate
    the same. ``difference`` is from the best, and ``se`` is its standard error. The options that are not listed
    here are those of ``batch``.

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
    candidates, notes = candidates_of(models)
    scales = common_scale({name: each.design for name, each in candidates.items()})
    design = next(iter(candidates.values())).design
    units = units_of(design, group)
    masks = folds_of(candidates, units, folds, seed)
    scored = np.sum(masks, 0, bool) & np.ones(len(units), bool)
    if len(np.unique(units[scored])) < 2:
        raise InputError(
            f"Too few {f'levels of {group!r}' if group else 'rows'} can be held out: a candidate needs each of "
            "them for a coefficient. Write that factor as a random effect."
        )
    if not scored.all():
        where = places(design.row_word, design.rows[~scored])
        notes.append(
            f"Never held out, since a candidate would then lack one of its levels or columns: {where}."
        )

    parts = {}
    with on_the_host(), progress_bar(progress, "building the models"):
        for place, (name, candidate) in enumerate(candidates.items()):
            for fold, held in enumerate(masks):
                try:
                    parts[place, fold] = candidate.split(held)
                except InputError as error:
                    raise InputError(f"{name!r} cannot be fitted without one of the folds. {error}") from None
    with quietly():
        chosen: dict[str, Any] = {"precision": precision, "device": device, "progress": progress}
        fits = batch(
            {key: part[0] for key, part in parts.items()}, method=method, ess=ess, seed=seed, **chosen
        )

    scores, reasons, statuses = {}, fits.reasons, fits.statuses
    for place, (name, scale) in enumerate(scales.items()):
        logs, doubts = np.zeros(len(units)), [key for key in reasons if key[0] == place]
        if failed := [key for key in doubts if statuses[key] == "failed"]:
            raise ConvergenceError(f"{name!r} failed in {len(failed)} of the folds. {reasons[failed[0]]}")
        if doubts:
            notes.append(f"{name!r} cannot be relied on in {len(doubts)} of the folds. {reasons[doubts[0]]}")
        for fold, held in enumerate(masks):
            logs[held] = log_predictions(fits[place, fold]._fitted, *parts[place, fold], seed)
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
