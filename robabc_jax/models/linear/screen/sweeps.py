"""The screen's Gibbs sampler for a linear model, as pure functions of arrays. Lanes are last.

A row's score is its residual over σ. A group's effect b is seen through noise, and a chain that conditioned
on b alone would crawl where the variance is small. So the unit is b⁺ = b + e, with e ~ N(0, C) as much of
that noise as every level has. Its covariance Λ = G + C is a mean square of the analysis of variance, and in
a balanced design b⁺ is the group's own estimate. σ² and Λ have Jeffreys's priors, and only clean units
inform them.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.trees import pytree, static
from robabc_jax.core import linalg
from robabc_jax.jit.streams import Stream
from robabc_jax.models.effects.normal_equations import PlainColumns, Term, draw_change
from robabc_jax.models.residuals.interface import Residuals
from robabc_jax.models.screen.allocation import Allocation, Units, densities
from robabc_jax.models.screen.balancing import sums
from robabc_jax.models.screen.mixture import FLAT, MEANS, SCALES

_WEIGHTS = np.append(SCALES[:FLAT] ** -2, 0)
_LEAST_SPREAD = 1.02  # of Λ, in units of C
_JUMP_EVERY = 3


@pytree
class Factor:
    columns: PlainColumns
    blur: Any  # C over σ²
    ceiling: Any  # of Λ
    judged: bool = static()  # it has levels enough to tell an outlying one


@pytree
class Plan:
    """What stays the same in every sweep. The rows are sorted by the first factor, which is the largest."""

    y: Any  # (n, 1)
    fixed: Any
    factors: tuple[Factor, ...]
    units: tuple[Units, ...]  # the rows, and then each factor's levels
    residuals: Residuals
    sigma: Any  # of the rough fit
    least: Any  # of σ
    sizes: Any  # the first row and the size of the first factor's levels, if their intercepts are to jump
    blocks: tuple[tuple[int, ...], ...] = static()  # factors that are drawn together, the inner one first


class Group(NamedTuple):
    """The state of one factor."""

    effects: Any  # (levels, k, lanes) b
    spread: Any  # (1, k, k, lanes) Λ
    blur: Any  # (lanes,) C

    @property
    def covariance(self) -> Any:
        """G."""
        return self.spread - self.blur * linalg.identity(self.spread)


class State(NamedTuple):
    coefficients: Any  # (p, lanes)
    fitted: Any  # (n, lanes), with the effects
    sigma: Any  # (1, lanes), or (n, lanes) if it differs between rows
    allocations: tuple[Allocation, ...]  # as the plan's units
    groups: tuple[Group, ...]


class Opening(NamedTuple):
    """How the first sweeps of a chain differ."""

    scores: Array  # (n, lanes), from which the first one draws the labels. It holds σ.
    first: Array
    holding: Array  # the rows' labels and shares


class Swept(NamedTuple):
    state: State
    chances: list[Array]  # of being an outlier, for each kind of unit
    # Of the data, with the coefficients and effects roughly integrated out.
    log_density: Callable[[], Array]


class _Law(NamedTuple):
    """Of one factor's effects, in the component that each level has."""

    mean: Array
    precision: Array
    log_determinant: Array  # (levels, lanes) of the precision


