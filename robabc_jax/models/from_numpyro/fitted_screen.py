"""The screen for a model that has equations. It alternates the mixture with a weighted fit."""

from typing import NamedTuple

import numpy as np

from robabc_jax.core.reporter import Guarded
from robabc_jax.core.warning_records import WarningRecord
from robabc_jax.models.from_numpyro import verdict
from robabc_jax.models.from_numpyro.pilot import Viewer
from robabc_jax.models.from_numpyro.reading import Reading
from robabc_jax.models.from_numpyro.start import Fitter

_ROUNDS, _SETTLED = 6, 0.02


class RowsInUse(NamedTuple):
    used: np.ndarray  # for each observation
    guarded: Guarded = Guarded()
    warnings: tuple[WarningRecord, ...] = ()
    # The variance of a log scale between screenings, over that within one. ``used`` leaves it out.
    doubt: float = 0.0
    position: np.ndarray | None = None  # of the fit to those rows


def screen_rows(reading: Reading, y: np.ndarray, position: np.ndarray, scales: np.ndarray) -> RowsInUse:
    """From a robust start. What is more likely out than in is set aside."""
    viewer, rows, count, size = Viewer(reading), reading.rows, reading.present.sum(), len(position)
    eligible = reading.eligible & (np.arange(len(reading.eligible)) < rows)
    chances, freedom = np.zeros(len(eligible)), max(count - size, 1)
    for finished in range(_ROUNDS):
        viewer.bend(viewer.look(position)[1])
        scores, _, centres = viewer.look(position)
        # A row that is out of the fit is predicted, so its score follows a t.
        predicted = freedom * np.log1p(scores**2 / (count + size))
        scores = np.sign(scores) * np.sqrt((1 - chances) * scores**2 + chances * predicted)
        found = verdict.judge(reading, scores, centres, eligible, np.full(len(scores), freedom / count))
        acting = np.isfinite(found.bars)
        chances, before = found.probabilities * acting, chances
        if finished and np.abs(chances - before).max() < _SETTLED:
            break
        weights = np.where(chances[:rows] > 1 - _SETTLED, 0, 1 - chances[:rows]) * reading.present
        position = Fitter(reading.program, y, weights).fit(position, scales, soft=False)
    guarded = verdict.guarded(reading, found.probabilities, acting, set())
    doubt = (chances * (1 - chances) * (np.minimum(scores**2, 25) - 1) ** 2).sum() / (2 * count)
    warnings = *found.warnings, *verdict.guard_warnings(reading, guarded)
    return RowsInUse(reading.present & (chances[:rows] <= 0.5), guarded, warnings, float(doubt), position)
