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
    check_whole,
    warn,
)
from robabc_jax.base.escaping import listing
from robabc_jax.batches.chunk import Settings
from robabc_jax.batches.engine import run_batch
from robabc_jax.batches.jobs import jobs_of_models
from robabc_jax.fitting.runtime import check_seed
from robabc_jax.formula.common_scale import Measured, common_scale
from robabc_jax.formula.folds import Candidate, candidates_of, folds_of, units_of
from robabc_jax.models.from_numpyro.held_out import NumPyroCandidate
from robabc_jax.models.interface.current import changes, current
from robabc_jax.models.interface.model import Model
from robabc_jax.models.interface.specification import Source
from robabc_jax.results.held_out import floored, log_predictions
from robabc_jax.results.posterior import Posterior
from robabc_jax.results.prediction import evenly
from robabc_jax.samplers.methods import Request
from robabc_jax.tables.phrases import places

# More than a formula takes, since these draws must also integrate out the effects of new groups.
_NUMPYRO_DRAWS = 2000


def cross_validate(
    models: Mapping[Any, Model],
    *,
    group: Any = None,
    folds: int = 5,
    seed: int = 0,
    method: str = "auto",
    ess: int = 400,
    precision: str | None = None,
    device: str | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Score models on the same held-out rows. The best comes first.

    ``score`` sums the log predictive densities, with a floor under which a gross error costs every candidate
    the same. ``difference`` is from the best, and ``se`` is its standard error. The options that are not
    listed here are those of ``batch``.

    Args:
        models: by name, each from ``from_formula`` on one table, or from ``from_numpyro`` on the same rows.
            The formulas' left sides may be different transforms of one column.
        group: a column, ``"site:id"`` or a label for each row, whose levels are held out whole. That scores
            predictions for new groups. Otherwise rows are held out, and are predicted from the other rows of
            their groups too.
        folds: how many times each model is fitted.
    """
    if not isinstance(models, Mapping) or len(models) < 2:
        raise InputError(
            'cross_validate takes two models or more by name, such as {"a": model_a, "b": model_b}.'
        )
    check_whole(2, folds=folds)
    check_seed(seed)
    check_flags(optional=True, progress=progress)
    request, (devices, precision) = Request(method=method, ess=ess), own_devices(device, precision)
    candidates, notes = _candidates(models)
    formulas = {name: each for name, each in candidates.items() if isinstance(each, Candidate)}
    scales = common_scale(
        {
            name: each.design if name in formulas else Measured.plain(each.values, each.discrete)
            for name, each in candidates.items()
        }
    )
    design: Any = next((each.design for each in formulas.values()), None)
    units = units_of(design and design.table, len(next(iter(scales.values())).values), group)
    masks = folds_of(formulas, units, folds, seed)
    scored = np.sum(masks, 0, bool) & np.ones(len(units), bool)
    if len(np.unique(units[scored])) < 2:
        raise InputError(
            f"Too few {'rows' if group is None else 'groups'} can be held out: there is only one, or a "
            "candidate needs each of them for a coefficient. Write such a factor as a random effect."
        )
    if not scored.all():
        where = places(design.row_word, design.rows[~scored])
        notes.append(
            f"Never held out, since a candidate would then lack one of its levels or columns: {where}."
        )

    builders, rows = {}, {}
    for place, (name, candidate) in enumerate(candidates.items()):
        for fold, held in enumerate(masks):
            try:
                builders[place, fold], rows[place, fold] = candidate.split(held)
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
            logs[held] = _log_predictions(candidates[name], fits[place, fold], rows[place, fold], seed)
        own = floored(logs + scale.log_slopes, scale.values, scale.kinds)
        scores[name] = np.bincount(units, own * scored)[np.unique(units[scored])]
    if broken := [name for name, own in scores.items() if not np.isfinite(own).all()]:
        raise ConvergenceError(f"Some predictions of {listing(broken)} are not finite, so there is no score.")
    warn(notes)
    return _ranked(scores, notes)


def _candidates(models: Mapping[Any, Any]) -> tuple[dict[Any, Any], list[str]]:
    """In the order given, and notes on them."""
    others, notes = {}, []
    for name, model in models.items():
        if not isinstance(model, Model) or model.specification.source is None:
            raise InputError(f"The candidate {name!r} must be what from_formula or from_numpyro returns.")
        if not isinstance(model.specification.source, Source):
            others[name] = NumPyroCandidate.of(name, (now := current(model)).specification.source)
            notes += [f"{name!r}: {each.text}" for each in changes(now, model)]
    formulas, lost = candidates_of({name: each for name, each in models.items() if name not in others})
    return {name: (others | formulas)[name] for name in models}, notes + lost


def _log_predictions(candidate: Any, posterior: Posterior, rows: Any, seed: int) -> np.ndarray:
    if isinstance(candidate, Candidate):
        return log_predictions(posterior, rows, seed)
    labels = posterior.model.labels
    return candidate.log_predictions(labels.by_name(evenly(posterior, labels, _NUMPYRO_DRAWS)), rows)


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
