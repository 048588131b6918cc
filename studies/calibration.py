"""Simulation-based calibration: a true θ drawn from the prior has a uniform rank among posterior draws."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from studies.designs import COUNT_DESIGNS, DESIGNS
from studies.fitting import RANKS, covered, fit_all, tally
from studies.running import generator, options, resumed, show

# Enough for a rank. The regression of the adjusted sampler needs more draws.
_SAMPLING = {"ess": 100, "chains": 1, "simulations": 64}
_ADJUSTED = {"ess": 400, "chains": 1}
_BINS = 10


def replicate(design: str, numbers: range) -> pd.DataFrame:
    replications = {number: DESIGNS[design](generator(design, number)) for number in numbers}
    return fit_all(replications, **(_ADJUSTED if design in COUNT_DESIGNS else _SAMPLING))


def rank_counts(records: pd.DataFrame, bins: int = _BINS) -> np.ndarray:
    return np.histogram(records["rank"].dropna(), bins, (0, RANKS))[0]


def uniformity(records: pd.DataFrame) -> float:
    """The p-value of Pearson's test on one parameter's ranks."""
    return float(stats.chisquare(rank_counts(records)).pvalue)


def independence(records: pd.DataFrame) -> float:
    """The p-value of Spearman's test between one parameter's ranks and its posterior medians.

    A sampler that ignored the prior could still have uniform ranks, but they would drift with the data.
    """
    return float(stats.spearmanr(records["rank"], records["median"], nan_policy="omit").pvalue)


def _verdicts(design: str, records: pd.DataFrame) -> list[dict[str, str]]:
    rows = []
    for name, own in records.groupby("parameter", sort=False):
        row = {"design": design, "parameter": name, "no drift, p": f"{independence(own):.3f}"}
        for prefix, part in (("", own), ("boundary: ", own[own["boundary"] == 1])):
            # Pearson's test wants five ranks a bin.
            if part["rank"].count() >= 5 * _BINS:
                row[f"{prefix}uniform, p"] = f"{uniformity(part):.3f}"
            if len(part):
                error = np.sqrt(0.95 * 0.05 / len(part))
                row[f"{prefix}coverage, %"] = f"{100 * covered(part).mean():.1f} ± {100 * error:.1f}"
        rows.append(row)
    return rows


def _draw(results: dict[str, pd.DataFrame], path: Path) -> None:
    from studies.figures import rank_figure

    counts = {
        design: {name: rank_counts(own, RANKS) for name, own in records.groupby("parameter", sort=False)}
        for design, records in results.items()
    }
    rank_figure(counts).savefig(path)


def main(arguments: Sequence[str] | None = None) -> None:
    chosen = options(__doc__, DESIGNS, 1000, arguments)
    results = {
        design: resumed(
            chosen.out / "calibration" / design, chosen.replications[design], partial(replicate, design)
        )
        for design in chosen.cases
    }
    show("Fits", [{"design": design} | tally(records) for design, records in results.items()])
    show("Ranks and 95 % intervals", [row for each in results.items() for row in _verdicts(*each)])
    _draw(results, chosen.out / "calibration.png")


if __name__ == "__main__":
    main()
