"""The score of held-out rows: the log of their predictive density, with a floor that no candidate sets."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import logsumexp, ndtri

from robabc_jax.models.designs.design import Design
from robabc_jax.models.designs.row_laws import log_densities
from robabc_jax.results.posterior import Posterior
from robabc_jax.results.prediction import evenly

_DRAWS, _MOST_VALUES, _FEWEST_DRAWS = 200, 2_000_000, 40
_NEW_EFFECTS = 16  # for each draw, where they have no closed form
# Every candidate is taken to expect this share of errors, from one wide law.
ERRORS = 0.05


def log_predictions(posterior: Posterior, held: Design, seed: int) -> np.ndarray:
    """Of the left side of each ``held`` row. The effect of a new level is integrated out."""

    def with_levels(seen: bool) -> Design:
        terms = (replace(t, columns=t.columns * ((t.index >= 0) == seen)[:, None]) for t in held.random)
        return replace(held, random=tuple(terms))

    draws, generator = (
        np.clip(_MOST_VALUES // len(held.rows), _FEWEST_DRAWS, _DRAWS),
        np.random.default_rng(seed),
    )
    values = evenly(posterior, posterior.model.labels, int(draws))
    law = posterior.model.reporter.draw(with_levels(True), values, posterior._fitted.estimate, generator).law
    unseen = with_levels(False).random_variances(values)
    if held.family.link is None:
        laws: Any = [replace(law, dispersion=law.dispersion + unseen)]
    else:
        count = len(values) * (_NEW_EFFECTS if unseen.any() else 1)
        normals = ndtri((generator.permutation(count) + 0.5) / count).reshape(-1, len(values), 1)
        laws = (held.laws(law.predictor + np.sqrt(unseen) * each, values) for each in normals)
    found = [logsumexp(log_densities(held, each), 0) for each in laws]
    return logsumexp(found, 0) - np.log(len(found) * len(values))


def floored(logs: np.ndarray, values: np.ndarray, kinds: np.ndarray) -> np.ndarray:
    """Errors follow a Cauchy law as wide as the responses. ``kinds`` are those of ``Measured``."""
    dense = kinds == 0
    gaps = np.abs(values - np.median(values[dense] if dense.any() else values))
    scale = np.median(gaps[dense & (gaps > 0)]) if dense.any() else max(np.median(gaps), 1)
    wide = -np.log(np.pi * scale) - 2 * np.log(np.hypot(1, gaps / scale))
    if dense.any() and not dense.all():
        wide = np.where(dense, wide + np.log(dense.mean()), np.log1p(-dense.mean()))
    return np.logaddexp(np.log1p(-ERRORS) + logs, np.log(ERRORS) + wide)
