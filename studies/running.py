"""What the studies share: their options, seeded replications that resume, and Markdown tables."""

import argparse
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_BLOCK = 100
_QUICK = 8


def options(
    description: str | None, cases: Iterable[str], replications: int, arguments: Sequence[str] | None
) -> argparse.Namespace:
    cases = list(cases)
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--replications",
        type=int,
        nargs="+",
        default=[replications],
        help="one count for all cases, or one for each",
    )
    parser.add_argument("--cases", nargs="+", choices=cases, help="by default all")
    parser.add_argument("--quick", action="store_true", help=f"{_QUICK} replications of the first case")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("build/studies"),
        help="for figures and finished replications, which a later run reuses: empty it to start afresh",
    )
    chosen = parser.parse_args(arguments)
    chosen.cases = chosen.cases or (cases[:1] if chosen.quick else cases)
    counts = [_QUICK] if chosen.quick else chosen.replications
    if min(counts) < 2 or len(counts) not in (1, len(chosen.cases)):
        parser.error(
            f"--replications takes one count of at least 2, or one for each of {', '.join(chosen.cases)}"
        )
    chosen.replications = dict(zip(chosen.cases, cycle(counts)))
    return chosen


def generator(case: str, replication: int) -> np.random.Generator:
    """A replication's data depend on its case and number alone."""
    return np.random.default_rng([zlib.crc32(case.encode()), replication])


def resumed(folder: Path, replications: int, compute: Callable[[range], pd.DataFrame]) -> pd.DataFrame:
    """The records of all replications, computed in blocks that are kept in ``folder``.

    The column ``seconds`` shares out the process's CPU time, compilation included, over a block's records.
    """
    folder.mkdir(parents=True, exist_ok=True)
    blocks = []
    for low in range(0, replications, _BLOCK):
        block = range(low, min(low + _BLOCK, replications))
        path = folder / f"{block.start}-{block.stop}.csv"
        if not path.exists():
            began = time.process_time()
            records = compute(block)
            records["seconds"] = (time.process_time() - began) / len(records)
            records.to_csv(path.with_suffix(".part"), index=False)
            path.with_suffix(".part").replace(path)
        blocks.append(pd.read_csv(path))
    return pd.concat(blocks, ignore_index=True)


def show(title: str, rows: Sequence[dict[str, Any]]) -> None:
    """Print rows as a Markdown table."""
    header = list(dict.fromkeys(key for row in rows for key in row))
    print(f"\n{title}\n")
    for cells in (header, ["---"] * len(header), *([row.get(key, "") for key in header] for row in rows)):
        print("| " + " | ".join(str(cell).replace("|", r"\|") for cell in cells) + " |")
