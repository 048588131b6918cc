"""The largest input that is accepted. Each limit is checked before the memory it protects is taken."""

from robabc_jax.core.errors import InputError

MAX_FILE_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_TABLE_CELLS = 100_000_000
MAX_COLUMNS = 200
MAX_DESIGN_CELLS = 50_000_000
MAX_TERMS = 2_000  # before any are subtracted
MAX_CROSSED_FACTORS = 8


def check_bytes(size: int, source: str) -> None:
    if size > MAX_FILE_BYTES:
        raise InputError(
            f"{source} holds more than the limit of {MAX_FILE_BYTES / 1e6:g} MB. "
            "Save only the columns that the model uses, or pass a data frame in Python."
        )


def check_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"The data have more than the limit of {MAX_ROWS:,} rows.")


def check_table(rows: int, columns: int) -> None:
    check_rows(rows)
    if rows * columns > MAX_TABLE_CELLS:
        raise InputError(
            f"The file has more than the limit of {MAX_TABLE_CELLS:,} cells. "
            "Save only the columns that the model uses."
        )


def check_terms(terms: int) -> None:
    if terms > MAX_TERMS:
        raise InputError(
            f"The formula expands to more than {MAX_TERMS:,} terms; the limit is {MAX_COLUMNS} columns. "
            "Cross fewer variables, or lower the power."
        )


def check_crossing(factors: int, term: str) -> None:
    if factors > MAX_CROSSED_FACTORS:
        raise InputError(f"The term {term} crosses {factors} factors; the limit is {MAX_CROSSED_FACTORS}.")


def check_design(rows: int, columns: int, what: str, advice: str = "") -> None:
    if columns > MAX_COLUMNS:
        raise InputError(f"{what} would take {columns:,} columns; the limit is {MAX_COLUMNS}.{advice}")
    if rows * columns > MAX_DESIGN_CELLS:
        raise InputError(
            f"{what} would take {rows:,} rows × {columns:,} columns; "
            f"the limit is {MAX_DESIGN_CELLS:,} values.{advice}"
        )
