"""The robust estimate by Fisher scoring on the host, which tells the engine where to standardise."""

import numpy as np

from robabc_jax.core.errors import ConvergenceError, InputError
from robabc_jax.core.psi import LOCATION_CONSTANT
from robabc_jax.models.arrays import orthonormalise
from robabc_jax.models.design import Design
from robabc_jax.models.glm.counts import counts_at
from robabc_jax.models.glm.equations import instruments, sensitivity
from robabc_jax.models.weights import huber_weights

_MOST_STEPS = 300
_START_STEPS = 15
# A step's length in standard errors, and its largest change of a typical row's linear predictor.
_SETTLED, _LONGEST_STEP = 1e-4, 1.0
# Of a direction in which the linear predictor changes by 1: a standard error of 1,000.
_LEAST_INFORMATION = 1e-6


def robust_coefficients(design: Design, weights: np.ndarray, c: float) -> np.ndarray:
    """Raises if the coefficients run off to infinity, and says why they do."""
    change = orthonormalise(design.fixed * weights[:, None])[1]
    fixed = design.fixed @ change
    position, damping, last = _start(design, fixed, weights), 1.0, np.zeros(len(change))
    for _ in range(_MOST_STEPS):
        counts = counts_at(design.offset + fixed @ position, design.trials)
        expected = counts.psi_moments(c)
        centred = np.clip(counts.residuals(design.response), -c, c) - expected.mean
        score = centred @ instruments(counts, fixed, weights)
        information = sensitivity(counts, fixed, weights, expected.slope)
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information)[0] < _LEAST_INFORMATION:
            break
        step = np.linalg.solve(information, score)
        if step @ score < _SETTLED**2:
            return change @ position
        # With large counts every residual is clipped, and steps are a few standard errors long however
        # far the root is. So they grow while the direction holds, and shrink when it turns.
        damping *= 1.5 if last @ score > 0 else 0.4 if last.any() else 1
        damping = min(damping, _LONGEST_STEP / np.linalg.norm(step))
        position, last = position + damping * step, step
    else:
        if np.linalg.norm(step) < 0.1 * _LONGEST_STEP:
            return change @ position  # Scoring is slow where the model fits badly. Newton's method is not.
    _refuse_separation(design)
    raise ConvergenceError(
        "No robust estimate was found: the coefficients grow without limit. The data are nearly separated, "
        "and the few rows that overlap look like outliers. Drop or merge terms, or raise c1."
    )


def _start(design: Design, fixed: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Huber regression of the empirical log or logit, which a huge count hardly moves."""
    y = design.response
    linked = np.log((y + 0.5) / (1 if design.trials is None else design.trials - y + 0.5)) - design.offset
    own = weights
    for _ in range(_START_STEPS):
        position = np.linalg.lstsq((fixed.T * own) @ fixed, (own * linked) @ fixed)[0]
        residuals = linked - fixed @ position
        scale = max(1.4826 * float(np.median(np.abs(residuals))), 1e-3)
        own = weights * huber_weights(residuals / scale, LOCATION_CONSTANT)
    return position


def _refuse_separation(design: Design) -> None:
    """Seek a direction that moves rows at an end of their range further out, and no other row at all."""
    from scipy.optimize import linprog

    fixed, change = orthonormalise(design.fixed)
    full = False if design.trials is None else design.response == design.trials
    side = 1.0 * full - (design.response == 0)
    outwards, inner = (side[:, None] * fixed)[side != 0], fixed[side == 0]
    found = linprog(
        -outwards.sum(0), -outwards, np.zeros(len(outwards)), inner, np.zeros(len(inner)), bounds=(-1, 1)
    )
    if not found.success or not (moved := np.abs(fixed @ found.x) > 1e-6).any():
        return
    sizes = np.abs(change @ found.x) * np.linalg.norm(design.fixed, axis=0)
    names = [name for name, size in zip(design.fixed_names, sizes, strict=True) if size > 1e-6 * sizes.max()]
    outcome = "a count of 0" if design.trials is None else "the outcome"
    raise InputError(
        f"Complete or quasi-complete separation: {', '.join(names)} can predict "
        f"{outcome} perfectly in at least {moved.sum():,} of {len(moved):,} rows (the first is row "
        f"{design.rows[moved][0]}), so no finite estimate exists. Drop the term or merge levels."
    )
