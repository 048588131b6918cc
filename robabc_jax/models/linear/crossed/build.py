"""The arrays of ``backfitting`` from a rough fit, and the statistic's mean and covariance by simulation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from robabc_jax.base.trees import as_key, on_host, seed_key
from robabc_jax.core.covariances import spans
from robabc_jax.core.parameters import Parameters
from robabc_jax.jit.compiling import BRIEF, INTERPRETED, UNOPTIMISED, jitted
from robabc_jax.jit.hardware import default_device, on_the_host
from robabc_jax.jit.noise import standard_normals
from robabc_jax.jit.workers import Workers
from robabc_jax.models.designs.arrays import padded
from robabc_jax.models.designs.padding import UNPADDED
from robabc_jax.models.effects.henderson import Henderson, Sparsity
from robabc_jax.models.effects.nesting import finest_first, nestings
from robabc_jax.models.effects.structure import Effects, sum_by
from robabc_jax.models.linear.crossed import likelihood as backfit_likelihood
from robabc_jax.models.linear.crossed.backfitting import BackfitData, BackfitSummary, Stage, split
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.summary import TIE_BREAK
from robabc_jax.models.matching import Limits, matchings

# The fewest of these is taken at which each factor's effects are this near their limit, in mean square.
_SWEEPS, _UNCONVERGED = (1, 2, 3, 4, 6, 8, 12, 16, 24), 0.02
_LEAST_SHARE, _RIDGE = 1e-6, 1e-9
_SAMPLES, _FIRST_SAMPLES = 400, 32
# The statistic's mean is all but linear over a step of three standard errors.
_LIMITS = Limits(rounds=6, near=3.0, shrinking=0.7)
LANES = 4


def backfit_data(
    linear: LinearData,
    effects: Sequence[Effects],
    sparsity: Sparsity,
    parameters: Parameters,
    start: np.ndarray,
    responses: np.ndarray,
) -> tuple[BackfitData, np.ndarray]:
    """Anchored at ``start``, and a position near the root for the mean of ``responses``, ``(m, n)``."""
    data = _anchored(on_host(linear), effects, sparsity, start[parameters.blocks[0] :], responses[0])
    with on_the_host(x64=False):
        return _matched(data, on_host(parameters, np.float32), start, responses)


def _anchored(
    linear: Any, effects: Sequence[Effects], sparsity: Sparsity, variances: np.ndarray, y: np.ndarray
) -> BackfitData:
    count, rows, order = len(effects[0].index), len(y), finest_first(effects)
    roots = [
        np.linalg.cholesky(own.covariance(variances) + _RIDGE * np.eye(len(own.names))) for own in effects
    ]
    spherical = [replace(own, columns=own.columns @ root) for own, root in zip(effects, roots, strict=True)]
    values = [own.columns for own in spherical]
    fixed = linear.fixed if linear.leverage is None else linear.fixed * linear.leverage[:, None]
    system = Henderson(sparsity, values, fixed[:count], np.ones(count))
    shares, stages = system.shares(), []
    for i in order:
        own, slots, inverse = spherical[i], sparsity.slots[i], np.linalg.inv(roots[i])
        gram = sum_by(own.index, own.columns[:, :, None] * own.columns[:, None], len(slots))
        patterns = (inverse @ own.units @ inverse.T)[:, None].repeat(len(slots), 1)
        stages.append(
            Stage(
                own.factor_in(own.columns, patterns, rows),
                np.linalg.inv(np.eye(len(inverse)) + gram)[..., None],
                np.sqrt(np.maximum(shares.effects_if_fixed_known[slots], _LEAST_SHARE))[..., None],
                system.coupling[slots.ravel()].T,
            )
        )
    present = padded(np.ones(count), rows)
    columns = present * linear.residuals.slopes(variances)
    unscreened = Henderson(sparsity, values, linear.unscreened_fixed[:count], np.ones(count))
    data = BackfitData(
        linear=replace(linear, tie_break=TIE_BREAK),
        stages=tuple(stages),
        nestings=tuple(nestings([spherical[i] for i in order], UNPADDED)),
        sweeps=np.int32(0),
        sds=np.sqrt(np.maximum(padded(shares.rows, rows), _LEAST_SHARE))[:, None],
        within=padded(system.within, rows).T,
        scale_columns=np.asarray(columns),
        classical=backfit_likelihood.given_data(
            effects, spherical, unscreened, linear.unscreened[:count], rows
        ),
        **dict.fromkeys(("centre", "slope", "covariance", "weighting")),
    )
    limits = system.effects(y[:count, None])
    return replace(data, sweeps=_sweeps(data, y, [limits[sparsity.slots[i]] for i in order]))


def _sweeps(data: BackfitData, y: np.ndarray, limits: Sequence[np.ndarray]) -> np.int32:
    for count in _SWEEPS:
        with on_the_host(x64=False):
            found = jitted(split, BRIEF)(y[:, None], replace(data, sweeps=np.int32(count))).effects
        each = zip(map(np.asarray, found), limits, data.stages, strict=True)
        if all(((a - b) ** 2).sum() <= _UNCONVERGED * (stage.sds**2).sum() for a, b, stage in each):
            break
    return np.int32(count)


class _Block(NamedTuple):
    key_data: Any
    position: Any


def _simulate(shared: tuple[BackfitSummary, Parameters], block: _Block) -> tuple[Array, Array, Array]:
    """The nearest position in the support, the statistic of a few samples there, and its mean slope."""
    summary, parameters = shared
    inside = parameters.nearest(block.position)
    noise = summary.prepare(standard_normals(as_key(block.key_data), (summary.noise_size, LANES), np.float32))
    values, slopes = summary.value_and_slope(inside[:, None].repeat(LANES, 1), noise)
    return inside, values.T, slopes.mean(-1)


def _summary_of(data: BackfitData, responses: Array) -> tuple[BackfitSummary, Array]:
    summary: Any = BackfitSummary.of(data)
    return summary, summary.of_responses(None, None, responses.T).mean(1)


def _matched(
    data: BackfitData, parameters: Parameters, position: np.ndarray, responses: np.ndarray
) -> tuple[BackfitData, np.ndarray]:
    """Newton's steps on the simulated mean. They depend on no seed."""
    summary, observed = jitted(_summary_of, BRIEF)(data, responses)
    workers, size = Workers([default_device()]), len(position)

    def simulate(position: np.ndarray, last: bool, _: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        blocks = -(-(max(_SAMPLES, 20 * size) if last else max(_FIRST_SAMPLES, 2 * size)) // LANES)
        items = _Block(np.array([seed_key(i) for i in range(blocks)]), np.tile(position, (blocks, 1)))
        found = workers.map(_simulate, (summary, parameters), on_host(items, np.float32))
        inside, values, slopes = on_host(found, float)
        return inside[0], values.reshape(-1, size), slopes.mean(0)

    def inside(position: np.ndarray) -> np.ndarray:
        return np.array(
            jitted(Parameters.nearest, {**UNOPTIMISED, **INTERPRETED})(parameters, position), float
        )

    offsets = np.where(np.arange(size) < size - len(data.scale_columns), np.inf, 0)
    *_, found = matchings(simulate, inside, np.asarray(observed), position, offsets, _LIMITS)
    centre, weighting = (
        found.mean - found.slope @ found.position,
        _weighting(found.slope, parameters.blocks[0], data.linear.terms),
    )
    return replace(
        data, centre=centre, slope=found.slope, covariance=found.variability, weighting=weighting
    ), found.position


def _weighting(slope: np.ndarray, fixed: int, terms: tuple[int, ...]) -> np.ndarray:
    """As ``equations.weighting``."""
    weights = 1 / np.maximum(np.abs(np.diag(slope)), _RIDGE)
    for span, size in spans(terms, fixed):
        own = 1 / np.mean(1 / weights[span][:size])
        weights[span] = np.where(np.arange(span.stop - span.start) < size, own, own / 2)
    return weights
