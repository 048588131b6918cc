"""From a rough fit to the engine's units and arrays. NumPy."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from robabc_jax.models.counts.modes import Modes, bounded
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.geometry import Geometry
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.effects.henderson import Henderson
from robabc_jax.models.effects.nesting import finest_first
from robabc_jax.models.effects.structure import Effects
from robabc_jax.models.families.counts import Counts
from robabc_jax.models.glmm.data import MOST_SWEEPS, EffectsGivenData, Evidence, Levels

# A row's linear predictor with this variance is all but unknown, as it is under separation.
_VAGUE = 20.0
# Separated rows are given this many events in all, for each direction in which they run off.
_PSEUDO_EVENTS = 0.3
_FIRM_RIDGE = 0.1  # in their place, in a family that has no fractions of events
_NOISE_RANGE, _GAP_NOISE = (0.02, 20.0), 0.02


class Anchor(NamedTuple):
    fit: Modes
    geometry: Geometry
    separated: np.ndarray  # marks rows

    @classmethod
    def of(cls, design: Design, fit: Modes, y: np.ndarray) -> "Anchor":
        """``y`` is a screening."""
        geometry, separated = Geometry(design.fixed), np.zeros(len(y), bool)
        counted = isinstance(fit.counts, Counts)
        if not counted or (fit.predictor_variances > _VAGUE).any():
            separated = geometry.separated(fit.rows.laws.sides(y))
        if separated.any():
            events = _PSEUDO_EVENTS * geometry.directions(~separated)[0].shape[1] / separated.sum()
            rows, first = fit.rows._replace(y=y, ridge=_FIRM_RIDGE), fit.predictor
            if counted:
                rows = fit.rows._replace(y=y + separated * np.where(y > 0, -events, events))
                first = np.where(separated, first.clip(-5, 5), first)
            fit = Modes.given(rows, first, fit.covariances, fit.dispersion, fit.shape)
            fit = fit.settled(bounded, learning=False)
        return cls(fit, geometry, separated)

    @property
    def shape_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The shape at position 0, and its change for a unit. A gap's position is 1 at the anchor."""
        shape = self.fit.shape
        return (0 * shape, shape) if self.fit.rows.laws.zero is None else (shape, np.ones(len(shape)))

    @property
    def base(self) -> np.ndarray:
        return self.fit.rows.offset + self.fit.rows.fixed @ self.fit.solution[0]

    def effects(self) -> list[Effects]:
        """On columns for which the anchor's covariance is the identity."""
        roots = map(np.linalg.cholesky, self.fit.covariances)
        each = zip(self.fit.rows.effects, roots, strict=True)
        return [replace(own, columns=own.columns @ root, change=own.change @ root) for own, root in each]

    def system(self, fixed: np.ndarray) -> Henderson:
        """Henderson's equations for a typical sample."""
        rows = self.fit.rows
        weights = rows.leverage * self.fit.law(self.base).precision
        return Henderson(rows.sparsity, [own.columns for own in self.effects()], fixed, weights + 1e-12, 1e-9)

    def guides(self, system: Henderson, count: int) -> np.ndarray:
        """For each of ``count`` parameters: its position, its noise, and a rough standard error."""
        fit, size, shares = self.fit, self.fit.rows.fixed.shape[1], system.shares().effects
        found = np.zeros((3, count))
        shape, variances = np.split(found[:, size:], [len(fit.shape)], 1)
        found[2, :size] = 1
        if len(fit.shape):
            gaps = fit.rows.laws.zero is None
            shape[0], shape[1], shape[2] = (
                gaps,
                gaps * _GAP_NOISE,
                np.diag(fit.shape_step(fit.row_weights)[1]) ** 0.5,
            )
        for own, slots in zip(fit.rows.effects, fit.rows.sparsity.slots, strict=True):
            noise = np.clip(1 / np.maximum(shares[slots].mean(0), 1e-6) - 1, *_NOISE_RANGE)
            diagonals = np.einsum("jaa->ja", own.units)
            totals = np.einsum("jab,a,b->j", own.units, 1 + noise, 1 + noise)
            variances[:, list(own.parameters)] = (
                diagonals.sum(1),
                diagonals @ noise,
                np.sqrt(totals / len(slots)),
            )
        if fit.dispersion is not None:
            relative = fit.dispersion * fit.counts.dilution
            squares = (relative * fit.counts.presence(fit.rows.y)) @ relative
            noise = np.clip(relative @ (1 - relative) / (relative @ relative), *_NOISE_RANGE)
            found[:, -1] = 1, noise, np.sqrt(2 / squares)
        return found


def levels_of(own: Effects, coupling: np.ndarray, pad: Padding) -> Levels:
    rows = pad.rows(len(own.index))
    index, columns = padded(own.index.astype(np.int32), rows), padded(own.columns, rows)
    return Levels(index, columns, padded(coupling, pad.levels(len(own.levels))), own.terms)


def evidence(
    fit: Modes, fixed: np.ndarray, trust: np.ndarray, aside: Sequence[np.ndarray], pad: Padding
) -> Evidence:
    """From the modes at the anchor. ``aside`` is each level's chance of that, if any has one."""
    rows = fit.rows
    system = Henderson(rows.sparsity, [own.columns for own in rows.effects], fixed, fit.working[1], 1e-9)
    precisions, given_data = 1 / np.maximum(1 - system.shares().effects_if_fixed_known, 1e-12), []
    for i in finest_first(rows.effects):
        slots, effects = rows.sparsity.slots[i], fit.effects_of(fit.solution[1])[i]
        own, widening = precisions[slots], 2 * (effects**2).sum(1) * (aside[i] ** 2 if aside else 0)
        scores = (own - 1 + 1 / (1 + widening[:, None])) * effects
        arrays = scores, own[..., None] * system.coupling[slots], own - 1, widening
        given_data.append(EffectsGivenData(*(padded(each, pad.levels(len(slots))) for each in arrays)))
    return Evidence(
        padded(rows.y, pad.rows(len(trust))), padded(trust, pad.rows(len(trust))), tuple(given_data)
    )


def sweeps_for(fit: Modes) -> int:
    """A sweep moves an effect by at most 2, and the modes matter little where the counts say little."""
    if not fit.covariances:
        return 0
    informed = max(fit.shares.effects[slots].mean() for slots in fit.rows.sparsity.slots) > 0.6
    sd = np.sqrt(sum(map(np.trace, fit.covariances)))
    return min(int(1 + informed + np.ceil(min(sd, 4)) + (len(fit.covariances) > 1)), MOST_SWEEPS)
