"""The density of one quantity, from its draws.

The log density is smoothed against the normal score z = Φ⁻¹(F(x)), not against x. On that axis it is
a parabola for a normal or a log-normal, and close to one for heavy tails and at a boundary, so one
local quadratic smoother serves them all where a kernel estimate would need a bandwidth for each tail.
"""

from functools import lru_cache

import numpy as np
from scipy.special import digamma, ndtr, ndtri

from robabc_jax.base.errors import InputError

MIN_DISTINCT = 20
# Bins hold at least this many effective draws, and span at least this much of z.
BIN_DRAWS = 8
BIN_WIDTH = 0.04
BANDWIDTHS = (4.0, 1.5, 0.8, 0.4, 0.2, 0.1, 0.04)
# Beyond the last draw, the density is 0 once it would have given this many more draws.
EDGE_DRAWS = 7
# The effective draws at each end that tell a boundary from a tail.
END_DRAWS = 100


class Density:
    """The estimated density of ``draws``, which are worth ``ess`` independent ones."""

    def __init__(self, draws: np.ndarray, ess: float) -> None:
        # Rejected moves repeat values; the mid-distribution function is strictly increasing all the same.
        self.values, counts = np.unique(np.asarray(draws, dtype=float), return_counts=True)
        if len(self.values) < MIN_DISTINCT:
            raise InputError(f"A density needs {MIN_DISTINCT} distinct draws; there are {len(self.values)}.")
        self.mass = counts / counts.sum()
        levels = np.cumsum(self.mass) - self.mass / 2
        self.size = float(np.clip(ess, MIN_DISTINCT, len(self.values)))
        edges, centres, smoothers = _bins(round(2 * np.log2(self.size)))

        shares = np.diff(edges)
        held = shares * self.size
        # digamma removes the bias of the logarithm of a sum of `held` exponential spacings.
        raw = np.log(shares / np.diff(np.interp(edges, levels, self.values))) + digamma(held) - np.log(held)
        fits = smoothers @ raw
        freedom = np.trace(smoothers, axis1=1, axis2=2)
        smooth = fits[np.argmin((fits - raw) ** 2 @ held + np.log(self.size) * freedom)]

        z = ndtri(levels)
        slopes = np.diff(smooth) / np.diff(centres)
        beyond = slopes[0] * np.minimum(z - centres[0], 0) + slopes[-1] * np.maximum(z - centres[-1], 0)
        self.log_density = np.interp(z, centres, smooth) + beyond
        # With fewer draws, the short tail of a skewed density looks like a boundary too.
        if self.size >= 25 * END_DRAWS:
            share = max(END_DRAWS / self.size, 0.03)
            self._level_off(levels < share, self.values[0])
            self._level_off(levels > 1 - share, self.values[-1])

    def _level_off(self, end: np.ndarray, last: float) -> None:
        """Where the draws stay dense up to the ``last``, as at variance 0, the parabola must not fall."""
        distance = np.abs(self.values[end] - last)
        # The mean distance is half the largest for a flat density, two thirds or more for one that fades.
        if end.sum() > MIN_DISTINCT and np.average(distance, weights=self.mass[end]) < 0.56 * distance.max():
            flat = np.log(self.mass[end].sum() / distance.max())
            self.log_density[end] = max(flat, self.log_density[end].max())

    def log_at(self, x: np.ndarray | float) -> np.ndarray:
        """The log density at ``x``. It reaches just past the draws, to a boundary such as variance 0.

        There it follows the parabola from the mode through the last draw. Held level, it would rank a value
        far outside the draws with the last of them.
        """
        nearest, mode = np.clip(x, self.values[0], self.values[-1]), np.argmax(self.log_density)
        inside, outside_by = np.interp(x, self.values, self.log_density), np.abs(x - nearest)
        vanished = outside_by * np.exp(inside) * self.size > EDGE_DRAWS
        reach = np.abs(nearest - self.values[mode])
        further = np.where(vanished, 0, outside_by) / np.where(reach > 0, reach, np.inf)
        fall = (self.log_density[mode] - inside) * further * (2 + further)
        return np.where(vanished, -np.inf, inside - fall)


@lru_cache
def _bins(half_octaves: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bin edges (as probabilities), bin centres (in z) and one smoother matrix a bandwidth.

    They depend on the sample size alone, which is rounded so that a batch of fits shares them.
    """
    size = 2 ** (half_octaves / 2)
    least = min(BIN_DRAWS / size, 1 / 8)
    lower = [1 / size]
    while (edge := max(lower[-1] + least, ndtr(ndtri(lower[-1]) + BIN_WIDTH))) < 0.5 - least / 2:
        lower.append(edge)
    edges = np.concatenate([lower, [0.5], 1 - np.array(lower[::-1])])
    centres = ndtri((edges[1:] + edges[:-1]) / 2)
    offsets = centres - centres[:, None]
    basis = offsets[..., None] ** np.arange(3)
    # In the tails, where bins are far apart, the window widens to keep a few of them.
    widths = np.maximum(np.array(BANDWIDTHS)[:, None], np.gradient(centres))
    roots = np.sqrt(np.diff(edges) * np.exp(-0.5 * (offsets / widths[..., None]) ** 2))
    return edges, centres, np.linalg.pinv(roots[..., None] * basis)[:, :, 0] * roots