def sweep(plan: Plan, state: State, step: Array, stream: Stream, opening: Opening | None = None) -> Swept:
    """A chain that is past its ``opening`` also makes the moves that only speed it up."""
    state, chances = _draw_rows(plan, state, step, stream, opening)
    labels, coefficients, fitted = state.allocations[0].labels, state.coefficients, state.fitted
    weights = _of(_WEIGHTS, labels) * (plan.units[0].present / state.sigma**2)
    aim = plan.y - _of(MEANS, labels) * state.sigma
    allocations, groups = list(state.allocations), list(state.groups)
    laws: dict[int, _Law] = {}
    of_levels: dict[int, Array] = {}
    roots: dict[int, Any] = {}
    for members in plan.blocks:
        pulls, terms = weights * (aim - fitted), []
        for i in members:
            factor = plan.factors[i]
            slope, information = factor.columns.sums(pulls, weights)
            if i == members[0]:
                blur = factor.blur * jnp.where(plan.units[0].present, state.sigma, np.inf).min(0) ** 2
                seen = _seen(groups[i].effects, slope, information, blur, stream)
                groups[i], allocations[i + 1], of_levels[i], laws[i] = _draw_law(
                    factor, plan.units[i + 1], groups[i], allocations[i + 1], seen, blur, stream
                )
            pull = linalg.apply(laws[i].precision, laws[i].mean - groups[i].effects)
            terms.append(Term(factor.columns, slope + pull, information + laws[i].precision))
        change = draw_change(plan.fixed, terms, weights, pulls, stream)
        coefficients, fitted = coefficients + change.coefficients, fitted + change.fitted
        for i, moved in zip(members, change.effects, strict=True):
            groups[i] = groups[i]._replace(effects=groups[i].effects + moved)
        roots |= dict.fromkeys(members[:1], change.inner_root)
    state = State(coefficients, fitted, state.sigma, tuple(allocations), tuple(groups))
    height = partial(_log_density, plan, state, laws, roots, change.root)
    return Swept(state, [chances, *(of_levels[i] for i in range(len(groups)))], height)


def _of(table: np.ndarray, labels: Array) -> Array:
    return jnp.asarray(table).at[labels].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _draw_rows(
    plan: Plan, state: State, step: Array, stream: Stream, opening: Opening | None
) -> tuple[State, Array]:
    """Their labels and shares, and then σ."""
    rows, before = plan.units[0], state.allocations[0]
    free: Any = True
    shares, sigma = before.shares, state.sigma
    if opening is None:
        rows = rows.brisk()
    else:
        free = ~opening.first & ~opening.holding
    if rows.steps:
        drawn, ratio = rows.rebalance(before, ((plan.y - state.fitted) / sigma)[:, None], stream)
        shares = jnp.where(free, drawn, shares)
        sigma = jnp.where(free, jnp.maximum(sigma * jnp.sqrt(ratio), plan.least), sigma)
    if plan.sizes is not None:
        own, seed = state.groups[0], stream.seed()
        effects, fitted = lax.cond(
            free & rows.open & (step % _JUMP_EVERY == 0),
            lambda: _jump(plan, state._replace(sigma=sigma), shares, Stream(seed)),
            lambda: (own.effects, state.fitted),
        )
        state = state._replace(fitted=fitted, groups=(own._replace(effects=effects), *state.groups[1:]))
    scores = (plan.y - state.fitted) / sigma
    judged = (scores if opening is None else jnp.where(opening.first, opening.scores, scores))[:, None]
    found = densities(judged)
    if opening is None:
        shares = rows.exchanged(shares, found, stream)
    allocation, chances = rows.draw(shares, judged, found, stream)
    if opening is not None:
        labels = jnp.where(opening.holding, before.labels, allocation.labels)
        allocation = Allocation(jnp.where(free, allocation.shares, shares), labels)
    kept = rows.clean(allocation)
    drift = jnp.where(rows.present, sigma / plan.sigma, 1)
    ratios = plan.residuals.redrawn(jnp.where(kept, scores, 0), kept.astype(float), drift, stream)
    drawn = jnp.maximum(sigma * jnp.sqrt(ratios), plan.least)
    sigma = drawn if opening is None else jnp.where(opening.first, sigma, drawn)
    return state._replace(sigma=sigma, allocations=(allocation, *state.allocations[1:])), chances


def _seen(effects: Array, slope: Array, information: Array, blur: Array, stream: Stream) -> Array:
    """b⁺."""
    unseen = linalg.cholesky((1 + 1e-9) * linalg.identity(information) - blur * information)
    return effects + blur * slope + jnp.sqrt(blur) * linalg.apply(unseen, stream.normal(*effects.shape))


