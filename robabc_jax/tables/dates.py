"""Dates, date-times and durations as numbers of days. The order of day and month is never guessed."""

import re
from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime, time, timedelta

import pandas as pd

EPOCH, _DAY = datetime(1970, 1, 1), timedelta(days=1)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?P<day>(?:\d{{1,4}}|{_MONTH})[-/. ] ?(?:\d\d?|{_MONTH})[-/., ] ?\d{{1,4}})"
    r"(?:(?:T|,? +)(?P<clock>\d\d?:\d\d.*))?",
    re.IGNORECASE,
)
_DURATION = re.compile(r"-?\d+ days?(,? \+?\d\d?:\d\d.*)?")
# Those that nobody writes with another meaning.
_PLAIN_FORMATS = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")
_OTHER_ORDERS = ("dmY", "mdY", "dmy", "mdy", "ymd", "dby", "bdy")


def looks_like_date(text: str) -> bool:
    return bool(_DATE.fullmatch(text))


def is_duration(text: str) -> bool:
    return bool(_DURATION.fullmatch(text))


def read(text: str) -> datetime | timedelta | None:
    """A cell that has only one reading."""
    with suppress(ValueError, OverflowError):
        if is_duration(text):
            return pd.Timedelta(text)
        if (match := _DATE.fullmatch(text)) is None:
            return None
        with suppress(ValueError):
            return datetime.fromisoformat(text)
        words = " ".join(re.findall(r"\w+", match["day"]))
        if day := next(filter(None, (read_as(words, form) for form in _PLAIN_FORMATS)), None):
            clock = re.sub(r"^(\d:)", r"0\1", match["clock"] or "00:00").replace("UTC", "Z")
            return datetime.combine(day, time.fromisoformat(clock.replace(" ", "")))
    return None


def read_as(text: str, form: str) -> datetime | None:
    """By a format of ``strptime``, which need not cover a time of day."""
    for part in (text, *(match["day"] for match in [_DATE.fullmatch(text)] if match)):
        with suppress(ValueError, re.error):
            return datetime.strptime(part, form)
    return None


def fitting_formats(texts: Collection[str]) -> list[str]:
    """Those that read every cell."""
    marks = re.findall(r"\W+", next(iter(texts))) or [""]
    first, second = (marks * 2)[:2]
    forms = [f"%{a}{first}%{b}{second}%{c}" for a, b, c in map(tuple, _OTHER_ORDERS)]
    forms += [f"%Y{first}%m", f"%b{first}%Y"] if first else ["%Y%m%d"]
    return [form for form in forms if all(read_as(text, form) for text in texts)]


def days(moment: datetime | timedelta, *, whole: bool = False) -> float:
    """Since 1970, as R counts them: in UTC if there is a time zone, or the ``whole`` days of the calendar."""
    if isinstance(moment, timedelta):
        return moment / _DAY
    if whole:
        return moment.toordinal() - EPOCH.toordinal()
    return (moment - EPOCH.replace(tzinfo=moment.tzinfo and UTC)) / _DAY


def sort_of(moment: datetime | timedelta) -> str:
    """Cells of different sorts have no common origin."""
    if isinstance(moment, timedelta):
        return "a duration"
    return "a date with a time zone" if moment.tzinfo else "a date without a time zone"


def label(number: float) -> str:
    """The date of a number of days, to the second."""
    return str(EPOCH + timedelta(seconds=round(number * _DAY.total_seconds()))).removesuffix(" 00:00:00")
