"""Telling errors, which stand apart from the other values, from heavy tails and from a second population."""

import numpy as np
from scipy.special import gammaln

from robabc_jax.models.screen import mixture
from robabc_jax.models.screen.evidence import Suspects
from robabc_jax.models.screen.mixture import MEANS, SCALES

# The mean of min(p, 1 − p) over the units' probabilities p. With a tenth of them spoiled in any of the ways
# of the studies it stays under this in 99 data sets of 100, and real data with heavy tails have 0.08 to 0.3.
_MOST_DOUBT, _FEWEST_IN_DOUBT = 0.07, 3.0
# Among many units that mean varies little, and Laplace's law often gives only this share plus so many units.
_STEADY_DOUBT, _SPARE_UNITS = 0.045, 5.0
_FREEDOMS = (1.5, 2.0, 3.0, 5.0, 8.0)
# The components that no tail of a Student's law imitates.
_APART = (np.abs(MEANS) > 7) | (SCALES > 20)
_EM_STEPS, _SLOW_STEPS = 15, 60
# A cluster: the other scores have under this share of the sd of all, and a row gains so much log likelihood.
_TIGHT, _GAIN, _FEWEST_SCORES = 0.4, 0.25, 12
# It holds this share of the scores. Two parts are so many of their own sds apart: normal scores give 2.7.
_CLUSTERED, _DISTANCE, _SMALL_SAMPLE = 0.15, 5.0, 30.0
_GRADED, _SELDOM_ZERO = 8, 0.15


def in_doubt(probabilities: np.ndarray) -> bool:
    """Whether the supposed outliers shade into the others, as the tail of one law does."""
    doubt = np.minimum(probabilities, 1 - probabilities).sum()
    most = min(_MOST_DOUBT * len(probabilities), _STEADY_DOUBT * len(probabilities) + _SPARE_UNITS)
    return bool(doubt > max(most, _FEWEST_IN_DOUBT))


def are_heavy(suspects: Suspects) -> bool:
    chances, scores = suspects.probabilities[suspects.informative], suspects.sizes[suspects.informative]
    if suspects.wide and (chances > 0.5).sum() >= _FEWEST_IN_DOUBT:
        chances = mixture.Fit.of(scores, steps=_SLOW_STEPS).probabilities(scores)
    return in_doubt(chances)


def beyond_heavy_tails(scores: np.ndarray) -> np.ndarray:
    """Each score's probability of being an outlier, if the clean ones follow Student's law."""
    scale = max(float(np.median(np.abs(scores - np.median(scores)))) / 0.72, 1e-3)
    standard = (scores - np.median(scores)) / scale
    outlying = mixture.densities(standard)[_APART].astype(float) / np.sqrt(2 * np.pi)
    fits = []
    for freedom in _FREEDOMS:
        constant = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - np.log(freedom * np.pi) / 2
        clean = np.exp(constant - (freedom + 1) / 2 * np.log1p(standard.clip(-1e30, 1e30) ** 2 / freedom))
        shares = np.full(len(outlying), 0.01 / len(outlying))
        for _ in range(_EM_STEPS):
            total = (1 - shares.sum()) * clean + shares @ outlying
            shares = (shares * (outlying / total).sum(1) + 1 / mixture.FLAT) / (len(scores) + 16)
        total = (1 - shares.sum()) * clean + shares @ outlying
        fits.append((np.log(total).sum(), shares @ outlying / total))
    return max(fits, key=lambda each: each[0])[1]


def is_graded(y: np.ndarray) -> bool:
    """Whether a response has so many values, and so few zeros, that its scores cannot cluster by rounding."""
    return bool(len(np.unique(y)) >= _GRADED and np.mean(y == 0) < _SELDOM_ZERO)


def cluster(scores: np.ndarray) -> np.ndarray | None:
    """Marks the scores that lie apart from the majority, if they are so many as to hide each other."""
    if len(scores) < _FEWEST_SCORES or not (spread := np.std(near := scores.clip(-1e4, 1e4))) > 0:
        return None
    standard = (near - near.mean()) / spread
    if (found := _beyond_a_gap(standard)) is not None:
        return found
    # They may also lie on both sides.
    fit = mixture.Fit.of(standard)
    if fit.scale > _TIGHT or fit.log_density(standard).mean() + 0.5 < _GAIN + 6 / len(scores):
        return None
    chances = fit.probabilities(standard)
    return chances > 0.5 if chances.mean() > _CLUSTERED and not in_doubt(chances) else None


def _beyond_a_gap(standard: np.ndarray) -> np.ndarray | None:
    """The smaller part, where the best split in two leaves parts that are far apart for their own spread."""
    count, ordered = len(standard), np.sort(standard)
    sizes = np.arange(fewest := max(int(np.ceil(_CLUSTERED * count)), 3), count - fewest + 1)
    explained = np.cumsum(ordered)[sizes - 1] ** 2 / (sizes * (count - sizes))  # a share of the variance
    size, share = sizes[explained.argmax()], explained.max()
    distance = np.sqrt(share * count**2 / (size * (count - size)) / max(1 - share, 1e-12))
    if distance < _DISTANCE + _SMALL_SAMPLE / count:
        return None
    return (standard < ordered[size]) if 2 * size < count else (standard >= ordered[size])
