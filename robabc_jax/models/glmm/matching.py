"""The position at which the simulated statistic has the observed mean: indirect inference, by Newton's steps.

Counts have no derivative, so the slope is a regression on pairs of samples that share their noise.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from robabc_jax.core.compiling import BRIEF, jitted
from robabc_jax.core.noise import standard_normals
from robabc_jax.core.trees import as_key, on_host, seed_key
from robabc_jax.models.glmm import simulator
from robabc_jax.models.glmm.data import MixedData
from robabc_jax.models.glmm.parameters import MixedParameters
from robabc_jax.models.glmm.statistic import statistic

_MOST_LANES, _BLOCK_NUMBERS = 32, 2**17
# The samples of the last round, and the rows in all of them. Earlier rounds take a quarter.
_MOST_SAMPLES, _FEWEST_SAMPLES, _ALL_ROWS = 2048, 200, 2**20
_MOST_ROUNDS = 12
_SETTLED, _LONGEST_STEP, _MOST_GROWTH = 0.3, 6.0, 3.0  # in standard errors, and as a factor on a variance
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
    """The nearest positions inside the support, and the statistics there; or of counts ``given`` as ≥ 0."""
    normals = standard_normals(as_key(key_data), (simulator.noise_size(data), positions.shape[1]), np.float32)
    inside = parameters.inside(positions)
    sample = simulator.sample(data, inside, simulator.prepare(data, normals))
    return inside, statistic(data, jnp.where(given[:, None] < 0, sample, given[:, None]))


def match(
    data: MixedData, parameters: MixedParameters, start: np.ndarray, errors: np.ndarray, responses: np.ndarray
) -> Matched:
    """For the mean statistic of ``responses``, from rough standard ``errors``. It depends on no seed."""
    size, held, rows = len(start), parameters.unsimulated, len(data.base)
    room = _BLOCK_NUMBERS // simulator.noise_size(data)
    lanes, generator = min(room, _MOST_LANES) if room >= 8 else 1, np.random.default_rng(0)
    most = max(min(_ALL_ROWS // rows, _MOST_SAMPLES), _FEWEST_SAMPLES, 20 * size)
    program = jitted(_simulate, BRIEF)
    arrays, nothing = on_host((data, parameters), np.float32), np.full(rows, -1, np.float32)

    def run(positions: np.ndarray, given: Any = nothing) -> tuple[np.ndarray, np.ndarray]:
        """Both ``(samples, d)``. A sample's noise depends on its place alone."""
        blocks = positions.astype(np.float32).reshape(-1, lanes, size).mT
        with jax.enable_x64(False):
            shared = jax.device_put(arrays)
            found = [program(*shared, block, seed_key(i), given) for i, block in enumerate(blocks)]
        inside, values = np.array(found, float).transpose(1, 0, 3, 2).reshape(2, -1, size)
        return inside, values

    observed = np.mean([run(np.tile(start, (lanes, 1)), y.astype(np.float32))[1][0] for y in responses], 0)
    position, spread, last, free = start, np.diag(errors)[held:, held:], False, slice(held, None)
    for count in range(_MOST_ROUNDS):
        last |= count == _MOST_ROUNDS - 1
        samples = -(-(most if last else max(most // 4, 10 * size)) // lanes) * lanes
        moves = np.zeros((samples, size))
        moves[:, free] = 0.7 * np.sign(generator.standard_normal((samples, size - held))) @ spread.T
        (here, values), (there, moved) = run(position + 0 * moves), run(position + moves)
        steps = np.column_stack([(there - here)[:, free], np.ones(samples)])
        slope = np.linalg.lstsq(steps, (moved - values)[:, free])[0][:-1].T
        position, mean, gain = here[0], values.mean(0), np.eye(size)
        gain[free, free] = np.linalg.pinv(slope)
        covariance = np.eye(size)
        covariance[free, free] = np.cov(gain[free] @ values.T)
        mean[:held] = observed[:held]
        if count == 0:
            rough = replace(data, centre=observed - np.linalg.lstsq(gain, position)[0], gain=gain)
            # Nothing is claimed of the coefficients' errors: the counts' own information sets them.
            guesses = errors * ((np.arange(size) < held) | (np.arange(size) >= parameters.fixed))
            unmatched = Matched(replace(rough, covariance=np.diag(guesses**2)), position, False)
        expected = errors * np.maximum((position + parameters.noise) / (1 + parameters.noise), 1)
        if (np.sqrt(np.diag(covariance)) > _SATURATED * expected)[parameters.noise > 0].any():
            return unmatched
        step, spread = gain @ (observed - mean), np.linalg.cholesky(covariance[free, free])
        length = np.abs(step / np.sqrt(np.diag(covariance))).max()
        target = position + step * min(1, _LONGEST_STEP / max(length, 1e-9))
        totals = (position + parameters.noise)[parameters.noise > 0]
        growth = (target - position)[parameters.noise > 0] / totals
        target = position + (target - position) / max(
            1, (growth / (_MOST_GROWTH - 1)).max(), (-growth * 1.5).max()
        )
        # On the boundary, the step is as long as what is left of it inside.
        target = run(np.tile(target, (lanes, 1)))[0][0]
        distance = np.abs((target - position) / np.sqrt(np.diag(covariance))).max()
        if (target[parameters.noise > 0] > _LARGEST_VARIANCE).any():
            return unmatched
        if last:
            break
        position, last = target, bool(distance < _SETTLED)
    if distance >= 3 * _SETTLED:
        return unmatched
    centre = mean - np.linalg.solve(gain, position)
    return Matched(replace(data, centre=centre, gain=gain, covariance=covariance), position, True)
