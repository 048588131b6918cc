"""A linear model as the screen's chains see it, and their first states. NumPy."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from robabc_jax.core.screening import FEWEST_LANES
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.effects.normal_equations import PlainColumns
from robabc_jax.models.effects.structure import sum_by
from robabc_jax.models.linear.rough import RoughFit
from robabc_jax.models.linear.screen.sweeps import Factor, Group, Plan, State
from robabc_jax.models.residuals.interface import Residuals
from robabc_jax.models.screen import mixture
from robabc_jax.models.screen.allocation import Allocation, Units
from robabc_jax.models.screen.mixture import FLAT, SCALES

_MOST_SPREAD = 1e4  # of Λ, in units of its start
# Every other lane starts with its scales this much too small, from which masked outliers show.
_TIGHT = 0.6
# Where the scores are this skewed, half of those lanes start without this share of the long side.
_SKEWED, _PEELED = 0.3, 0.35
_MOST_OUTER, _MOST_COUPLINGS, _COUPLINGS_A_ROW = 200, 250_000, 8
# In larger groups the rows cannot be mistaken for the group.
_SMALL_GROUP = 8
# Numbers that a sweep touches in all its lanes at once.
_SWEEP_WORK, _FEWEST_CHAINS, _MOST_LANES = 2**13, 2, 32


class Start(NamedTuple):
    plan: Plan
    state: State
    scores: np.ndarray  # (n, lanes) from which the first labels are drawn
    origins: np.ndarray  # (lanes,) the start that each lane came from; negative where rows were peeled


def judged(columns: PlainColumns) -> bool:
    """Whether a factor has levels enough to tell an outlying one."""
    return columns.count > 2 * columns.basis.shape[1] + 1


def expand(columns: PlainColumns, effects: np.ndarray) -> np.ndarray:
    """Zb, for one set of effects ``(levels, k)``."""
    return np.einsum("nk,nk->n", columns.basis, effects[columns.index])


class Ordered(NamedTuple):
    """Without padding. The rows are sorted by the first factor, which is the largest."""

    y: np.ndarray
    fixed: np.ndarray
    factors: list[PlainColumns]
    residuals: Residuals
    sigma: float  # of the rough fit
    least: float  # of σ

    def _joined(self, inner: int, candidates: Sequence[int]) -> tuple[int, ...]:
        """``inner``, and those of the smaller ``candidates`` that are cheap to draw together with it."""
        joint, width = [inner], 0
        room = min(
            _MOST_OUTER, max(_MOST_COUPLINGS, _COUPLINGS_A_ROW * len(self.y)) / self.factors[inner].size
        )
        for i in reversed(candidates):
            if i > inner and width + self.factors[i].size <= room:
                joint, width = [*joint, i], width + self.factors[i].size
        return tuple(joint)

    @property
    def blocks(self) -> tuple[tuple[int, ...], ...]:
        """The largest factor comes last, together with the small ones."""
        count = len(self.factors)
        joint = self._joined(0, range(count)) if count else ()
        members = [self._joined(i, [j for j in range(count) if j not in joint]) for i in range(1, count)]
        # A factor's law is drawn in its own block, which must come before any that it joins.
        return *sorted(members, key=lambda own: (len(own) > 1) * (count - own[0])), joint

    @property
    def work(self) -> float:
        """About the numbers that a sweep touches in each lane."""
        (count, size), factors = self.fixed.shape, self.factors
        width = size + sum(factors[i].size for i in self.blocks[-1][1:])
        work = count * max(1, len(factors)) * (1 + size / 20 + size**2 / 400) + width**3 / 300
        return work + (factors[0].size * (width / 20 + width**2 / 400) if factors else 0)

    def start(self, starts: Sequence[RoughFit], odds: Sequence[np.ndarray], pad: Padding) -> Start:
        """The lanes take the ``starts`` in turn, first tight and then as they are."""
        (count, size), rows = self.fixed.shape, partial(padded, size=pad.rows(len(self.y)))
        lanes = int(np.clip(2 ** np.floor(np.log2(_SWEEP_WORK / self.work)), _FEWEST_CHAINS, _MOST_LANES))
        if (
            count * max(len(self.factors), 1) <= _SWEEP_WORK / 2
        ):  # So few rows cost little more in a full block.
            lanes = max(lanes, FEWEST_LANES)
        origins = np.arange(lanes) * min(2 * len(starts), lanes) // lanes
        which, tightness = origins % len(starts), np.where(origins < len(starts), _TIGHT, 1)

        def in_lanes(arrays: Sequence[np.ndarray | float]) -> np.ndarray:
            return np.stack(arrays, -1)[..., which]

        def fits(scores: list[np.ndarray]) -> list[np.ndarray]:
            return list(map(in_lanes, zip(*map(mixture.Fit.of, scores), strict=True)))

        def allocation(shares: np.ndarray, units: Units) -> Allocation:
            return Allocation(shares.astype(np.float32), np.zeros((len(units.odds), lanes), np.int32))

        centres, scales, row_shares = fits([each.row_scores for each in starts])
        sds = in_lanes([each.residual_variance**0.5 for each in starts])
        sigma = np.maximum(sds * scales * tightness, self.least)
        coefficients = in_lanes([each.coefficients for each in starts])
        fitted, units = (
            self.fixed @ coefficients,
            [Units.of(odds[0], (count - size - 1) // 2, pad.rows(count))],
        )
        factors, groups, allocations = [], [], []
        for i, columns in enumerate(self.factors):
            (levels, width), basis = (pad.levels(columns.count), columns.basis.shape[1]), columns.basis
            information = sum_by(columns.index, basis[:, :, None] * basis[:, None], columns.count)
            blur = 1 / np.linalg.eigvalsh(information).max()
            _, scales, shares = fits([each.effect_scores[i][:, 0] for each in starts])
            spread = in_lanes([each.covariances[i] for each in starts])
            spread = (
                spread * (scales * tightness) ** (2 * judged(columns))
                + np.eye(width)[..., None] * blur * sigma**2
            )
            effects = padded(in_lanes([each.effects[i] for each in starts]), levels)
            fitted += in_lanes([expand(columns, each.effects[i]) for each in starts])
            own = PlainColumns(rows(columns.index.astype(np.int32)), rows(basis), levels)
            factors.append(Factor(own, blur, _MOST_SPREAD * spread.max(), judged(columns)))
            groups.append(Group(effects, spread[None], blur * sigma**2))
            units.append(Units.of(odds[i + 1] * judged(columns), (columns.count - width) // 2, levels))
            allocations.append(allocation(shares, units[-1]))
        scores = (self.y[:, None] - fitted - centres * sds) / sigma
        for i, each in enumerate(starts):
            if (peeled := _long_side(each.row_scores)) is not None:
                chosen = np.flatnonzero(origins == i)[::2]
                scores[:, chosen], origins[chosen] = SCALES[FLAT - 1] * peeled[:, None], -1 - i
                row_shares[:, chosen] = np.append(1 - _PEELED, np.full(FLAT, _PEELED / FLAT))[:, None]
        plan = Plan(
            y=rows(self.y)[:, None],
            fixed=rows(self.fixed),
            factors=tuple(factors),
            units=tuple(units),
            residuals=self.residuals.by_rows(rows).rescaled(self.sigma),
            sigma=np.float64(self.sigma),
            least=np.float64(self.least),
            sizes=self._small_groups(pad),
            blocks=self.blocks,
        )
        sigma = np.tile(sigma, (np.size(plan.residuals.at(np.ones(plan.residuals.size))), 1))
        state = State(
            coefficients, rows(fitted), sigma, (allocation(row_shares, units[0]), *allocations), tuple(groups)
        )
        return Start(plan, state, rows(scores), origins)

    def _small_groups(self, pad: Padding) -> np.ndarray | None:
        if not self.factors or (first := self.factors[0]).basis[:, 0].min() <= 0:
            return None
        if len(self.y) > _SMALL_GROUP * first.count:
            return None
        sizes = np.bincount(first.index, minlength=pad.levels(first.count))
        return np.array([np.cumsum(sizes) - sizes, sizes], np.int32)


def _long_side(scores: np.ndarray) -> np.ndarray | None:
    """Marks the rows that would hold a cluster of outliers, if one has broken the rough fit."""
    centred = np.clip(scores - np.median(scores), -4, 4)
    centred -= centred.mean()
    skewness = (centred**3).mean() / max(centred.var(), 1e-12) ** 1.5
    signed = np.sign(skewness) * scores
    return signed > np.quantile(signed, 1 - _PEELED) if abs(skewness) > _SKEWED else None
