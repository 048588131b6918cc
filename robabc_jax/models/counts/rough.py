"""The fits from which the screen of a count model starts. NumPy."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from robabc_jax.models.counts.modes import Modes, Rows
from robabc_jax.models.counts.start import empirical_link, rough_predictor
from robabc_jax.models.designs.design import Design
from robabc_jax.models.families.counts import Counts
from robabc_jax.models.screen import mixture, tails

# On the link's scale, and in the sds of the other rows there.
_FAR, _FAR_SDS = 1.0, 3.5
_MOST_FAR, _ROUNDS = 0.48, 3


class RoughCounts:
    """Many huge counts would draw even a bounded fit towards them, so these fits leave them out."""

    def __init__(self, design: Design, rows: Rows) -> None:
        self._rows, self._near = rows, np.where(_far_above(design, rows), 1e-6, 1.0)
        leverage = rows.leverage * self._near
        extra = (rows.y == 0) & (rows.laws.zero is not None)
        first = design.offset + rough_predictor(design, leverage * np.where(extra, 1e-6, 1))
        self._plain = fit = Modes.start(
            rows._replace(leverage=leverage), first, _first_dispersion(rows, first)
        )
        # Wild levels hide each other likewise. If they are no outliers, they come back afterwards.
        wild = [tails.cluster(scores) for scores in fit.level_scores]
        if any(each is not None for each in wild):
            kept = [
                own if mask is None else 1.0 * ~mask
                for own, mask in zip(fit.level_weights, wild, strict=True)
            ]
            self._plain = fit.settled(lambda fit: (fit.cautious(fit)[0], kept)).settled(fit.cautious)

    def _of_all(self, fit: Modes) -> Modes:
        return replace(fit, rows=self._rows, row_weights=fit.row_weights * self._near)

    @cached_property
    def plain(self) -> Modes:
        return self._of_all(self._plain)

    @cached_property
    def dispersed(self) -> Modes:
        return self._of_all(self._plain.dispersed())


def _first_dispersion(rows: Rows, predictor: np.ndarray) -> float | None:
    """That at which a typical row's precision matches the residuals on the link's scale. Counts get none."""
    laws, value, measured = rows.laws, 0.1, rows.laws.measured(rows.y)
    if not laws.family.extra or laws.family.limit:
        return None
    sizes = np.abs(laws.family.empirical_link(rows.y, None) - predictor)[measured]
    variance = max(1.4826 * float(np.median(sizes)), 0.1 * float(np.quantile(sizes, 0.75)), 1e-4) ** 2
    for _ in range(_ROUNDS):
        law = laws.at(predictor, value, laws.first_shape(rows.y)).plain
        value = min(value * variance * float(np.median(law.information(rows.y)[measured])), 10.0)
    return value


def _far_above(design: Design, rows: Rows) -> np.ndarray:
    """Marks counts far above those of the tightest majority, unless a whole group's are."""
    linked, far = empirical_link(design), np.zeros(len(rows.y), bool)
    if not issubclass(design.family, Counts) or design.family.of_trials or design.zero or len(far) < 8:
        return far
    residuals = linked - rough_predictor(design, rows.leverage)
    for _ in range(_ROUNDS):
        scale = max(float(np.std(residuals)), 1e-9)
        fit = mixture.Fit.of(residuals / scale)
        above = residuals - fit.centre * scale
        far = above > max(_FAR, _FAR_SDS * fit.scale * scale)
        # Zeros are tight on this scale whatever their mean, so they show nothing of the others.
        if not 0 < far.mean() < _MOST_FAR or np.mean(rows.y[~far] == 0) > 0.5:
            return np.zeros_like(far)
        residuals = linked - rough_predictor(design, rows.leverage * np.where(far, 1e-6, 1))
    for own in rows.effects:
        sizes, raised = np.bincount(own.index), np.bincount(own.index, far | (above > _FAR))
        far &= ~((raised == sizes) & (sizes > 2))[own.index]
    return far
