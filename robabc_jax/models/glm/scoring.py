"""The robust estimate by Fisher scoring on the host, which tells the engine where to standardise."""

from typing import NamedTuple

import numpy as np

from robabc_jax.models.counts.start import first_position
from robabc_jax.models.designs.arrays import orthonormalise
from robabc_jax.models.designs.design import Design
from robabc_jax.models.glm.equations import Penalty, instruments, sensitivity

_MOST_STEPS = 300
# A step's length in standard errors, and its largest change of a typical row's linear predictor.
_SETTLED, _LONGEST_STEP = 1e-4, 1.0
# Of a direction in which the linear predictor changes by 1: a standard error of 1,000.
_LEAST_INFORMATION = 1e-6
# The same, for a direction that is taken to run off along with the worst.
_LITTLE_INFORMATION = 1e-2


class Scored(NamedTuple):
    coefficients: np.ndarray
    loose: np.ndarray  # (p, k): the directions in which they were running off; none at a root
    vague: bool  # some row's linear predictor is all but unknown, as it is under separation


def score(design: Design, weights: np.ndarray, c: float, penalty: Penalty | None = None) -> Scored:
    """Solve the equations, with the penalty's pull added to them."""
    change = orthonormalise(design.fixed * weights[:, None])[1]
    fixed = design.fixed @ change
    if not len(change):
        return Scored(np.zeros(0), change, False)
    position, damping, last = first_position(design, fixed, weights), 1.0, np.zeros(len(change))
    for _ in range(_MOST_STEPS):
        counts = design.law(design.offset + fixed @ position)
        expected = counts.psi_moments(c)
        centred = np.clip(counts.residuals(design.response), -c, c) - expected.mean
        pull = centred @ instruments(counts, fixed, weights)
        information = np.nan_to_num(sensitivity(counts, fixed, weights, expected.slope))
        if penalty is not None:
            pull += penalty.at(change @ position) @ change
            information += change.T @ penalty.precision @ change
        elif np.linalg.eigvalsh(information)[0] < _LEAST_INFORMATION:
            settled = False
            break
        step = np.linalg.solve(information, pull)
        if settled := step @ pull < _SETTLED**2:
            break
        # With large counts every residual is clipped, and steps are a few standard errors long however
        # far the root is. So they grow while the direction holds, and shrink when it turns.
        damping *= 1.5 if last @ pull > 0 else 0.4 if last.any() else 1
        damping = min(damping, _LONGEST_STEP / np.linalg.norm(step))
        position, last = position + damping * step, step
    else:
        # Scoring is slow where the model fits badly. Newton's method is not.
        settled = float(np.linalg.norm(step)) < 0.1 * _LONGEST_STEP
    values, vectors = np.linalg.eigh(information)
    loose = change @ vectors[:, (values <= max(values[0], _LITTLE_INFORMATION)) & (not settled)]
    vague = not settled or ((fixed @ vectors) ** 2 @ (1 / values)).max() > 1 / _LEAST_INFORMATION
    return Scored(change @ position, loose, bool(vague))
