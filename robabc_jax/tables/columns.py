"""One column, read both as labels and as numbers. The formula decides which of the two it needs."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from robabc_jax.base.errors import InputError
from robabc_jax.tables import dates, numerals
from robabc_jax.tables.phrases import option, places, quoted, spelled

# "mixed" is numbers with something else among them: the user has to say what was meant.
# "date" is a source's own type. "days" is dates whose ``values`` are known, as on a grid of marginal means.
Kind = Literal["number", "logical", "text", "category", "mixed", "date", "days"]

_DECORATED = re.compile(r"[<>≤≥~$€£¥]=?\s*[-+]?[\d.,]*\d|[-+]?[\d.,]*\d\s*[%€$£]")
# A level among numbers, such as K or 4+. These other words stand where a number was not obtained.
_LEVEL_WORD = re.compile(r"[^\W\d_].*|\d+\+")
_NO_NUMBER = re.compile(
    r"none|nil|nd|nr|nk|nt|nc|dk|dnf|dns|tb[acd]|[bu]?l?lo[dq]|b[dq]l|blq|tntc|trace|unk|void|blank|empty|absent"
    r"|x+|nat|na|(miss|unknown|refus|declin|skip|err|fail|invalid|pending|lost|undef|undet|below|above).*"
    r"|not.+|no(data|answer|response|value|result|reading|record).*|dontknow"
)
_MOST_NUMBERED_LEVELS = 20
_TRUTH = {"false": 0.0, "true": 1.0}


@dataclass(frozen=True)
class Conventions:
    """How the cells of one table are written."""

    given_mark: str | None  # the decimal mark that the user's options imply
    missing: frozenset[str]
    mark_elsewhere: Callable[[], str | None]  # the decimal mark that the table as a whole shows
    point: numerals.Point
    typed: bool  # the source can store numbers, so text was a choice


@dataclass(frozen=True)
class Column:
    name: str
    kind: Kind
    codes: np.ndarray  # (n,) position in ``distinct``; -1 is missing
    distinct: np.ndarray  # text, or numbers where the source stored numbers
    values: np.ndarray  # the number that each distinct cell stands for, or NaN
    rows: np.ndarray
    row_word: str
    ambiguous: str | None = None  # a cell whose value depends on an unknown decimal mark
    notes: tuple[str, ...] = ()
    gap_words: tuple[str, ...] = ()  # such as "NA", read as missing without being asked to
    # The source lost the order of the levels, which matters unless they are groups.
    order_note: str | None = None
    ordered: bool = False  # a category whose source says that its levels have an order
    # For numbers inside its other cells, as far as that is settled.
    decimal_mark: Callable[[list[str]], str | None] = numerals.evident_mark

    def take(self, index: np.ndarray) -> "Column":
        return replace(self, codes=self.codes[index], rows=self.rows[index])

    def where(self, mask: np.ndarray) -> str:
        return places(self.row_word, self.rows[mask])

    def numbers(self) -> np.ndarray:
        """The cells as floats, NaN where missing. A cell that is not a number is an error."""
        if self.ambiguous is not None:
            raise InputError(
                f"Column {self.name!r} holds {self.ambiguous!r}, and the data do not settle whether that "
                f"mark is a decimal mark or a thousands separator. Pass {option('decimal', ',')} "
                f"or {option('decimal', '.')}."
            )
        values = np.append(self.values, np.nan)[self.codes]
        stray = (self.codes >= 0) & np.isnan(values)
        if stray.any():
            raise InputError(self._not_numbers(stray))
        return values

    @property
    def holds_dates(self) -> bool:
        """Or durations: by its type, or by the look of most of its first cells."""
        if self.kind not in ("text", "category"):
            return self.kind in ("date", "days")
        cells = self.distinct[:50]
        return 2 * sum(dates.looks_like_date(cell) or dates.is_duration(cell) for cell in cells) > len(cells)

    def days(self, form: str | None = None, *, whole: bool = False) -> np.ndarray:
        """Dates as days since 1970, and durations as days; NaN where missing. ``whole`` drops the clock."""
        if self.kind == "days":
            return self.numbers()
        used = pd.unique(self.codes[self.codes >= 0])
        texts = list(map(numerals.label, self.distinct[used]))
        moments: list[Any] = [dates.read_as(text, form) if form else dates.read(text) for text in texts]
        # New rows may hold true dates where the fit had text. A mixture is what a spreadsheet makes of dates
        # in a foreign order, by swapping day and month where it can, so it is refused.
        if form and None in moments and None not in (plain := list(map(dates.read, texts))):
            moments = plain
        if unread := [code for code, moment in zip(used, moments, strict=True) if moment is None]:
            raise InputError(self._not_dates(np.isin(self.codes, unread), texts, form))
        sorts = dict(zip(map(dates.sort_of, moments), texts, strict=True))
        if len(sorts) > 1:
            mixed = " and ".join(f"{sort} ({text!r})" for sort, text in sorts.items())
            raise InputError(f"Column {self.name!r} holds both {mixed}. Write all its cells alike.")
        values = np.full(len(self.distinct) + 1, np.nan)
        values[used] = [dates.days(moment, whole=whole) for moment in moments]
        return values[self.codes]

    def _not_dates(self, stray: np.ndarray, texts: list[str], form: str | None) -> str:
        cells = list(map(numerals.label, self.distinct[pd.unique(self.codes[stray])]))
        found = f"Column {self.name!r} is used as dates but holds {quoted(cells, 3)} ({self.where(stray)})"
        found += f", not in the format {form!r}." if form else "."
        if forms := dates.fitting_formats(texts):
            calls = " or ".join(f'as.Date({spelled(self.name)}, "{each}")' for each in forms)
            return f"{found} Say which part is the day and which the month: write {calls}."
        advice = f"{found} Write every date like 2024-01-31"
        if len(cells) == len(texts):
            return f'{advice}, or give their format, as in as.Date({spelled(self.name)}, "%d/%m/%Y").'
        return f"{advice}, or leave those rows out with {option('missing', cells[0])}."

    def _not_numbers(self, stray: np.ndarray) -> str:
        cells = [str(cell) for cell in self.distinct[pd.unique(self.codes[stray])]]
        found = f"Column {self.name!r} is used as numbers but holds {quoted(cells)} ({self.where(stray)})."
        as_levels = f"for a predictor with levels, write factor({spelled(self.name)})."
        if self.holds_dates:
            as_days = f"as.numeric({spelled(self.name)})"
            return f"{found} Convert dates and durations to days with {as_days}; {as_levels}"
        if numerals.is_number(cells[0]):
            return f"{found} Use one decimal mark throughout, and name it with {option('decimal', 'MARK')}."
        if cells[0][0] in "<>≤≥":
            found += f" If it is a response with limits of detection, write censored({spelled(self.name)})."
        if self.kind != "mixed" and (self.kind != "text" or np.isnan(self.values).all()):
            return found
        drop = option("missing", cells[0])
        return f"{found} Correct the cells, or leave their rows out with {drop}; {as_levels}"


def read_as_missing(columns: Iterable[Column]) -> str:
    """A sentence to follow a note on rows that are left out, or nothing."""
    words = dict.fromkeys(word for column in columns if (column.codes < 0).any() for word in column.gap_words)
    return f" {quoted(words)} was read as a missing value." if words else ""


def tidy(text: str) -> str:
    """Text without the differences that nobody can see."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", text).replace("\u00a0", " ")).strip()


