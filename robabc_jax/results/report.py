"""One layout for every result, rendered as terminal text, as HTML, or made fit for JSON."""

import math
import textwrap
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from robabc_jax.base.escaping import for_html, plain

TEXT_WIDTH = 100
MAX_ROWS = 200


@dataclass(kw_only=True)
class Report:
    """What a result shows. Every string is raw: the renderers escape it."""

    title: str
    overview: dict[str, str] = field(default_factory=dict)
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    priors: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[str] = ()
    rest: str = "summary()"  # where the rows are that are too many to print

    def text(self) -> str:
        blocks = [
            [plain(self.title), *_pairs(self.overview)],
            _aligned([self.header, *self.rows[:MAX_ROWS]]) if self.header else [],
            ["Priors", *_pairs(self.priors)] if self.priors else [],
            [_wrapped(note) for note in self._notes()],
            [_wrapped(f"Warning: {warning}") for warning in self.warnings],
        ]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def html(self) -> str:
        def lines(pairs: Mapping[str, str]) -> str:
            return "".join(f"<br>{for_html(key)}: {for_html(value)}" for key, value in pairs.items())

        def row(cells: Sequence[str], tag: str) -> str:
            rest = "".join(f'<{tag} style="text-align:right">{for_html(cell)}</{tag}>' for cell in cells[1:])
            return f'<tr><th style="text-align:left">{for_html(cells[0])}</th>{rest}</tr>'

        parts = [
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p><strong>{for_html(self.title)}</strong>{lines(self.overview)}</p>" if self.title else "",
            f"<table><thead>{row(self.header, 'th') if self.header else ''}</thead><tbody>",
            *(row(cells, "td") for cells in self.rows[:MAX_ROWS]),
            "</tbody></table>",
            f"<p><strong>Priors</strong>{lines(self.priors)}</p>" if self.priors else "",
            *(f"<p>{for_html(note)}</p>" for note in self._notes()),
            *(f"<p><strong>Warning:</strong> {for_html(warning)}</p>" for warning in self.warnings),
            "</div>",
        ]
        return "\n".join(parts)

    def _notes(self) -> Sequence[str]:
        hidden = len(self.rows) - MAX_ROWS
        return [f"{hidden:,} more rows are in {self.rest}.", *self.notes] if hidden > 0 else self.notes


class Displayed:
    """Text and Jupyter display for a result that can build its ``Report``."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str | None:
        return self._report().html()


def number(value: float, spread: float) -> str:
    """``value`` to the third significant digit of ``spread``, so that 1e6 ± 1 keeps its decimals."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if not 0 < spread < math.inf:
        return f"{value:.4g}"
    last_digit = math.floor(math.log10(spread)) - 2
    if last_digit >= -7 and max(abs(value), spread) < 1e10:
        return f"{value:z.{max(-last_digit, 0)}f}"
    first_digit = math.floor(math.log10(max(abs(value), spread)))
    return f"{value:.{min(first_digit - last_digit, 15)}e}"


def evidence(value: float) -> str:
    """An FBST evidence. Draws cannot show that one is exactly 0."""
    if math.isnan(value):
        return ""
    return "<0.001" if value < 0.001 else f"{value:.3f}"


def terms_report(tests: Any) -> Report:
    """Of what ``anova`` returns."""
    cells = [[term, f"{row['df']:.0f}", evidence(row["fbst"])] for term, row in tests.iterrows()]
    return Report(
        title="Tests of the terms", header=["term", "df", "FBST"], rows=cells, notes=tests.attrs["notes"]
    )


def data_overview(formula: str | None, n_obs: int | None, equations: str | None = None) -> dict[str, str]:
    """The opening lines that all reports share."""
    overview = {"Formula": formula, "Observations": f"{n_obs:,}" if n_obs else None, "Equations": equations}
    return {key: value for key, value in overview.items() if value}


def _width(text: str) -> int:
    """Terminal columns: two for an East Asian character, none for a combining accent."""
    return sum(
        1 + (unicodedata.east_asian_width(char) in "WF") for char in text if not unicodedata.combining(char)
    )


def _aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    cells = [[plain(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        rest = (gap + cell for gap, cell in zip(gaps[1:], row[1:], strict=True))
        lines.append("  ".join([row[0] + gaps[0], *rest]).rstrip())
    return lines


def _pairs(pairs: Mapping[str, str]) -> list[str]:
    keys = _aligned([[key, "|"] for key in pairs])
    return [_wrapped(value, f"  {key[:-1]}") for key, value in zip(keys, pairs.values(), strict=True)]


def _wrapped(text: str, lead: str = "") -> str:
    return textwrap.fill(
        plain(text),
        max(TEXT_WIDTH, len(lead) + 40),
        initial_indent=lead,
        subsequent_indent=" " * (_width(lead) or 2),
        break_long_words=False,
        break_on_hyphens=False,
    )
