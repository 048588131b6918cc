"""Which figure a posterior draws, and from what."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from robabc_jax.base.errors import InputError
from robabc_jax.results.prediction import studies_of
from robabc_jax.results.residuals import Checked, along, checked_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CHECKS = ("residuals", "predictive")


def figure_of(posterior: Any, kind: str, named: bool, model: Any, by: Any, ax: Any) -> Figure | None:
    """None for a figure of the draws alone. ``named`` says whether the user has chosen parameters."""
    if by is not None and kind not in CHECKS:
        raise InputError(f'by is for the plots "residuals" and "predictive", not {kind!r}.')
    if kind in CHECKS:
        return check_figure(kind, checked_rows(posterior._fitted, model, 0), model, by, ax)
    if kind == "weights":
        if posterior.estimate is None:
            raise InputError("This posterior has no robust estimate, so it has no weights to plot.")
        return posterior.estimate.plot(ax=ax)
    if kind != "forest" or named or not posterior.settings.get("se"):
        return None
    from robabc_jax.plots.studies import plot_studies

    studies, spread = studies_of(posterior._fitted, model, posterior._own_estimate), posterior._heterogeneity
    moderated = bool(posterior._encoder.syntax.predictors())
    return plot_studies(studies, posterior._mean_effect, spread and spread.prediction, moderated, ax)


def check_figure(kind: str, rows: Checked, model: Any, by: Any = None, ax: Any = None) -> Figure:
    from robabc_jax.plots import predictive, residuals
    from robabc_jax.plots.rows import Marks

    marks, column = (
        Marks(rows.set_aside, rows.in_group),
        None if by is None else along(by, model, rows.present),
    )
    if kind == "residuals":
        return residuals.plot_residuals(rows.fitted, rows.scores, rows.rows, marks, rows.name, column, ax)
    return predictive.plot_predictive_check(
        rows.observed,
        rows.replicated,
        label=rows.name,
        means=rows.means,
        marks=marks,
        by=column,
        levels=rows.levels,
        ax=ax,
    )
