"""A warning as a record. Users see its text; code goes by its kind."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any


class Kind(StrEnum):
    """The values are stored with results, so they never change."""

    # Of the data
    DATA = "data"  # dropped rows or columns, look-alike levels
    DUPLICATES = "duplicates"
    OVERDISPERSION = "overdispersion"
    MISFIT = "misfit"  # too many rows are impossible under the model to be outliers
    WRONG_MODEL = "wrong_model"  # skew, an unequal spread or a missing term
    PATTERN = "pattern"  # the outliers follow a column, a group or a value
    CORRELATION = "correlation"  # of neighbouring rows
    SEPARATION = "separation"
    UNCHECKED_ROWS = "unchecked_rows"
    UNDETERMINED = "undetermined"
    NOT_ESTIMABLE = "not_estimable"  # a mean or a test that needs an empty cell
    FLOOR = "floor"
    PRECISION = "precision"
    # Of the robust estimate, to which a classical posterior owes nothing
    GUARD = "guard"
    HEAVY_TAILS = "heavy_tails"
    BOUNDARY = "boundary"
    SCALE = "scale"
    RIVAL_FIT = "rival_fit"
    # Of a run
    PRIOR = "prior"
    NOT_CONVERGED = "not_converged"
    SCREENINGS = "screenings"  # too few for the ESS that was asked for
    FAILED_STEPS = "failed_steps"
    NOT_FINITE = "not_finite"
    RESUMED = "resumed"
    CHANGED_CODE = "changed_code"  # what the user's functions read, since the model was built
    BATCH = "batch"  # some of its fits failed, or are missing
    # Of a question that was put to a result
    CONDITIONAL_TEST = "conditional_test"
    # Text that came without a kind, as in a file of an earlier release
    UNKNOWN = "unknown"

    @property
    def blames_model(self) -> bool:
        """Such a warning comes first, since it explains what the others say of outliers."""
        return self in (Kind.DUPLICATES, Kind.WRONG_MODEL, Kind.PATTERN, Kind.FLOOR, Kind.OVERDISPERSION)

    @property
    def concerns_robust_estimate(self) -> bool:
        return self in (Kind.GUARD, Kind.HEAVY_TAILS, Kind.BOUNDARY, Kind.SCALE, Kind.RIVAL_FIT)


@dataclass(frozen=True)
class WarningRecord:
    kind: Kind
    subject: str  # the columns, rows, parameters, method or file that it is about; empty for the whole
    text: str

    def __str__(self) -> str:
        return self.text


def with_causes(failure: str, records: Iterable[WarningRecord]) -> str:
    """The text of an error, which leaves no result to carry the warnings that explain it."""
    return " ".join([*(each.text for each in records if each.kind.blames_model), failure])


class Warned:
    """A result whose public ``warnings`` are text, with the records behind them kept beside it."""

    warnings: tuple[str, ...]
    _known_warnings: tuple[WarningRecord, ...] = ()

    @property
    def _warning_records(self) -> tuple[WarningRecord, ...]:
        known = {each.text: each for each in self._known_warnings}
        return tuple(known.get(text) or WarningRecord(Kind.UNKNOWN, "", text) for text in self.warnings)


def warning_fields(records: Iterable[WarningRecord]) -> dict[str, Any]:
    """The arguments with which a ``Warned`` result takes these warnings."""
    known = tuple(records)
    return {"warnings": tuple(each.text for each in known), "_known_warnings": known}
