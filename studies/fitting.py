"""Many data sets through ``rabc.batch``, as records that set each posterior beside the truth."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import robabc_jax as rabc

LEVELS = {"lower": 0.025, "median": 0.5, "upper": 0.975}
# A rank is taken among one draw fewer than this, evenly spaced along the chains.
RANKS = 50


class Replication(NamedTuple):
    truth: dict[str, float]
    build: Callable[[], rabc.Model]


def describe(draws: np.ndarray, truth: float) -> dict[str, float]:
    """The quantiles of ``draws``, and the rank of the truth among thinned ones."""
    flat = np.ravel(draws)
    thinned = flat[np.linspace(0, flat.size - 1, RANKS - 1).astype(int)]
    # With Weibull's positions an interval holds its stated probability on average, however few the draws.
    quantiles = np.quantile(flat, list(LEVELS.values()), method="weibull")
    return dict(zip(LEVELS, quantiles, strict=True)) | {"rank": (thinned < truth).sum()}


def fit_all(replications: Mapping[int, Replication], **options: Any) -> pd.DataFrame:
    """One record for each replication and parameter. Those of a failed fit are there too, without numbers."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rabc.RobustABCWarning)  # The records carry each status.
        fits = rabc.batch({key: each.build for key, each in replications.items()}, progress=False, **options)
    records, reasons = [], fits.reasons
    for key, status in fits.statuses.items():
        for name, truth in replications[key].truth.items():
            record = {"replication": key, "parameter": name, "truth": truth, "status": status}
            if status != "failed":
                posterior = fits[key]
                record |= describe(posterior.draws[name], truth) | _findings(posterior)
            records.append(record | {"reason": reasons.get(key, "")})
    columns = [
        "replication",
        "parameter",
        "truth",
        "status",
        *LEVELS,
        "rank",
        "boundary",
        "guarded",
        "blamed",
        "nuts",
        "reason",
    ]
    return pd.DataFrame(records, columns=columns)


def _findings(posterior: Any) -> dict[str, int]:
    estimate = posterior.estimate
    set_aside = estimate.guarded_rows or estimate.guarded_groups
    blamed = any(each.kind.blames_model for each in estimate._warning_records)
    found = {"boundary": estimate.on_boundary, "guarded": set_aside, "blamed": blamed}
    return {
        name: int(bool(each)) for name, each in (found | {"nuts": posterior.method == "screened"}).items()
    }


def covered(records: pd.DataFrame) -> pd.Series:
    """Whether each 95 % interval holds the truth. A failed fit counts as a miss."""
    return records["truth"].between(records["lower"], records["upper"])


def errors(records: pd.DataFrame) -> pd.Series:
    """The distance of each posterior median from the truth. That of a failed fit is infinite."""
    return (records["median"] - records["truth"]).abs().fillna(np.inf)


def tally(records: pd.DataFrame) -> dict[str, str]:
    """How the fits went, as cells of a table."""
    fits = records.drop_duplicates("replication")
    cells = {"fits": f"{len(fits):,}"}
    cells |= {status: f"{(fits['status'] == status).sum():,}" for status in ("failed", "unreliable")}
    for title, column in (
        ("screen acted", "guarded"),
        ("model blamed", "blamed"),
        ("left to NUTS", "nuts"),
        ("on the boundary", "boundary"),
    ):
        cells[title] = f"{100 * fits[column].mean():.1f} %" if column in fits and fits[column].count() else ""
    return cells | {"CPU s": f"{records['seconds'].sum():.0f}"}
