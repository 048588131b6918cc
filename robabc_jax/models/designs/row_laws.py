"""A design's responses under laws of the shape ``(draws, rows)``, as ``Design.laws`` gives them. NumPy."""

from typing import Any

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from robabc_jax.models.designs.design import Design


def log_densities(design: Design, law: Any) -> np.ndarray:
    """Of the formula's left side. A count, a level, a zero or a censored value has a probability instead."""
    if design.family.link:
        return law.log_masses(design.family.encoded(design.response))
    scores, sides = _standardised(design, law)
    return np.where(sides, log_ndtr(-sides * scores), -(scores**2 + np.log(2 * np.pi * law.dispersion)) / 2)


def quantile_scores(design: Design, law: Any, shares: np.ndarray) -> np.ndarray:
    """Φ⁻¹ of the probability below each response. These ``shares`` of its own probability count as below."""
    if design.family.link:
        with np.errstate(all="ignore"):
            of = law.scores_with_zeros if design.zero else law.normal_scores
            return of(design.family.encoded(design.response), shares)
    scores, sides = _standardised(design, law)
    beyond = ndtri_exp(log_ndtr(-sides * scores) + np.log(np.where(sides < 0, shares, 1 - shares)))
    return np.where(sides, -sides * beyond, scores)


def leverages(design: Design, law: Any) -> np.ndarray:
    """``(rows,)``: the predictor's posterior variance, over the variance with which its row measures it."""
    precision = law.precision if design.family.link else 1 / law.dispersion
    return law.predictor.var(0) * np.mean(precision, 0)


def _standardised(design: Design, law: Any) -> tuple[np.ndarray, np.ndarray]:
    sides = np.zeros(len(design.rows)) if design.censoring is None else design.censoring
    return (design.response - law.predictor) / np.sqrt(law.dispersion), sides