def _whitened(root: Array, vectors: Array) -> Array:
    """``(levels, k, lanes)`` by one root in each lane."""
    return linalg.solve_lower(root, vectors.swapaxes(0, 1)[None])[0].swapaxes(0, 1)


def _draw_law(
    factor: Factor,
    levels: Units,
    own: Group,
    allocation: Allocation,
    seen: Array,
    blur: Array,
    stream: Stream,
) -> tuple[Group, Allocation, Array, _Law]:
    """The labels and Λ of one factor, given b⁺. Its effects must be drawn next."""
    spread, chances = own.covariance + blur * linalg.identity(seen), jnp.zeros(seen[:, 0].shape, np.float32)
    if factor.judged:
        scores, shares = _whitened(linalg.cholesky(spread), seen), allocation.shares
        if levels.steps:
            shares, ratio = levels.rebalance(allocation, scores, stream)
            scores /= jnp.sqrt(ratio)
        allocation, chances = levels.draw(shares, scores, densities(scores), stream)
        spread = _inverse_wishart(seen, levels.clean(allocation), blur, stream)
    values, projections = _spectrum(spread)
    values = jnp.maximum(jnp.minimum(values, factor.ceiling), _LEAST_SPREAD * blur)
    spread, labels = _combined(projections, values[None]), allocation.labels[:, None]
    mean = _of(MEANS, labels) * (spread[0, 0] * lax.rsqrt(spread[0, 0, 0]))
    variances = _of(SCALES**2, labels) * values - blur
    law = _Law(
        jnp.where(labels == FLAT, seen, mean),
        _combined(projections, 1 / variances),
        -jnp.log(variances).sum(1),
    )
    return Group(own.effects, spread, blur), allocation, chances, law


def _spectrum(matrices: Array) -> tuple[Array, Sequence[Array]]:
    """The eigenvalues ``(k, lanes)`` of ``(1, k, k, lanes)``, and the projection on each eigenvector."""
    if matrices.shape[1] == 1:
        return matrices[0, 0], [jnp.ones_like(matrices)]
    values, vectors = jnp.linalg.eigh(jnp.moveaxis(matrices[0], 2, 0))
    return values.T, [(each[:, None] * each)[None] for each in jnp.unstack(vectors.T)]


def _combined(projections: Sequence[Array], values: Array) -> Array:
    """Matrices ``(m, k, k, lanes)`` with the eigenvalues ``(m, k, lanes)``."""
    first, *rest = (
        a * b[:, None, None] for a, b in zip(projections, jnp.unstack(values, axis=1), strict=True)
    )
    return sum(rest, first)


def _inverse_wishart(seen: Array, clean: Array, blur: Array, stream: Stream) -> Array:
    """Λ given the clean levels' b⁺, by Bartlett's decomposition."""
    _, size, lanes = seen.shape
    kept = jnp.where(clean[:, None], seen, 0)
    squares = sums(kept[:, :, None] * kept[:, None])[None]
    chi_squares = stream.chi_square(sums(clean) - np.arange(size, dtype=np.float32)[:, None]).astype(float)
    if size == 1:
        return squares / chi_squares
    identity = linalg.identity(squares)
    triangle = stream.normal(size, size, lanes) * np.tri(size, k=-1)[..., None] + identity * jnp.sqrt(
        chi_squares
    )
    root = linalg.solve_lower(
        triangle[None], linalg.transpose(linalg.cholesky(squares + 1e-6 * blur * identity))
    )
    return linalg.multiply(linalg.transpose(root), root)


def _log_diagonal(matrices: Array) -> Array:
    """``(m, lanes)``."""
    return jnp.log((matrices * linalg.identity(matrices)).sum(2)).sum(1)


