"""Whether the paper's method would be efficient, judged from the likelihood's curvature and the prior."""

from typing import Any

import numpy as np
from scipy.special import softmax

from robabc_jax.jit.compiling import UNOPTIMISED, jitted
from robabc_jax.models.from_numpyro.estimating.hierarchy import information_root
from robabc_jax.models.from_numpyro.tracing.program import Program
from robabc_jax.models.from_numpyro.tracing.reading import Reading
from robabc_jax.models.from_numpyro.tracing.start import prior_draws

_POINTS = 256
# The samplers propose from the likelihood. This share of its draws must stay effective under the prior.
_EFFICIENT = 0.25
# A shape such as Student's ν, if its log has a larger standard error, has no root in many simulated samples.
_LOOSE = 0.5
_FAR, _UNBOUNDED = 4.0, 20.0  # in prior sds


def _spread(program: Program, position: np.ndarray, used: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """A square root of the inverse information."""
    root = information_root(program, position, used)[:, seen]
    sizes = np.linalg.norm(root, axis=0) + 1e-150
    _, values, vectors = np.linalg.svd(root / sizes, full_matrices=False)
    return vectors.T / np.maximum(values, 1e-12) / sizes[:, None]


def _draws(position: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return position + np.random.default_rng(0).standard_normal((_POINTS, len(position))) @ spread.T


def rough_draws(program: Program, position: np.ndarray, used: np.ndarray) -> np.ndarray:
    """From the normal approximation of the likelihood, in opposite pairs."""
    half = _draws(position, _spread(program, position, used, np.arange(program.size)))
    return np.concatenate([half, 2 * position - half])


def _prior_scales(program: Program) -> tuple[np.ndarray, np.ndarray]:
    low, middle, high = np.quantile(prior_draws(program), [0.25, 0.5, 0.75], axis=0)
    return middle, (high - low) / 1.349


def is_efficient(reading: Reading, position: Any, used: np.ndarray) -> bool:
    """A prior far from the data counts as such, since the paper's method can name it."""
    program = reading.program
    spread = _spread(program, position, used, np.arange(program.size))
    (middle, scales), errors = _prior_scales(program), np.linalg.norm(spread, axis=1)
    if any(errors[site.place].max() > _LOOSE for site in program.latent if site.name in reading.positive):
        return False
    log_prior = jitted(Program.log_prior, UNOPTIMISED)
    points = _draws(position, spread)
    with np.errstate(all="ignore"):
        weights = softmax(np.nan_to_num([log_prior(program, each) for each in points], nan=-np.inf))
        far = np.abs(position - middle) > _FAR * np.hypot(scales, errors)
        return bool(
            _POINTS * (weights**2).sum() < 1 / _EFFICIENT or (far.any() and (errors < 3 * scales).all())
        )


def unbounded_sites(program: Program, position: np.ndarray, used: np.ndarray, seen: np.ndarray) -> list[str]:
    """Those with a coordinate whose standard error is vast, beside its prior and beside itself."""
    errors = np.zeros(program.size)
    with np.errstate(over="ignore"):
        errors[seen] = np.linalg.norm(_spread(program, position, used, seen), axis=1)
    lost = errors > _UNBOUNDED * np.maximum(_prior_scales(program)[1], 50 * (1 + np.abs(position)))
    return [site.name for site in program.latent if lost[site.place].any()]
