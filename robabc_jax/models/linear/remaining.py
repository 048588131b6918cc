"""The likelihood of what the screen leaves of an unstructured covariance's rows. NumPy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.effects.structure import Effects
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.first_fit import grouping_of
from robabc_jax.models.residuals.unstructured import Unstructured, patterns_of


def with_remaining(
    data: LinearData, y: np.ndarray, kept: np.ndarray, effects: Sequence[Effects], pad: Padding
) -> LinearData:
    """A row that is not ``kept`` becomes a missed visit. All are laid out as the engine's rows."""
    assert isinstance(data.residuals, Unstructured)
    masks, pattern = patterns_of(kept.reshape(data.residuals.length, -1).T, pad)
    residuals = replace(
        data.residuals, columns=data.residuals.columns * kept[:, None], masks=masks, pattern=pattern
    )
    effects = [replace(each, columns=each.columns * kept[:, None]) for each in effects]
    rest = replace(
        data,
        grouping=grouping_of(effects, pad._replace(rows=int), False),
        residuals=residuals,
        unscreened=y * kept,
        unscreened_fixed=data.fixed * kept[:, None],
    )
    return replace(data, remaining=rest)


def remaining(data: LinearData) -> LinearData:
    return data.remaining
