"""The exact sampler where a boundary or a prior matters: θ given a sample y*, and y* given θ, in turn.

As in Lewis, MacEachern and Lee's restricted likelihood, the chain is on θ and a sample that reproduces θ̃.
Given that sample, θ has its ordinary posterior. A new sample comes from a root θ′ of the exact sampler, which
may lie anywhere: θ′ is only an auxiliary variable, with a density r of our choosing. So the chain's target is

    π(θ) f(y* | θ) · φ(u) |det ∂Ψ/∂t| / |det ∂η/∂θ| · r(θ′ | y*) / f(y* | θ′),     y* = g(θ′, u).

The coefficients are integrated out of both likelihoods, under a normal stand-in for their prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.core import covariances, linalg
from robabc_jax.core.marginal import Marginal
from robabc_jax.jit.compiling import BRIEF
from robabc_jax.jit.noise import standard_normals
from robabc_jax.samplers.engine.kernel import Info, Kept, Kernel, Step, log_uniform, metropolis, tiled
from robabc_jax.samplers.exact.alternating_target import AlternatingTarget
from robabc_jax.samplers.exact.proposal import LOST, lost, propose, renewed

_DEGREES_OF_FREEDOM = 4
# r is 0 where a mean square is over so many times that at θ̃. A factor with two levels has roots far beyond,
# on which solves fail; θ itself can go anywhere.
_FURTHEST_ROOT = 100.0
# A prior that pulls by so many standard errors favours rare samples, in which a chain of fresh noise sticks.
# Half of the steps are then short ones.
_FIRM_PULL, _SHORT_RHO = 2.0, 0.9


class Tuning(NamedTuple):
    """The proposals for the variances are in polar coordinates, of the engine's columns and of the user's."""

    rho: Any
    typical: Any  # if 1, no sample can be found, and the typical one stands in for all
    moves: Any  # of θ, for each solve
    afresh: Any  # the share of those that are independent of the state
    centres: Any  # (2, c)
    roots: Any  # (2, c, c) lower Cholesky factors
    whiteners: Any  # (2, c, c) their inverses


class Point(NamedTuple):
    """θ. Given the variances, β is a linear function of ``scores``, which are nearly standard normal."""

    position: Array  # (d, lanes)
    scores: Array  # (p, lanes)
    log_density: Array  # (lanes,) given y*, without φ(scores)


class State(NamedTuple):
    normals: Array  # (noise, lanes) u
    statistics: Any  # of y*
    log_weight: Array  # (lanes,) the factors of the target that do not hold θ
    point: Point


def _integrated(
    log_determinant: Array, forms: Array, precision: Array, shift: Array, scores: Array
) -> tuple[Array, Array]:
    """The log likelihood with δ integrated out, and the δ that has these ``scores``."""
    total = -(log_determinant + forms[-1, -1]) / 2
    if not len(scores):
        return total, scores
    factor = linalg.cholesky((forms[:-1, :-1] + precision)[None])
    mean = linalg.solve_lower(factor, (forms[:-1, -1] + shift)[None, :, None])
    delta = linalg.solve_lower(factor, mean + scores[None, :, None], transposed=True)[0, :, 0]
    return total + (linalg.column_sums(mean[0, :, 0] ** 2) - linalg.log_determinant(factor)) / 2, delta


def _evaluate(
    target: AlternatingTarget,
    marginal: Marginal,
    variances: Array,
    scores: Array,
    statistics: Any,
    informed: Any = 1.0,
) -> tuple[Point, Array]:
    """θ, and the integrated likelihood alone. In lanes that are not ``informed`` it is REML's."""
    precision, shift = target.precision[..., None] * informed, target.shift[:, None] * informed
    likelihood, delta = _integrated(*marginal.forms(variances, statistics), precision, shift, scores)
    position = jnp.concatenate([target.robust.position[: len(delta), None] + delta, variances])
    stand_in = linalg.column_sums(delta * (target.shift[:, None] - target.precision @ delta / 2))
    density = likelihood + target.robust.parameters.log_prior(position) - stand_in
    return Point(position, scores, jnp.where(density < jnp.inf, density, -jnp.inf)), likelihood