def read_column(name: str, cells: Any, rows: np.ndarray, row_word: str, conventions: Conventions) -> Column:
    """Interpret a NumPy or pandas array. Each distinct cell is looked at once."""
    if isinstance(cells, pd.Categorical):
        codes, distinct = cells.codes.astype(np.intp), np.asarray(cells.categories, dtype=object)
    else:
        try:
            codes, found = pd.factorize(cells.astype(object) if cells.dtype.kind in "TU" else cells)
        except TypeError as error:
            raise InputError(f"Column {name!r} must hold one number or label in each cell.") from error
        distinct = (
            np.asarray(found) if cells.dtype.kind in "iuf" else np.asarray(pd.Index(found, dtype=object))
        )
        if pd.api.types.infer_dtype(distinct) in ("integer", "floating", "mixed-integer-float"):
            distinct = np.array(distinct.tolist()) if distinct.dtype == object else distinct
    column = Column(name, "text", codes, distinct, np.full(len(distinct), np.nan), rows, row_word)
    column = replace(column, ordered=isinstance(cells, pd.Categorical) and bool(cells.ordered))
    if distinct.dtype != object:
        column = replace(column, kind="number", values=distinct.astype(float))
    else:
        column = _read_text(column, conventions, categorical=isinstance(cells, pd.Categorical))
    if cells.dtype.kind in "mM":
        column = replace(column, kind="date")
    sentinels = [float(text) for text in map(numerals.reader("."), conventions.missing) if text]
    return _without(column, np.isin(column.values, sentinels))


