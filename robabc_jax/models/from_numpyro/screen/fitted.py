"""The screen for a model that has equations. It alternates the mixture with a weighted fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robabc_jax.base.warning_records import WarningRecord
from robabc_jax.models.from_numpyro.estimating.equations import clamped
from robabc_jax.models.from_numpyro.estimating.trial import rough_draws
from robabc_jax.models.from_numpyro.screen import verdict
from robabc_jax.models.from_numpyro.screen.influence import notable_moves
from robabc_jax.models.from_numpyro.screen.pilot import Scorer
from robabc_jax.models.from_numpyro.source import Source
from robabc_jax.models.from_numpyro.tracing.start import Fitter, robust_start
from robabc_jax.models.interface.reporter import SetAside

_ROUNDS, _SETTLED = 6, 0.02


class RobustFit(NamedTuple):
    start: np.ndarray
    scales: np.ndarray  # a rough unit for each coordinate
    used: np.ndarray  # for each observation
    set_aside: SetAside = SetAside()
    warnings: tuple[WarningRecord, ...] = ()
    # The variance of a log scale between screenings, over that within one. ``used`` leaves it out.
    variance_ratio: float = 0.0
    position: np.ndarray | None = None  # of the fit to those rows


def robust_fit(source: Source) -> RobustFit:
    """A robust start, and the screen from there. What is more likely out than in is set aside."""
    options, reading, y = source.options, source.reading, np.asarray(clamped(source.reading.y))
    start, scales = robust_start(Fitter(reading.program, y, reading.present), options.start)
    if not options.guard or options.estimating_function is not None:
        return RobustFit(start, scales, reading.present)
    scorer, rows, count = Scorer(reading), reading.rows, reading.present.sum()
    position, size, freedom = start, len(start), max(count - len(start), 1)

    def fit_without(chances: np.ndarray) -> np.ndarray:
        weights = np.where(chances[:rows] > 1 - _SETTLED, 0, 1 - chances[:rows]) * reading.present
        return Fitter(reading.program, y, weights).fit(position, scales, soft=False)

    chances = 1.0 * verdict.clusters(reading, scorer.diagnostics(position).scores, scorer.eligible)
    position = fit_without(chances) if chances.any() else position
    first = None
    for finished in range(_ROUNDS):
        scorer.bend(scorer.diagnostics(position).losses)
        seen = scorer.diagnostics(position)
        # A row that is out of the fit is predicted, so its score follows a t.
        predicted = freedom * np.log1p(seen.scores**2 / (count + size))
        scores = np.sign(seen.scores) * np.sqrt((1 - chances) * seen.scores**2 + chances * predicted)
        unabsorbed = np.full(len(scores), freedom / count)
        found = verdict.judge(
            reading, seen._replace(scores=scores), scorer.eligible, unabsorbed, options.screening
        )
        first = found = found if first is None else verdict.upheld(first, found)
        acting = np.isfinite(found.thresholds)
        chances, before = found.probabilities * acting, chances
        if finished and np.abs(chances - before).max() < _SETTLED:
            break
        position = fit_without(chances)
    set_aside = verdict.set_aside(reading, found.probabilities, acting, set(), found.ceilings)
    if (outlying := (chances > 0.5) | found.disputed).any():
        without = rough_draws(
            reading.program, fit_without(1.0 * outlying), reading.present & ~outlying[:rows]
        )
        set_aside = replace(set_aside, moves=notable_moves(source, without, fit_without(0 * chances)[None]))
    ratio = (chances * (1 - chances) * (np.minimum(scores**2, 25) - 1) ** 2).sum() / (2 * count)
    used = reading.present & (chances[:rows] <= 0.5)
    return RobustFit(
        start, scales, used, set_aside, verdict.warnings_of(found, set_aside), float(ratio), position
    )
