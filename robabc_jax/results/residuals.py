"""The fitted rows beside their posterior predictions: what residuals and predictive checks are made of."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from robabc_jax.base.errors import InputError, check_whole, warn
from robabc_jax.models.interface.specification import Source
from robabc_jax.results.prediction import Fitted, check_model, evenly, prediction_warnings, simulate, thinned
from robabc_jax.storage.arviz_layout import Predictions

if TYPE_CHECKING:
    import pandas as pd

    from robabc_jax.plots.rows import Along

_MOST_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 400, 20, 5_000_000
_SIMULATED_DRAWS = 2000  # Without a law, only their ranks tell of the tails.
_ARVIZ_DRAWS = 1000
_MOST_LEVERAGE = 0.9


class Checked(NamedTuple):
    """Arrays end in an axis of rows."""

    name: str  # of the response
    row_word: str
    rows: np.ndarray
    observed: np.ndarray
    fitted: np.ndarray
    scores: np.ndarray
    replicated: np.ndarray  # (draws, rows), as the data would show them
    means: np.ndarray | None  # of those, if they are known
    set_aside: np.ndarray
    in_group: np.ndarray  # that was set aside
    levels: dict[float, str]  # of an ordinal response, by the numbers that stand for them
    present: np.ndarray  # marks these among the model's rows, some of which may be masked

    def table(self) -> pd.DataFrame:
        import pandas as pd

        columns = {"observed": self.observed, "fitted": self.fitted, "residual": self.observed - self.fitted}
        columns |= {"score": self.scores, "guarded": self.set_aside}
        return pd.DataFrame(columns, index=pd.Index(self.rows, name="row"))


def affordable_draws(rows: int, most: int = _MOST_DRAWS) -> int:
    return int(np.clip(_MOST_VALUES // rows, _FEWEST_DRAWS, most))


def checked_rows(posterior: Fitted, model: Any, seed: int) -> Checked:
    check_whole(0, seed=seed)
    check_model(posterior, model)
    return (_by_simulation if posterior.formula is None else _by_laws)(posterior, model, seed)


def _by_laws(posterior: Fitted, model: Any, seed: int) -> Checked:
    from robabc_jax.models.designs.row_laws import leverages, quantile_scores
    from robabc_jax.models.families.censored import limits_of

    reporter, generator, robust = model.reporter, np.random.default_rng(seed), posterior.estimate is not None
    design, found, count = reporter.design, reporter.set_aside, len(reporter.design.rows)
    values = evenly(posterior.draws, model.labels, affordable_draws(count))
    drawn = reporter.draw_to_check(values, posterior.estimate, generator)
    set_aside = np.isin(np.arange(count), found.positions) & robust
    in_group = design.in_levels(found.groups) & robust
    # A row draws its own fit towards it, unless it is set aside. This is its score given the other rows.
    own, weights = leverages(design, drawn.law), 1 if posterior.weights is None else posterior.weights
    spread = np.sqrt(np.where(set_aside, 1 + own, 1 - (weights * own).clip(0, _MOST_LEVERAGE)))
    scores = quantile_scores(design, drawn.law, generator.uniform(1e-9, 1, count)).mean(0) / spread
    replicated = drawn.responses
    if design.censoring is not None:
        replicated = replicated.clip(*limits_of(design.response, design.censoring).T)
    return Checked(
        _response_name(design),
        design.row_word,
        design.rows,
        design.recorded(design.response),
        drawn.means.mean(0),
        scores,
        replicated,
        drawn.means,
        set_aside,
        in_group & ~set_aside,
        dict(zip(design.scores.tolist(), design.levels or (), strict=True)),
        np.ones(count, bool),
    )


def _response_name(design: Any) -> str:
    """Of the values that predictions are for: the successes alone, and nothing about censoring or levels."""
    from robabc_jax.formula.responses import counts_of
    from robabc_jax.formula.scales import shown_response

    response = design.encoder.syntax.response
    counts = counts_of(response) if design.family.of_trials else None
    return (counts[0] if counts else shown_response(response, design.family)).name


def _by_simulation(posterior: Fitted, model: Any, seed: int) -> Checked:
    found = simulate(posterior, model, None, affordable_draws(model.problem.y.size, _SIMULATED_DRAWS), seed)
    warn(prediction_warnings(found))
    assert found.observed is not None and found.observations is not None
    present = ~np.isnan(found.observed) & np.isfinite(found.responses).all(0)
    y, replicated = found.observed[present], found.responses[:, present]
    below, ties = (replicated < y).sum(0), (replicated == y).sum(0) + 1
    shares = np.random.default_rng(seed).uniform(1e-3, 1 - 1e-3, len(y))
    # Ranks end with the draws. Beyond them, a score goes on at the rate of a normal law.
    beyond = y - y.clip(replicated.min(0), replicated.max(0))
    scores = ndtri((below + np.where(beyond, 0.5, shares) * ties) / (len(replicated) + 1))
    scores += beyond / np.where((sds := replicated.std(0)) > 0, sds, 1)
    places = model.reporter.set_aside.positions * (posterior.estimate is not None)
    set_aside = np.isin(found.observations, places)[present]
    fitted, rows, none = replicated.mean(0), np.asarray(found.rows)[present], np.zeros(len(y), bool)
    return Checked("response", "row", rows, y, fitted, scores, replicated, None, set_aside, none, {}, present)


def predictions_for_arviz(posterior: Fitted, model: Any) -> Predictions | None:
    """None for a model that is absent, or that cannot simulate its data."""
    if model is None:
        return None
    check_model(posterior, model)
    draws, places = thinned(posterior.draws, affordable_draws(model.problem.y.size, _ARVIZ_DRAWS))
    try:
        found: Any = simulate(posterior._replace(draws=draws), model, None, int(np.prod(draws._shape)), 0)
    except InputError:
        return None
    seen, family = ~np.isnan(found.observed), posterior.family
    observed, replicated = found.observed[seen], found.recorded[:, seen].reshape(*draws._shape, -1)
    if family != "gaussian" or posterior.formula is None:  # ArviZ tells counts by their type.
        whole = all((each % 1 == 0).all() and np.abs(each).max() < 2**62 for each in (observed, replicated))
        observed, replicated = (each.astype(int if whole else float) for each in (observed, replicated))
    name = "y" if posterior.formula is None else _response_name(model.reporter.design)
    return Predictions(name, np.asarray(found.rows)[seen], observed, replicated, places)


def along(by: Any, model: Any, present: np.ndarray) -> Along:
    """A column of the model's data by its name, or values for its rows."""
    from robabc_jax.plots.rows import Along
    from robabc_jax.tables.factors import factor_of
    from robabc_jax.tables.table import as_table

    if not isinstance(by, str):
        column, name = as_table({"by": by}).column("by"), str(getattr(by, "name", None) or "")
    elif isinstance(source := model.specification.source, Source):
        column, name = source.table.column(by), by
    else:
        raise InputError(f"This model holds no table with a column {by!r}. Give by its values, one a row.")
    if len(column.codes) != len(present):
        raise InputError(f"by has {len(column.codes):,} values, and the fit {len(present):,} rows.")
    if not (known := (column.codes >= 0)[present]).any():
        raise InputError(f"{name or 'by'} is missing in every row of the fit.")
    if column.kind == "number":
        return Along(name, column.numbers()[present], None)
    factor = factor_of(column)
    return Along(name, np.where(known, factor.codes[present], np.nan), factor.levels)
