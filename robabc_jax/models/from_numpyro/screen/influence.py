"""A NumPyro model's parameters with and without its outliers."""

import math
from collections.abc import Collection
from itertools import compress

import numpy as np

from robabc_jax.models.from_numpyro.estimating.sites import SiteParameters
from robabc_jax.models.from_numpyro.source import Source
from robabc_jax.models.screen.moves import Moves

_MOST_ELEMENTS = 50  # A longer site holds effects or a latent series, and no coefficients.


def notable_moves(
    source: Source, without: np.ndarray, in_full: np.ndarray, effects: Collection[str] = ()
) -> dict[str, dict[str, float]]:
    """From positions ``(draws, size)`` of each posterior. Outliers always move a scale, so none is named."""
    reading, labels = source.reading, source.labels()
    parameters = SiteParameters(reading.program, None, tuple(reading.derived))
    left, right = (parameters.report(each[:, : reading.program.size]) for each in (without, in_full))
    sizes = [math.prod(shape) for shape in labels.shapes]
    wanted = [
        kind == "parameter" and name not in effects and size <= _MOST_ELEMENTS
        for name, kind, size in zip(labels.names, labels.kinds, sizes, strict=True)
    ]
    chosen = np.repeat(wanted, sizes)
    middle, moved = np.median(left, 0)[chosen], np.median(right, 0)[chosen]
    names = [name for name, _ in compress(labels.components(), chosen)]
    return Moves(middle, moved, moved, left.std(0)[chosen, None], True).notable(names)