def _without(column: Column, missing: np.ndarray) -> Column:
    """The column with some of its distinct cells counted as missing."""
    if not missing.any():
        return column
    position = np.append(np.where(missing, -1, np.cumsum(~missing) - 1), -1)
    kept = ~missing
    return replace(
        column, codes=position[column.codes], distinct=column.distinct[kept], values=column.values[kept]
    )


def _relabelled(column: Column, labels: Any) -> Column:
    """The column under new labels; cells that get the same label become one."""
    position, distinct = pd.factorize(np.asarray(labels, dtype=object))
    values = np.full(len(distinct), np.nan)
    known = ~np.isnan(column.values)
    values[position[known]] = column.values[known]
    return replace(column, codes=np.append(position, -1)[column.codes], distinct=distinct, values=values)


def _noted(column: Column, note: str) -> Column:
    return replace(column, notes=(*column.notes, f"In column {column.name!r}, {note}"))


def _among(column: Column, words: Any, *, fold: bool = False) -> np.ndarray:
    texts = map(str.lower, column.distinct) if fold else column.distinct
    return np.fromiter((text in words for text in texts), bool, len(column.distinct))


def _read_text(column: Column, conventions: Conventions, *, categorical: bool) -> Column:
    column = _as_tidy_text(column)
    column = _without(column, _among(column, conventions.missing | {""}))
    stored = ~np.isnan(column.values)
    words = _among(column, numerals.MISSING_WORDS, fold=True)
    if not categorical and (~words).any() and all(text.lower() in _TRUTH for text in column.distinct[~words]):
        column = _without(column, words)
        column = replace(column, values=np.array([_TRUTH[text.lower()] for text in column.distinct]))
        return replace(_relabelled(column, [text.title() for text in column.distinct]), kind="logical")

    column, labels = _with_values(column, ~stored & ~words, conventions)
    numeric = ~np.isnan(column.values)
    kind = "category" if categorical else _kind(column, numeric, words)
    if (
        kind == "text"
        and words.any()
        and (~words).any()
        and all(map(dates.looks_like_date, column.distinct[~words]))
    ):
        return replace(_without(column, words), gap_words=tuple(column.distinct[words]))
    if kind in ("text", "category"):
        return replace(_note_kept_words(column, words), kind=kind)
    if kind == "number" and conventions.typed and not stored.any() and len(labels):
        if not words.any() and all(text.isdigit() for text in labels):
            return column  # digits kept as strings in a data frame are how people mark codes
        column = _noted(column, "numbers are stored as text, and were read as numbers.")
    column = replace(_without(column, words), kind=kind, gap_words=tuple(column.distinct[words]))
    if kind == "mixed" and _words_are_levels(column):
        return replace(column, kind="text")
    return column if labels is column.distinct or kind == "mixed" else _relabelled(column, labels[~words])


def _as_tidy_text(column: Column) -> Column:
    cells = column.distinct
    labels = [tidy(cell) if isinstance(cell, str) else _stored_label(cell) for cell in cells]
    if labels == cells.tolist():
        return column
    # Spreadsheets and object columns mix stored numbers with text; no decimal mark applies to those.
    values = [
        float(c) if isinstance(c, Real | Decimal) and not isinstance(c, bool) else np.nan for c in cells
    ]
    tidied = _relabelled(replace(column, values=np.array(values)), labels)
    if len(tidied.distinct) < len(cells):
        seen = pd.Index(labels).duplicated(keep=False)
        for cell, text in zip(cells[seen], np.asarray(labels, dtype=object)[seen], strict=True):
            if isinstance(cell, str) and cell != text and text and not numerals.is_number(text):
                return _noted(tidied, f"{cell!r} and {text!r} look the same and were taken as one level.")
    return tidied


