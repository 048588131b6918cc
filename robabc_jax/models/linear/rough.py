"""A rough robust fit, by Huber steps on Henderson's equations. NumPy.

It takes the response apart into fixed effects, group effects and residuals, which is where the screen and
the search for θ̃ start. It also gives the scale of the default priors.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.models.designs.exact_fit import without_residuals
from robabc_jax.models.designs.scale import Ties
from robabc_jax.models.effects.henderson import Henderson, Sparsity, standardise
from robabc_jax.models.interface.weights import huber_weights
from robabc_jax.models.linear.bulk import Bulk

# The share of values that is never suspected. It is raised when most residuals are exactly zero.
_TRUSTED = (0.7, 0.95, 1.0)
_MOST_ITERATIONS, _FEWEST_ITERATIONS, _SETTLED = 300, 25, 0.02
_MOST_CORRELATION = 0.999


@dataclass(frozen=True)
class RoughFit:
    coefficients: np.ndarray
    residual_variance: float
    covariances: list[np.ndarray]  # for each factor, of its effects
    effects: list[np.ndarray]  # for each factor (levels, k)
    fitted: np.ndarray  # (n,) with the effects
    # Standard normal for clean data, and 0 for what the fit determines exactly.
    row_scores: np.ndarray
    effect_scores: list[np.ndarray]
    row_shares: np.ndarray  # (n,) of a residual's variance, that the fit leaves in it
    rows: np.ndarray  # those that are gross
    levels: list[np.ndarray]  # for each factor, likewise

    def reordered(self, rows: np.ndarray, levels: Mapping[int, np.ndarray]) -> "RoughFit":
        """``levels`` has the factors in their new order, each with its levels in theirs."""
        return replace(
            self,
            covariances=[self.covariances[i] for i in levels],
            effects=[self.effects[i][order] for i, order in levels.items()],
            fitted=self.fitted[rows],
            row_scores=self.row_scores[rows],
            effect_scores=[self.effect_scores[i][order] for i, order in levels.items()],
            row_shares=self.row_shares[rows],
            rows=np.argsort(rows)[self.rows],
            levels=[np.argsort(order)[self.levels[i]] for i, order in levels.items()],
        )


def rough_fit(
    y: np.ndarray,
    fixed: np.ndarray,
    sparsity: Sparsity,
    leverage: np.ndarray | None,
    step: float,
    ties: Ties | None,
) -> RoughFit:
    """``fixed`` and the random effects' columns have mean square 1; ``step`` is y's resolution.

    Where most of y ties at one value, the rest must supply the scale.
    """
    # Rounding alone leaves this much error, however many residuals are tied at zero.
    least, tied = step / np.sqrt(12), 0.0
    if ties is not None and ties.share > 0.5:
        tied = ties.share
        if sparsity.slots:  # The ordinary rows above a floor are no gross errors.
            least = max(least, ties.spread)
    for share in _TRUSTED:
        bulk = partial(Bulk.of, trusted=share + (1 - share) * tied)
        fit = _iterate(y, fixed, sparsity, np.ones(len(y)) if leverage is None else leverage, bulk, least)
        if fit is not None:
            return fit
    raise InputError(without_residuals("its residuals are no larger than rounding errors"))


def huber_fit(y: np.ndarray, fixed: np.ndarray, sparsity: Sparsity, c1: float, c2: float) -> RoughFit | None:
    """With Huber's scales, which reject nothing: close to the root of the paper's equations.

    Those hardly bound a group's pull on the coefficients, so here the effects keep their weight. An absurd
    group can then leave no fit that floating point resolves, which gives ``None``.
    """
    try:
        return _iterate(y, fixed, sparsity, np.ones(len(y)), partial(Bulk.clipped, c2), 0.0, (c1, np.inf))
    except np.linalg.LinAlgError:
        return None


def _iterate(
    y: np.ndarray,
    fixed: np.ndarray,
    sparsity: Sparsity,
    leverage: np.ndarray,
    bulk: Callable[..., Bulk],
    least: float,
    clips: tuple[float, float] = (LOCATION_CONSTANT, LOCATION_CONSTANT),  # of the rows and of the effects
) -> RoughFit | None:
    """Fellner's alternation of Huber steps and variance updates. ``None`` if the residual scale collapses."""
    median = np.median(y)
    origin = fixed.mean(0) * median
    y_centred = y - fixed @ origin
    sigma = 1.4826 * np.median(np.abs(y_centred))
    if sigma <= 1e-13 * abs(median):
        sigma = np.abs(y_centred).mean()
    smallest = 1e-11 * (sigma + abs(median))
    if not sigma > smallest:
        return None
    # Every column of every factor is one variance component here, with one slot for each level.
    components = [column for slots in sparsity.slots for column in slots.T]
    floors = np.array([0.1 * np.sqrt(len(slots) / len(y)) for slots in components])
    spreads = np.full(len(components), sigma)
    row_weights, effect_weights = huber_weights(y_centred / sigma, clips[0]), np.ones(sparsity.size)
    for count in range(sparsity.affordable(_MOST_ITERATIONS, _FEWEST_ITERATIONS)):
        used, values = spreads, sparsity.columns * spreads
        # A regression's shares never change, and approximate ones need not follow every step.
        if not count or (components and (sparsity.links is None or count.bit_count() < 2)):
            shares = Henderson(sparsity, values, fixed, leverage / sigma**2).shares()
        widened = values / np.sqrt(effect_weights)[sparsity.positions]
        system = Henderson(sparsity, widened, fixed, leverage * row_weights / sigma**2)
        coefficients, effects = system.solve(y_centred)
        of_effects = system.z.expand(effects)
        residuals = y_centred - fixed @ coefficients - of_effects
        effects /= np.sqrt(effect_weights)
        row_scores = standardise(residuals / sigma, shares.rows)
        effect_scores = standardise(effects, shares.effects)
        rows = bulk(row_scores, shares.rows, row_weights, len(y), least=least / sigma)
        groups = [
            bulk(
                effect_scores[slots],
                shares.effects[slots],
                effect_weights[slots],
                shares.effects_if_fixed_known[slots].sum(),
            )
            for slots in components
        ]

        before = np.concatenate([[sigma], spreads, row_weights, effect_weights])
        sigma *= rows.scale
        if not min(sigma, np.abs(residuals).max()) > smallest:
            return None
        spreads = np.maximum(spreads * [group.scale for group in groups], floors * sigma)
        row_weights = huber_weights(row_scores / rows.scale, clips[0])
        for slots, group in zip(components, groups, strict=True):
            effect_weights[slots] = huber_weights(effect_scores[slots] / max(group.scale, 1), clips[1])
        change = np.abs(
            np.log(np.concatenate([[sigma], spreads, row_weights, effect_weights]) / before)
        ).max()
        if change < _SETTLED:
            break

    scores, gross = np.zeros(sparsity.size), np.zeros(sparsity.size, bool)
    for slots, group in zip(components, groups, strict=True):
        scores[slots], gross[slots] = group.scores / max(group.scale, 1e-9), group.gross
    edges = np.cumsum([slots.shape[1] for slots in sparsity.slots], dtype=int)
    factors = list(zip(sparsity.slots, np.split(spreads, edges), np.split(used, edges), strict=False))
    return RoughFit(
        coefficients=coefficients + origin,
        residual_variance=float(sigma**2),
        covariances=[
            _correlations((effects * ~gross)[slots]) * np.outer(own, own) for slots, own, _ in factors
        ],
        effects=[effects[slots] * own for slots, _, own in factors],
        fitted=fixed @ (coefficients + origin) + of_effects,
        row_scores=rows.scores / rows.scale,
        effect_scores=[scores[slots] for slots in sparsity.slots],
        row_shares=shares.rows,
        rows=np.flatnonzero(rows.gross),
        levels=[np.flatnonzero(gross[slots].any(1)) for slots in sparsity.slots],
    )


def _correlations(effects: np.ndarray) -> np.ndarray:
    """Of standardised effects ``(levels, k)``. Where those are shrunk, so are the correlations.

    From a start without them, Newton's method overshoots a strong correlation and loses the root.
    """
    products = effects.T @ effects / len(effects)
    sizes = np.sqrt(np.maximum(np.diag(products), 1))
    return np.where(np.eye(len(sizes)), 1, _MOST_CORRELATION * products / np.outer(sizes, sizes))
