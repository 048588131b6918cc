"""A fit as one HTML page that needs no other file, and runs no script."""

import base64
import io
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from robabc_jax.base.atomic import atomic_write
from robabc_jax.base.errors import InputError, check_paths, quietly
from robabc_jax.base.escaping import for_html
from robabc_jax.base.version import __version__
from robabc_jax.results.figures import check_figure
from robabc_jax.results.methods_text import methods_paragraph
from robabc_jax.results.prediction import check_model
from robabc_jax.results.report import MAX_ROWS, Report, number, terms_report
from robabc_jax.results.residuals import Checked, checked_rows

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 62rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ccc }
div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .15rem .7rem }
thead th { border-bottom: 1px solid #555 }
tbody th { font-weight: normal }
tbody tr:nth-child(even) { background: #f4f4f4 }
figure { margin: 1.5rem 0; break-inside: avoid }
figcaption, footer { color: #555; font-size: .9rem }
img { max-width: 100% }
.warning { border-left: 4px solid #d55e00; background: #fdf3ec; padding: .5rem .8rem }
blockquote { margin: 0; padding: .8rem 1rem; background: #f4f4f4 }
"""
_CAPTIONS = {
    "residuals": "Quantile scores of all the rows. If the model is right they are about standard normal: "
    "their quartiles follow the dotted lines, and they stay near the diagonal.",
    "predictive": "All the data, beside data sets that were simulated from the posterior.",
    "weights": "The weight that the robust estimate gives to each row, and to each level of a group.",
    "forest": "The studies, the mean effect, and where the true effect of a new study lies.",
}
_MOST_LISTED, _DPI = 50, 110


def write_page(posterior: Any, model: Any, path: str | os.PathLike[str]) -> None:
    check_paths(path=path)
    if model is not None:
        check_model(posterior._fitted, model)
    with quietly():  # The page has the warnings.
        text = "\n".join(_page(posterior, model))
    with atomic_write(path) as file:
        file.write(text.encode())


def _page(posterior: Any, model: Any) -> Iterator[str]:
    report, rows, lacking = posterior._report(), None, "They need the model, which a saved posterior lacks."
    if model is not None:
        try:
            rows = checked_rows(posterior._fitted, model, 0)
        except InputError as error:
            lacking = f"There are none: {error}."
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    yield '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
    yield f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
    yield '<meta name="viewport" content="width=device-width, initial-scale=1">'
    yield f"<title>{report.title}</title><style>{_STYLE}</style></head><body><h1>{report.title}</h1>"
    yield (
        "<p>"
        + "<br>".join(f"<b>{key}:</b> {for_html(each)}" for key, each in report.overview.items())
        + "</p>"
    )
    yield "<h2>Warnings</h2>"
    yield from [f'<p class="warning">{for_html(each)}</p>' for each in report.warnings] or ["<p>None.</p>"]

    estimate = posterior._own_estimate
    outliers = estimate._outlier_notes() if estimate else []
    yield "<h2>Results</h2>"
    for start in range(0, len(report.rows), MAX_ROWS):
        yield _table(replace(report, rows=report.rows[start : start + MAX_ROWS], notes=()))
    yield from (f"<p>{for_html(note)}</p>" for note in report.notes if note not in outliers)
    with suppress(InputError):
        if len(tests := posterior.anova()):
            yield _table(terms_report(tests), titled=True)
    with suppress(InputError):
        yield _table(replace(posterior.r2(model=model)._report(), title="Explained variance"), titled=True)
    if estimate is not None:
        yield "<h2>What was set aside</h2>"
        yield from (f"<p>{for_html(note)}</p>" for note in outliers or ["Nothing, and no outlier was found."])
        yield from _set_aside(estimate, rows)
    yield "<h2>Checks</h2>"
    yield from [f"<p>{for_html(lacking)}</p>"] * (rows is None)
    yield from _figures(posterior, model, rows)
    yield f"<h2>Methods</h2><blockquote>{for_html(methods_paragraph(posterior))}</blockquote>"
    if report.priors:
        yield _table(
            Report(title="Priors", header=["parameter", "prior"], rows=[*report.priors.items()]), True
        )
    yield f"<footer><p>Written by robabc-jax {__version__}.</p></footer></body></html>"


def _table(report: Report, titled: bool = False) -> str:
    return replace(report, title=report.title * titled, overview={}, priors={}, warnings=()).html()


def _set_aside(estimate: Any, rows: Checked | None) -> Iterator[str]:
    if rows is not None and rows.set_aside.any():
        order, spread = np.argsort(-np.abs(rows.scores)), float(rows.replicated.std(0).mean())
        worst = order[rows.set_aside[order]]
        cells = [
            [
                str(rows.rows[i]),
                f"{rows.observed[i]:.6g}",
                number(rows.fitted[i], spread),
                f"{rows.scores[i]:,.1f}",
            ]
            for i in worst[:_MOST_LISTED]
        ]
        notes = [f"{len(worst) - _MOST_LISTED:,} more are in residuals()."] * (len(worst) > _MOST_LISTED)
        header = [rows.row_word, "observed", "fitted", "quantile score"]
        yield _table(Report(title="", header=header, rows=cells, notes=notes))
    if moves := estimate.with_and_without:
        errors = {name: point["se"] for name, point in estimate._points().items()}
        cells = [
            [name, *(number(own[key], errors[name]) for key in ("without", "with", "in_full"))]
            for name, own in moves.items()
        ]
        header = ["coefficient", "without them", "with them", "if they count in full"]
        yield _table(Report(title="What the outliers change", header=header, rows=cells), titled=True)
    elif estimate.formula and estimate.set_aside and (estimate.guarded_rows or estimate.guarded_groups):
        yield "<p>Leaving them in the robust fit would move no coefficient by a standard error.</p>"


def _figures(posterior: Any, model: Any, rows: Checked | None) -> Iterator[str]:
    makers: dict[str, Any] = {}
    if posterior.settings.get("se") and model is not None:
        makers["forest"] = partial(posterior.plot, "forest", model=model)
    if rows is not None:
        makers |= {kind: partial(check_figure, kind, rows, model) for kind in ("residuals", "predictive")}
    if posterior._own_estimate is not None and posterior.estimate.row_weights is not None:
        makers["weights"] = posterior.estimate.plot
    for kind, make in makers.items():
        try:
            figure, image = make(), io.BytesIO()
        except ModuleNotFoundError as error:
            yield f"<p>There are no figures: {for_html(error)}</p>"
            return
        figure.savefig(image, format="png", dpi=_DPI)
        source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
        yield f'<figure><img alt="{kind} plot" src="{source}">'
        yield f"<figcaption>{_CAPTIONS[kind]}</figcaption></figure>"