def _jump(plan: Plan, state: State, shares: Array, stream: Stream) -> tuple[Array, Array]:
    """Move each intercept from one of its rows to another, or to or from 0, with all labels summed out.

    Two rows out of three, or the third and the group: single labels hardly ever pass between these.
    """
    columns, own, (rows, levels) = plan.factors[0].columns, state.groups[0], plan.units[:2]
    firsts, sizes = plan.sizes[0][:, None], plan.sizes[1][:, None]
    residuals, first = plan.y - state.fitted, jnp.where(rows.present, columns.basis[:, :1], 1)

    def end() -> Array:
        picks = (stream.uniform(*own.effects[:, 0].shape) * (sizes + 1)).astype(np.int32)
        at_rows = jnp.take_along_axis(
            residuals / first, firsts + jnp.minimum(picks, sizes - 1), 0, mode="clip"
        )
        return jnp.where(picks >= sizes, -own.effects[:, 0], at_rows)

    step = end() - end()
    along = np.eye(own.effects.shape[1])[0, :, None]
    wide, narrow = linalg.cholesky(own.spread), linalg.cholesky(own.covariance)
    of_levels, widening = state.allocations[1].shares, _log_diagonal(wide) - _log_diagonal(narrow)

    def height(step: Array) -> Array:
        effects, moved = own.effects + step[:, None] * along, columns.expand(step[:, None] * along)
        of_rows = rows.log_density(shares, densities(((residuals - moved) / state.sigma)[:, None]))
        outlying = levels.parts(of_levels, densities(_whitened(wide, effects)))[1]
        clean = jnp.log(of_levels[0]) + widening - (_whitened(narrow, effects) ** 2).sum(1) / 2
        prior = jnp.logaddexp(clean, jnp.log(outlying + np.finfo(np.float32).tiny))
        return columns.sum_by_level(of_rows * rows.present) + prior

    before, after = jnp.unstack(lax.map(height, jnp.stack([0 * step, step])))
    change = jnp.where(after - before > jnp.log(stream.uniform(*step.shape)), step, 0)[:, None] * along
    return own.effects + change, state.fitted + columns.expand(change)


def _log_density(
    plan: Plan, state: State, laws: dict[int, _Law], roots: dict[int, Any], root: Array
) -> Array:
    rows, scores = plan.units[0], (plan.y - state.fitted) / state.sigma
    own = rows.log_density(state.allocations[0].shares, densities(scores[:, None])) - jnp.log(state.sigma)
    total = sums(own * rows.present) - _log_diagonal(root)[0]
    for i, law in laws.items():
        (shares, labels), away = state.allocations[i + 1], law.mean - state.groups[i].effects
        own = jnp.log(jnp.take_along_axis(shares, labels, 0, mode="clip")) - _log_diagonal(roots[i])
        own += (law.log_determinant - (linalg.apply(law.precision, away) * away).sum(1)) / 2
        total += sums(jnp.where(plan.units[i + 1].present, own, 0))
    return total


class Means(NamedTuple):
    """What the screen wants the posterior mean of. The lists have an entry for each factor."""

    coefficients: Any
    sigma: Any
    fitted: Any
    kept: Any  # y, with the fitted value in each outlying row
    effects: list[Any]
    covariances: list[Any]
    outlying: list[Any]  # the effects of the outlying levels, and 0 for the others
    chances: list[Any]  # of being an outlier, for the rows and then for each factor

    @classmethod
    def of(cls, plan: Plan, state: State, chances: list[Array]) -> "Means":
        rows, *levels = (each.labels > 0 for each in state.allocations)
        return cls(
            state.coefficients,
            state.sigma,
            state.fitted,
            jnp.where(rows, state.fitted, plan.y),
            [each.effects for each in state.groups],
            [each.covariance[0] for each in state.groups],
            [each.effects * out[:, None] for each, out in zip(state.groups, levels, strict=True)],
            jax.tree.map(lambda each: each.astype(float), chances),
        )
