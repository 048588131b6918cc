"""``residual="ar1(time | subject)"``: rows that lie d units of time apart have the correlation φᵈ.

The engine's parameter is positive: ρ = (1 + φ) / (1 − φ) for regular times, and φ / (1 − φ) for uneven ones,
under which φ cannot be negative.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import is_traced, pytree, static
from robabc_jax.core import linalg
from robabc_jax.core.profiles import Profile
from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.designs.series import Series
from robabc_jax.models.residuals.correlated import Correlated, Correlation
from robabc_jax.models.residuals.roots import Root, by_row
from robabc_jax.models.residuals.unequal import Unequal, UnequalParameters

# Of ρ in an estimate: the least, and the most for each series and each unit of time that the longest spans.
# One series that wanders like a random walk has none.
LEAST_RATIO, _MOST_RATIO = 0.01, 4.0
_STEPS = np.log([0.1, 0.3, 0.55, 0.75, 0.9, 1, 1.1, 1.35, 1.8, 3.3, 10])  # of ρ, that a rough fit tries


def correlation_of(ratio: Any, regular: Any) -> Any:
    return (ratio - regular) / (ratio + 1)


def _decay(correlation: Any, gaps: Any, xp: Any) -> Any:
    """φᵈ. A gap of 0 marks the start of a series."""
    size = xp.exp(gaps * xp.log(xp.abs(correlation) + 1e-15))
    return xp.where(gaps > 0, xp.where(gaps % 2 == 1, xp.sign(correlation), 1) * size, 0)


@pytree
class SeriesRoot(Root):
    steps: Array  # (n, lanes) the correlation with the row above
    step_slopes: Any  # (n, 1) of those, or None
    length: int = static()

    def _shifted(self, rows: Array, down: bool) -> Array:
        tracks = len(rows) // self.length
        pieces = jnp.zeros_like(rows[:tracks]), rows[:-tracks] if down else rows[tracks:]
        return jnp.concatenate(pieces if down else pieces[::-1])

    def _summed(self, rows: Array, down: bool) -> Array:
        """Each row plus its step times the sum above it; or the transpose of that."""
        steps = by_row(self.steps if down else self._shifted(self.steps, False), rows)
        rows = rows + 0 * steps

        def add(before: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
            return (total := own[0] + own[1] * before), total

        tables = tuple(each.reshape(self.length, -1, *each.shape[1:]) for each in (rows, steps))
        return lax.scan(add, jnp.zeros_like(tables[0][0]), tables, reverse=not down)[1].reshape(rows.shape)

    @property
    def _gains(self) -> Array:
        return lax.rsqrt(1 - self.steps**2)

    def whiten(self, rows: Array) -> Array:
        scaled = super().whiten(rows)
        return by_row(self._gains, rows) * (scaled - by_row(self.steps, rows) * self._shifted(scaled, True))

    def turned(self, rows: Array) -> Array:
        scaled = by_row(self._gains, rows) * rows
        return super().turned(scaled - self._shifted(by_row(self.steps, rows) * scaled, False))

    def colour(self, rows: Array) -> Array:
        return super().colour(self._summed(rows / by_row(self._gains, rows), True))

    @property
    def log_determinant(self) -> Array:
        return super().log_determinant + linalg.column_sums(jnp.log1p(-(self.steps**2)))

    def times(self, rows: Array) -> Array:
        scaled = super().colour(rows)
        return super().colour(self._summed(scaled, True) + self._summed(scaled, False) - scaled)

    def forms(self, rows: Array) -> Array:
        scaled = super().colour(rows)
        above, below = self._summed(scaled, True), self._summed(scaled, False)
        own = 2 * self.step_slopes.T @ (below * self._shifted(above, True))
        return jnp.concatenate([own, self.slopes @ (scaled * (above + below - scaled))])


@pytree
class Autoregressive(Correlated):
    """Its first shape is ρ over its ``anchor``, and its other parameters are those of ``spread``."""

    spread: Unequal
    gaps: Any  # (n,)
    present: Any  # (n,)
    anchor: Any
    regular: Any  # 1 or 0

    @property
    def size(self) -> int:
        return 1 + self.spread.size

    def at(self, variances: Any) -> Any:
        return self.spread.at(variances)

    def keeping(self, kept: np.ndarray, pad: Padding) -> tuple[np.ndarray, Correlated]:
        """The holes go to the end of their series, and the gaps that they leave grow."""
        gaps, dropped = self.gaps.reshape(self.length, -1), kept.reshape(self.length, -1) == 0
        series = np.cumsum(gaps == 0, 0)
        steps = np.lexsort([dropped, series], 0)
        times = np.take_along_axis(np.cumsum(gaps, 0), steps, 0)
        order = (steps * gaps.shape[1] + np.arange(gaps.shape[1])).ravel()
        wider = (np.diff(times, axis=0, prepend=0) * (gaps > 0)).ravel() * kept[order]
        spread = self.spread.by_rows(lambda rows: rows[order])
        return order, replace(self, spread=spread, gaps=wider, present=kept[order])

    def _correlation(self, position: Array) -> Array:
        return jnp.where(position > 0, correlation_of(self.anchor * position, self.regular), np.nan)

    def root(self, variances: Array, present: Any, anchored: bool = False) -> Root:
        def steps(position: Array) -> Array:
            return _decay(self._correlation(position), self.gaps[:, None], jnp)

        plain, position = self.spread.root(variances, self.present, anchored), variances[-self.size]
        slopes = jax.jvp(steps, (position,), (jnp.ones_like(position),))[1] if anchored else None
        return SeriesRoot(plain.scales, plain.slopes, steps(position), slopes, self.length)

    def weights(self, variances: Array, correction: Array, rows: Array) -> tuple[Array, Array]:
        level, others = self.spread.weights(variances, correction, rows)
        position = variances[-self.size]
        correlation, slope = jax.jvp(self._correlation, (position,), (jnp.ones_like(position),))
        return level, jnp.append((1 - correlation**2) / slope**2 / (2 * rows), others)


@pytree
class AutoregressiveParameters(UnequalParameters):
    """The linear map gives ρ, and the user sees φ."""

    regular: Any
    bounds: Any  # (2,) of its position in an estimate

    @property
    def _place(self) -> int:
        return self._ratios.start - 1

    def _with_own(self, values: Any, change: Any) -> Any:
        xp: Any = jnp if is_traced((self, values)) else np
        own = slice(self._place, self._place + 1)
        return xp.concatenate(
            [values[..., : own.start], change(values[..., own]), values[..., own.stop :]], -1
        )

    def project(self, *pieces: Array) -> tuple[Array, ...]:
        (fixed, variances), place = super().project(*pieces), self._place - self.fixed
        return fixed, variances.at[place].set(jnp.clip(pieces[1][place], *self.bounds))

    def report(self, positions: Any) -> Any:
        return self._with_own(super().report(positions), lambda ratio: correlation_of(ratio, self.regular))

    def positions(self, values: np.ndarray) -> np.ndarray:
        return super().positions(self._with_own(values, lambda own: (own + self.regular) / (1 - own)))

    def report_jacobians(self, position: Any) -> tuple[Any, Any]:
        (jacobian, equations), own = super().report_jacobians(position), np.arange(self.size) == self._place
        slope = (1 + self.regular) / (1 + self.matrix[self._place] @ position) ** 2
        factors = (1 - own + own * slope)[:, None]
        return jacobian * factors, equations / factors

    def profiles(self, position: np.ndarray, spread: np.ndarray) -> list[Profile]:
        return [each for each in super().profiles(position, spread) if each.component != self._place]


class Autocorrelation(Correlation):
    """A state is ρ."""

    def __init__(self, series: Series, pad: Padding) -> None:
        super().__init__(series, pad)
        self._order = order = np.lexsort([series.times, series.index])
        sizes, count = np.bincount(series.index), len(order)
        steps = np.empty(count, int)
        steps[order] = np.arange(count) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        self._before = np.empty(count, int)
        self._before[order] = np.roll(order, 1)
        self.gaps = np.where(steps > 0, self._apart(series.times, series.times[self._before]), 0)
        self.colours, span = steps % 2, np.bincount(series.index, self.gaps).max()
        self.most = _MOST_RATIO * max(span, 5) * len(sizes)
        # The longest first, and each after the last in its track while there is room.
        length, track, end, starts = pad.levels(int(sizes.max())), 0, 0, np.empty((len(sizes), 2), int)
        for each in np.argsort(-sizes, kind="stable"):
            track, end = (track, end) if end + sizes[each] <= length else (track + 1, 0)
            starts[each], end = (end, track), end + sizes[each]
        self.shape = length, pad.levels(track + 1) if track else 1
        self.places = (starts[series.index, 0] + steps) * self.shape[1] + starts[series.index, 1]

    def _apart(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        gaps = np.abs(first - second)
        whole = np.round(gaps)
        return np.where(np.abs(gaps - whole) < 0.02, whole, gaps) if self.series.regular else gaps

    def _steps(self, ratio: float, gaps: np.ndarray) -> np.ndarray:
        return _decay(correlation_of(ratio, self.series.regular), gaps, np)

    def matrix(self, state: float) -> Any:
        from scipy.sparse import csr_array

        steps, count = self._steps(state, self.gaps), len(self.gaps)
        values = np.column_stack([np.ones(count), -steps]) / np.sqrt(1 - steps**2)[:, None]
        columns = np.column_stack([np.arange(count), self._before])
        return csr_array((values.ravel(), columns.ravel(), 2 * np.arange(count + 1)), (count, count))

    def fitted(self, residuals: np.ndarray, before: float | None) -> float:
        earlier = residuals[self._before]
        own, mixed, other = (
            (a * b).mean(1) for a, b in ((residuals,) * 2, (residuals, earlier), (earlier,) * 2)
        )

        def deviance(ratio: float) -> float:
            left = 1 - (steps := self._steps(ratio, self.gaps)) ** 2
            return np.log(np.mean((own - 2 * steps * mixed + steps**2 * other) / left)) + np.log(left).mean()

        ratio = before or 1.7
        for fineness in (1, 0.2):
            ratio = min(
                np.clip(ratio * np.exp(fineness * _STEPS), 5 * LEAST_RATIO, self.most / 2), key=deviance
            )
        return float(ratio)

    def state_of(self, values: np.ndarray) -> float:
        return float((values[0] + self.series.regular) / (1 - values[0]))

    def given_others(self, state: float, residuals: np.ndarray, new: Series) -> tuple[np.ndarray, np.ndarray]:
        index, times = self.series.index[self._order], self.series.times[self._order]
        # Complex numbers sort by their real parts, and then by the others.
        keys, room = index + 1j * times, 0.02 if new.regular else 1e-9
        found = []
        for places in (
            np.searchsorted(keys, new.index + 1j * (new.times - room)) - 1,
            np.searchsorted(keys, new.index + 1j * (new.times + room)),
        ):
            near = places.clip(0, len(keys) - 1)
            gaps = self._apart(new.times, times[near]) * ((near == places) & (index[near] == new.index))
            found.append((self._steps(state, gaps), residuals[self._order[near]]))
        (a, earlier), (b, later) = found
        left = 1 - (a * b) ** 2
        return (a * (1 - b * b) * earlier + b * (1 - a * a) * later) / left, (1 - a * a) * (1 - b * b) / left

    def patterns(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = self._apart(self.series.times[first], self.series.times[second])
        return 0.5**gaps, (gaps * 0.5**gaps)[:, None]

    def for_engine(self, state: float, spread: Unequal) -> tuple[Correlated, np.ndarray]:
        gaps, present = self.lay(self.gaps), self.lay(np.ones(len(self.gaps)))
        own = spread.by_rows(self.lay), gaps, present, np.float64(state), np.float64(self.series.regular)
        return Autoregressive(spread.counts, self.shape[0], *own), np.ones(1 + spread.size)