def _log_t(whitened: Array) -> Array:
    squares = linalg.column_sums(whitened**2)
    return -(_DEGREES_OF_FREEDOM + len(whitened)) / 2 * jnp.log1p(squares / _DEGREES_OF_FREEDOM)


def _mover(
    target: AlternatingTarget, marginal: Marginal
) -> Callable[[Array, Any, Tuning, Array, Point], Point]:
    """One Metropolis–Hastings move of θ given y*: afresh, or a step of all the variances, or of one."""
    size, terms, bases = len(target.shift), marginal.terms, target.bases
    inverses, count = target.inverse_bases, bases.shape[1]
    edges = np.cumsum([size, count, count, _DEGREES_OF_FREEDOM, 2, 4]).tolist()

    def move(key: Array, statistics: Any, tuning: Tuning, turn: Array, point: Point) -> Point:
        normals = standard_normals(
            jax.random.fold_in(key, turn), (edges[-1], point.position.shape[1]), bases.dtype
        )
        fresh, direction, lots, chi, uniform, choices = jnp.split(normals, edges[:-1])
        basis, inverse, centre, root, whitener = (
            each[turn % 2] for each in (bases, inverses, tuning.centres, tuning.roots, tuning.whiteners)
        )
        polar = covariances.to_polar(basis @ point.position[size:], terms)
        whitened, afresh = (
            whitener @ (polar - centre[:, None]),
            jax.scipy.special.ndtr(choices[0]) < tuning.afresh,
        )

        # Steps come in many lengths, so that no tuning can be far wrong.
        jump, length = direction * lax.rsqrt((chi**2).mean(0)), jnp.exp(choices[1] * 0.7)
        one = jnp.where(lots == lots.max(0), direction, 0) * jnp.diagonal(root)[:, None] * 2
        step = length * jnp.where(choices[2] > 0, one, root @ direction * (2 / count**0.5))
        proposed = jnp.where(afresh, centre[:, None] + root @ jump, polar + step)
        log_ratio = jnp.where(afresh, _log_t(whitened) - _log_t(jump), 0)
        log_ratio += covariances.log_polar_volume(proposed, terms) - covariances.log_polar_volume(
            polar, terms
        )

        # Under a prior that is not normal, fresh scores can miss a tail, which a walk finds.
        walks = ~target.exact & ~afresh & (choices[3] > 0)
        scores = jnp.where(walks, point.scores + fresh * length * (2 / max(size, 1) ** 0.5), fresh)
        log_ratio += jnp.where(walks, linalg.column_sums(point.scores**2 - scores**2) / 2, 0)
        scores = jnp.where(~target.exact & ~afresh & ~walks, point.scores, scores)

        new = _evaluate(
            target, marginal, inverse @ covariances.from_polar(proposed, terms), scores, statistics
        )[0]
        log_ratio += new.log_density - point.log_density
        return metropolis(log_ratio, log_uniform(uniform), new, point, afresh)[0]

    return move


