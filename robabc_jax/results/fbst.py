"""Evidence of the Full Bayesian Significance Test (Pereira and Stern 1999), with a flat reference.

The evidence for θ = θ₀ is the posterior probability of the values whose density is at most that of θ₀.
Only the ordering by density is estimated; the probability is a share of the draws.
"""

import math

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.core.density import Density

DRAWS_PER_DIMENSION = 10
DEGREES_OF_FREEDOM = (2, 3, 4, 6, 9, 14, 22, 40, 100, 1000)


def marginal_evidence(draws: np.ndarray, value: float, ess: float) -> float:
    """The evidence for one quantity, whatever the shape of its posterior."""
    density = Density(draws, ess)
    return min(float(density.mass[density.log_density <= density.log_at(value)].sum()), 1.0)


def joint_evidence(draws: np.ndarray, value: np.ndarray, ess: float) -> float:
    """The evidence for ``draws[draw, coefficient]``, whose posterior has one mode.

    Kernel estimates fail beyond a few dimensions. The ordering here is that of a multivariate t, which
    is exact for every elliptical posterior. Where BIC finds skew, along the coefficients or along
    combinations of them, the t is fitted after a power transform of those axes.
    """
    dimension = draws.shape[1]
    distinct = len(np.unique(draws[:, 0]))
    if distinct < DRAWS_PER_DIMENSION * dimension:
        raise InputError(
            f"A joint test of {dimension} quantities needs {DRAWS_PER_DIMENSION * dimension} distinct "
            f"draws; there are {distinct}."
        )
    spread = draws.std(axis=0)
    # The tested value rides along as the last row, and takes no part in any fit.
    points = (np.vstack([draws, value]) - draws.mean(axis=0)) / np.where(spread > 0, spread, 1)
    variances, directions = np.linalg.eigh(np.cov(points[:-1].T))
    if variances[0] < 1e-12:
        raise InputError("The quantities of a joint test are constant or linearly dependent: drop one.")
    if np.abs(points[-1]).max() > 1e3 * np.abs(points[:-1]).max():
        return 0.0  # Far from every draw, and the power transform would overflow.
    white = points @ directions / np.sqrt(variances)
    candidates = [
        (_student_log_density(white), 0),
        (_skewed_log_density(points) + np.log(variances).sum() / 2, dimension),
        (_skewed_log_density(white @ _skewed_axes(white[:-1])), 2 * dimension),
    ]
    size = float(np.clip(ess, DRAWS_PER_DIMENSION, distinct))
    log_density, _ = max(candidates, key=lambda fit: 2 * size * fit[0][:-1].mean() - fit[1] * math.log(size))
    return float(np.mean(log_density[:-1] <= log_density[-1]))


def _student_log_density(points: np.ndarray) -> np.ndarray:
    """Log density at each point of a multivariate t, fitted by EM with its degrees of freedom on a grid."""
    dimension = points.shape[1]
    weights = np.ones(len(points) - 1)
    for _ in range(8):
        centred = points - weights @ points[:-1] / weights.sum()
        root = np.linalg.cholesky((centred[:-1].T * weights) @ centred[:-1] / weights.sum())
        distance = np.sum((centred @ np.linalg.inv(root).T) ** 2, axis=1)
        fits = {
            df: math.lgamma((df + dimension) / 2)
            - math.lgamma(df / 2)
            - dimension / 2 * math.log(df * math.pi)
            - (df + dimension) / 2 * np.log1p(distance / df)
            for df in DEGREES_OF_FREEDOM
        }
        df = DEGREES_OF_FREEDOM[np.argmax([fit[:-1].sum() for fit in fits.values()])]
        weights = (df + dimension) / (df + distance[:-1])
    return fits[df] - np.log(root.diagonal()).sum()


def _skewed_log_density(points: np.ndarray) -> np.ndarray:
    """As above, after the Yeo-Johnson transform that makes each axis's outer quantiles symmetric."""
    low, median, high = np.quantile(points[:-1], [0.03, 0.5, 0.97], axis=0)
    # Whitened draws have unit variance, so the floor only acts on an axis that hardly ever moves.
    scale = np.maximum((high - low) / 4, 1e-3)
    powers = np.linspace(-1.99, 3.99, 300)[:, None]
    imbalance = sum(_yeo_johnson((end - median) / scale, powers)[0] for end in (low, high))
    transformed, log_slopes = _yeo_johnson((points - median) / scale, powers[np.abs(imbalance).argmin(0), 0])
    return _student_log_density(transformed) + np.sum(log_slopes - np.log(scale), axis=1)


def _yeo_johnson(x: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The transform and the logarithm of its slope, for a power other than 0 and 2."""
    exponent, magnitude = np.where(x < 0, 2 - power, power), np.log1p(np.abs(x))
    return np.sign(x) * np.expm1(exponent * magnitude) / exponent, (exponent - 1) * magnitude


def _skewed_axes(white: np.ndarray) -> np.ndarray:
    """The rotation to the most skewed directions: independent components, by third moments."""
    rotation = np.eye(white.shape[1])
    for _ in range(30):
        left, _, right = np.linalg.svd(white.T @ (white @ rotation) ** 2)
        rotation = left @ right
    return rotation
