"""The options that say how to read the data file. Nothing heavy is imported until a file is read."""

import argparse
import os
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from robabc_jax.tables.table import Table

_OPTIONS: dict[str, dict[str, Any]] = {
    "sheet": {"metavar": "NAME", "help": "sheet of an Excel workbook, by name or counted from 1"},
    "encoding": {"metavar": "NAME", "help": "encoding of a text file, such as cp1250"},
    "delimiter": {"metavar": "MARK", "help": "what separates the cells: one character, tab or space"},
    "decimal": {"metavar": "MARK", "help": 'decimal mark: "." or ","'},
    "thousands": {"metavar": "MARK", "help": "thousands separator"},
    "missing": {
        "metavar": "TEXT",
        "action": "append",
        "default": [],
        "help": "a cell that means missing in every column, such as NA or -999; may be repeated",
    },
    "header_row": {"metavar": "N", "type": int, "help": "line or sheet row that holds the column names"},
}


def add_table_options(parser: argparse.ArgumentParser) -> None:
    """Add the reading options. The caller adds the positional argument ``data``."""
    group = parser.add_argument_group("reading the data", "needed only where the file leaves it open")
    for name, settings in _OPTIONS.items():
        group.add_argument(f"--{name.replace('_', '-')}", **settings)


def table_from(args: argparse.Namespace) -> "Table":
    """Read ``args.data`` as the options say. A bundled data set stands in for a file that is not there."""
    from robabc_jax.tables.datasets import bundled_file
    from robabc_jax.tables.table import read_table

    source = args.data
    if not os.path.lexists(source) and (bundled := bundled_file(source)):
        print(f"robabc: there is no file {source} here, so the bundled data set is used", file=sys.stderr)
        source = bundled
    return read_table(source, **{name: getattr(args, name) for name in _OPTIONS})
