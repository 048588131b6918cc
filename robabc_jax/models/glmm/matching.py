"""Matching the statistic of a count model.

Counts have no derivative, so the slope is a regression on pairs of samples that share their noise.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from robabc_jax.base.trees import as_key, on_host, seed_key
from robabc_jax.jit.compiling import BRIEF, jitted
from robabc_jax.jit.noise import standard_normals
from robabc_jax.models.glmm.data import MixedData
from robabc_jax.models.glmm.parameters import MixedParameters
from robabc_jax.models.glmm.statistic import statistic
from robabc_jax.models.matching import Limits, Matching, matchings

_MOST_LANES, _BLOCK_NUMBERS = 32, 2**17
# The samples of the last round, and the rows in all of them. Earlier rounds take a quarter.
_MOST_SAMPLES, _FEWEST_SAMPLES, _ALL_ROWS = 2048, 200, 2**20
_LIMITS = Limits(rounds=12, near=0.3, shrinking=2 / 3, growth=2.0, longest=6.0)
_LARGEST_VARIANCE = 50.0  # of the anchor's
# A variance's standard error over the rough one. Beyond it, the statistic no longer moves with the variance.
_SATURATED = 5.0


class Matched(NamedTuple):
    data: MixedData  # with its centre, gain and covariance
    position: np.ndarray
    found: bool  # if not, the statistic lies beyond all that the model can match, and the start stands in


def _simulate(
    data: MixedData, parameters: MixedParameters, positions: Array, key_data: Array, given: Array
) -> tuple[Array, Array]:
    """The nearest positions inside the support, and the statistics there; or of ``given`` responses."""
    normals = standard_normals(as_key(key_data), (data.noise_size, positions.shape[1]), np.float32)
    inside = parameters.inside(positions)
    sample = data.sample(inside, data.prepare(normals))
    return inside, statistic(data, jnp.where(jnp.isnan(given[:, None]), sample, given[:, None]))


def match(
    data: MixedData, parameters: MixedParameters, start: np.ndarray, errors: np.ndarray, responses: np.ndarray
) -> Matched:
    """For the mean statistic of ``responses``, from rough standard ``errors``. It depends on no seed."""
    size, held, rows = len(start), parameters.unsimulated, len(data.base)
    room = _BLOCK_NUMBERS // data.noise_size
    lanes, generator = min(room, _MOST_LANES) if room >= 8 else 1, np.random.default_rng(0)
    most = max(min(_ALL_ROWS // rows, _MOST_SAMPLES), _FEWEST_SAMPLES, 20 * size)
    program = jitted(_simulate, BRIEF)
    arrays, nothing = on_host((data, parameters), np.float32), np.full(rows, np.nan, np.float32)

    def run(positions: np.ndarray, given: Any = nothing) -> np.ndarray:
        """``(2, samples, d)``. A sample's noise depends on its place alone."""
        blocks = positions.astype(np.float32).reshape(-1, lanes, size).mT
        with jax.enable_x64(False):
            shared = jax.device_put(arrays)
            found = [program(*shared, block, seed_key(i), given) for i, block in enumerate(blocks)]
        return np.array(found, float).transpose(1, 0, 3, 2).reshape(2, -1, size)

    def whole(position: np.ndarray, samples: int = lanes) -> np.ndarray:
        return np.tile(np.append(start[:held], position), (samples, 1))

    def simulate(
        position: np.ndarray, last: bool, before: Matching | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        samples = -(-(most if last else max(most // 4, 10 * size)) // lanes) * lanes
        spread = np.diag(errors[held:]) if before is None else np.linalg.cholesky(before.covariance)
        moves = 0.7 * np.sign(generator.standard_normal((samples, size - held))) @ spread.T
        at = whole(position, samples)
        here, values = run(at)[..., held:]
        there, moved = run(at + np.pad(moves, [(0, 0), (held, 0)]))[..., held:]
        slope = np.linalg.lstsq(np.column_stack([there - here, np.ones(samples)]), moved - values)[0][:-1].T
        return here[0], values, slope

    def matched(found: Matching, mean: np.ndarray, covariance: np.ndarray) -> tuple[MixedData, np.ndarray]:
        centre = np.append(observed[:held], mean - np.linalg.lstsq(found.gain, found.position)[0])
        gain = block_diag(np.eye(held), found.gain)
        return replace(data, centre=centre, gain=gain, covariance=covariance), whole(found.position)[0]

    observed = np.mean([run(whole(start[held:]), y.astype(np.float32))[1][0] for y in responses], 0)
    noise, unmatched = parameters.noise[held:], None
    offsets = np.where(noise > 0, noise, np.inf)
    for found in matchings(
        simulate, lambda each: run(whole(each))[0][0, held:], observed[held:], start[held:], offsets, _LIMITS
    ):
        # Nothing is claimed of the coefficients' errors: the counts' own information sets them.
        guesses = errors * ((np.arange(size) < held) | (np.arange(size) >= data.fixed.shape[1]))
        unmatched = unmatched or Matched(*matched(found, observed[held:], np.diag(guesses**2)), False)
        expected = errors[held:] * np.maximum((found.position + noise) / (1 + noise), 1)
        saturated = np.sqrt(np.diag(found.covariance)) > _SATURATED * expected
        judged = (noise > 0) | (np.arange(held, size) >= data.fixed.shape[1])
        if (saturated | (np.abs(found.target) > _LARGEST_VARIANCE))[judged].any():
            return unmatched
    if unmatched and found.distance >= 3 * _LIMITS.near:
        return unmatched
    return Matched(*matched(found, found.mean, block_diag(np.eye(held), found.covariance)), True)
