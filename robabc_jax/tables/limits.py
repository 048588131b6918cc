"""The largest table that is accepted. Each limit is checked before the memory it protects is taken."""

from robabc_jax.base.errors import InputError

MAX_FILE_BYTES = 500_000_000
MAX_ROWS = 5_000_000
MAX_TABLE_CELLS = 100_000_000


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
