"""The largest formula and design that are accepted, checked before their memory is taken."""

from robabc_jax.base.errors import InputError

MAX_COLUMNS = 200
MAX_DESIGN_CELLS = 50_000_000
MAX_TERMS = 2_000  # before any are subtracted
MAX_CROSSED_FACTORS = 8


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