def _stored_label(cell: object) -> str:
    if isinstance(cell, bytes):
        return tidy(cell.decode(errors="backslashreplace"))
    return numerals.label(cell).removesuffix(" 00:00:00")


def _with_values(column: Column, wanted: np.ndarray, conventions: Conventions) -> tuple[Column, np.ndarray]:
    """Read the wanted cells as numbers; also gives every label with its number respelled plainly."""
    texts, values = column.distinct[wanted], column.values.copy()
    mark = conventions.given_mark
    if mark == "." or (mark is None and conventions.point != "open" and conventions.mark_elsewhere() != ","):
        plain = numerals.plain_numbers(texts)
        if plain is not None:
            values[wanted] = plain
            return replace(column, values=values), column.distinct
    mark = mark or numerals.evident_mark(texts[:1000]) or numerals.evident_mark(texts[1000:])
    if conventions.given_mark is None and (doubtful := numerals.first_ambiguous(texts)):
        elsewhere = conventions.mark_elsewhere()
        conflict = mark is None and elsewhere == "," and "." in doubtful and conventions.point == "decimal"
        mark = mark or elsewhere
        if conflict or (mark is None and ("," in doubtful or conventions.point == "open")):
            column = replace(column, ambiguous=doubtful)
        elif mark is not None and mark not in doubtful:
            reading = f"{doubtful!r} was read as {numerals.reader(mark)(doubtful)}"
            column = _noted(column, f"{reading}, because other cells have {mark!r} as their decimal mark.")
    respelled = np.array(list(map(numerals.reader(mark or "."), texts)), dtype=object)
    read = respelled.astype(bool)
    positions = np.flatnonzero(wanted)[read]
    values[positions] = respelled[read].astype(float)
    labels = column.distinct.copy()
    if column.ambiguous is None:
        labels[positions] = respelled[read]
    return replace(column, values=values, decimal_mark=partial(_decimal_mark, mark, conventions)), labels


def _decimal_mark(mark: str | None, conventions: Conventions, others: list[str]) -> str | None:
    usual = "." if conventions.point != "open" and "," not in "".join(others) else None
    return mark or numerals.evident_mark(others) or conventions.mark_elsewhere() or usual


def _kind(column: Column, numeric: np.ndarray, words: np.ndarray) -> Kind:
    other = ~numeric & ~words
    if not other.any():
        return "number" if numeric.any() or len(words) <= 1 else "text"
    sizes = np.bincount(column.codes[column.codes >= 0], minlength=len(numeric))
    if numeric.sum() > other.sum() or sizes[numeric].sum() >= sizes[other].sum():
        return "mixed"
    return "mixed" if all(_DECORATED.fullmatch(text) for text in column.distinct[other]) else "text"


def _words_are_levels(column: Column) -> bool:
    """Whether the words among numbers repeat as the numbers do, like the K of school grades K, 1, 2, 3."""
    sizes = np.bincount(column.codes[column.codes >= 0], minlength=len(column.distinct))
    numeric = ~np.isnan(column.values)
    if not 0 < numeric.sum() <= _MOST_NUMBERED_LEVELS or (usual := np.median(sizes[numeric])) < 2:
        return False
    return sizes[~numeric].min() >= max(2, usual / 4) and all(
        _LEVEL_WORD.fullmatch(word) and not _NO_NUMBER.fullmatch(re.sub(r"[\W_]", "", word.lower()))
        for word in column.distinct[~numeric]
    )


def _note_kept_words(column: Column, words: np.ndarray) -> Column:
    if not words.any():
        return column
    kept = column.distinct[words]
    return _noted(
        column,
        f"{quoted(kept)} was kept as a level. If that marks a missing value, "
        f"pass {option('missing', kept[0])}.",
    )