@dataclass(frozen=True)
class Alternating(Kernel):
    """A step is one solve, then some moves of θ. Its ``Info`` is of the sample."""

    options = BRIEF

    def init(self, target: AlternatingTarget, lanes: int) -> State:
        robust, size = target.robust, len(target.shift)
        dtype, marginal = robust.position.dtype, target.marginal
        shapes = jax.eval_shape(type(marginal).of_typical_sample, marginal)
        start = robust.position.copy()
        for span, width in covariances.spans(marginal.terms, size):
            start[span][:width] += robust.errors[span][:width] / 2
        nothing = np.full(lanes, -np.inf, dtype)
        state: Any = (
            np.zeros((robust.summary.noise_size + robust.picks, lanes), dtype),
            jax.tree.map(lambda leaf: np.zeros((*leaf.shape[:-1], lanes), dtype), shapes),
            nothing,
            Point(tiled(start, lanes), np.zeros((size, lanes), dtype), nothing),  # type: ignore[arg-type]
        )
        return State(*state)

    def build(self, target: AlternatingTarget) -> Step:
        robust, marginal, size = target.robust, target.marginal.prepared(), len(target.shift)
        typical, move = marginal.of_typical_sample(), _mover(target, marginal)
        pulled = ((target.shift * robust.errors[:size]) ** 2).sum() > _FIRM_PULL**2

        def wanted(positions: Array) -> Array:
            return target.strata.reach(positions[size:]) < _FURTHEST_ROOT

        def step(key: Array, state: State, tuning: Tuning) -> tuple[State, Info]:
            (count, lanes), (key, moving) = state.normals.shape, jax.random.split(key)
            fresh = standard_normals(key, (count + robust.picks + 3, lanes), state.normals.dtype)
            rho = jnp.where(pulled & (fresh[-1] > 0), jnp.maximum(tuning.rho, _SHORT_RHO), tuning.rho)
            normals = renewed(robust, state.normals, fresh, state.log_weight, rho)
            noise, root, log_jacobian = propose(robust, normals, None, wanted)
            searching = tuning.typical == 0
            reference = jax.tree.map(lambda leaf: jnp.repeat(leaf, lanes, -1), typical)
            sample = marginal.of_sample(root.position, noise)
            # Until a chain has a sample of its own, θ moves given the typical one.
            sample = jax.tree.map(partial(jnp.where, root.converged & searching), sample, reference)

            # r is near the law of the roots: REML's posterior for the typical sample, under Jeffreys's prior.
            points, likelihoods = _evaluate(
                target,
                marginal,
                jnp.concatenate([state.point.position[size:], root.position[size:], root.position[size:]], 1),
                jnp.tile(state.point.scores, 3),
                jax.tree.map(lambda a, b: jnp.concatenate([a, a, b], -1), sample, reference),
                (jnp.arange(3 * lanes) < lanes).astype(normals.dtype),
            )
            _, own, usual = jnp.split(likelihoods, 3)
            log_weight = log_jacobian + target.strata.log_jeffreys(root.position[size:]) + usual - own
            sought = searching & wanted(root.position)
            usable = sought & root.converged & jnp.isfinite(log_weight)
            log_weight = jnp.where(usable, log_weight, lost(root.distance))

            point = jax.tree.map(lambda leaf: leaf[..., :lanes], points)
            log_ratio = log_weight - state.log_weight
            log_ratio += jnp.where(state.log_weight > LOST, point.log_density - state.point.log_density, 0)
            log_ratio = jnp.where(searching, log_ratio, jnp.inf)
            proposal = State(normals, sample, log_weight, point)
            failed = sought & ~root.converged & ~root.outside
            state, info = metropolis(log_ratio, log_uniform(fresh[-3:-1]), proposal, state, failed)

            moves = partial(move, moving, state.statistics, tuning)
            point = lax.fori_loop(0, tuning.moves.astype(jnp.int32), moves, state.point)
            moved = usable | ~searching
            info = info._replace(probability=info.probability * moved, accepted=info.accepted & moved)
            return state._replace(point=point), info

        return step

    def observe(self, target: AlternatingTarget, state: State) -> Array:
        """The position; its variances in both polar coordinates, for warm-up; and a flag.

        The flag is 1 once y* is found, and -1 while θ is outside the prior's support.
        """
        marginal, position = target.marginal, state.point.position
        polar = [
            covariances.to_polar(basis @ position[len(target.shift) :], marginal.terms)
            for basis in target.bases
        ]
        found = jnp.where(state.point.log_density > -jnp.inf, state.log_weight > LOST, -1)
        return jnp.concatenate([position, *polar, found[None].astype(position.dtype)])

    def finish(self, observed: np.ndarray, tuning: Tuning) -> Kept:
        return Kept(observed, np.inf if observed[..., -1].min() >= 0 else 0.0)
