"""Set aside the rows that the fitted model could not have produced.

A clipped row still pulls with the full bound. When 5 % of the rows pull one way, that moves a scale by
more than its standard error. Data from the model almost never cross the threshold used here, so on clean
data the equations are unchanged.
"""

from typing import NamedTuple

import numpy as np

from robabc_jax.core.lists import abridged
from robabc_jax.core.trees import on_host
from robabc_jax.core.warning_records import Kind, WarningRecord
from robabc_jax.models.from_numpyro import score
from robabc_jax.models.from_numpyro.configuration import Configured
from robabc_jax.models.from_numpyro.program import Program

# In units of the model's own tails: 4.6 standard deviations for a normal of unknown mean and scale.
_THRESHOLD = 4.0
# The fit is uncertain, and closer to the data than the truth is, by the parameters' share of the rows.
_WIDENING = 4.0
_LARGEST_SHARE = 0.2
_NAMED = 8


class RowsInUse(NamedTuple):
    used: np.ndarray
    set_aside: tuple[str, ...] = ()
    warnings: tuple[WarningRecord, ...] = ()


def guard(
    program: Program, position: np.ndarray, y: np.ndarray, present: np.ndarray, options: Configured
) -> RowsInUse:
    if not options.guard or options.estimating_function is not None:
        return RowsInUse(present)
    sizes = on_host(score.row_diagnostics(program, position, np.float64(options.clip), y)).size
    threshold = _THRESHOLD * (1 + _WIDENING * program.size / max(present.sum() - program.size, 1))
    gross = present & (sizes > threshold)
    rows = tuple(map(str, np.flatnonzero(gross) + 1))
    if not rows:
        return RowsInUse(present)
    subject = f"row{'s' * (len(rows) > 1)} {abridged(rows, _NAMED)}"
    if len(rows) > _LARGEST_SHARE * present.sum():
        text = (
            f"The model could not have produced {len(rows)} of the {present.sum()} observations. That is too "
            "many to be outliers, so none was set aside: do not rely on this fit. Check the distribution "
            "(overdispersion, say), or give start values."
        )
        return RowsInUse(present, warnings=(WarningRecord(Kind.MISFIT, subject, text),))
    text = (
        f"The guard set aside {len(rows)} of the {present.sum()} observations, which the fitted model could "
        f"not have produced (counting from 1: {abridged(rows, _NAMED)})."
    )
    return RowsInUse(present & ~gross, rows, (WarningRecord(Kind.GUARD, subject, text),))
