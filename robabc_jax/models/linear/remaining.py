"""The likelihood of what the screen leaves of correlated rows. NumPy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from robabc_jax.models.designs.padding import Padding
from robabc_jax.models.effects.structure import Effects
from robabc_jax.models.linear.data import LinearData
from robabc_jax.models.linear.first_fit import grouping_of
from robabc_jax.models.residuals.correlated import Correlated


def with_remaining(
    data: LinearData, y: np.ndarray, kept: np.ndarray, effects: Sequence[Effects], pad: Padding
) -> LinearData:
    """A row that is not ``kept`` becomes a missed visit. All are laid out as the engine's rows."""
    assert isinstance(data.residuals, Correlated)
    order, residuals = data.residuals.keeping(kept, pad)
    # Rows move only within their series, and so stay in their levels.
    effects = [replace(each, columns=(each.columns * kept[:, None])[order]) for each in effects]
    rest = replace(
        data,
        grouping=grouping_of(effects, pad._replace(rows=int), False),
        residuals=residuals,
        unscreened=(y * kept)[order],
        unscreened_fixed=(data.fixed * kept[:, None])[order],
    )
    return replace(data, remaining=rest)


def remaining(data: LinearData) -> LinearData:
    return data.remaining
