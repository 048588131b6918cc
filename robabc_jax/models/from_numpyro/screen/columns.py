"""A NumPyro function's array arguments, as the columns against which its outliers are tested. NumPy."""

from collections.abc import Iterator

import numpy as np

from robabc_jax.models.designs.design import Covariate
from robabc_jax.models.from_numpyro.tracing.reading import Reading
from robabc_jax.models.from_numpyro.tracing.units import Role, Units
from robabc_jax.models.screen import tails
from robabc_jax.models.screen.evidence import Setting

_MOST_LEVELS, _MOST_COLUMNS = 10, 10


def _columns(reading: Reading, units: Units, live: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Those that have a value for each ``live`` row, and are no response. A masked row may hold anything."""
    responses = [each.ravel()[live] for each in reading.observed.values() if each.size == units.count]
    for name, array in reading.program.named_arguments().items():
        if not isinstance(array, np.ndarray) or array.dtype.kind not in "fiub" or array.ndim not in (1, 2):
            continue
        if len(array) != units.count or array.size > _MOST_COLUMNS * len(array):
            continue
        for index, column in enumerate(array.reshape(len(array), -1).T):
            response = any(np.array_equal(column[live], each) for each in responses)
            if np.isfinite(column[live]).all() and not response:
                yield name if array.ndim == 1 else f"{name}[:, {index}]", column


def is_graded(reading: Reading, units: Units) -> bool:
    """Whether a site's scores cannot cluster merely because its values are few."""
    if units.role is not Role.ROWS or units.event or not units.freedom or units.censored:
        return False
    return tails.is_graded(reading.observed[units.name])


def setting_of(
    reading: Reading, units: Units, live: np.ndarray, centres: np.ndarray, zero_chances: np.ndarray
) -> Setting:
    """For the ``live`` rows of a site. Whole numbers that could index a latent site are a grouping."""
    indexed = {each.count for each in reading.units if each.role is Role.EFFECTS}
    predictors, groups = {}, {}
    for name, column in _columns(reading, units, live):
        levels, codes = np.unique(column[live], return_inverse=True)
        if column.dtype.kind in "iu" and column.min() >= 0 and (count := column.max() + 1) in indexed:
            groups[name] = Covariate(column[live].astype(np.intp), tuple(map(str, range(count))))
        elif len(levels) > (2 if column.dtype.kind == "f" else _MOST_LEVELS):
            predictors[name] = Covariate(column[live].astype(float), None)
        elif len(levels) > 1:
            predictors[name] = Covariate(codes, tuple(f"{each:g}" for each in levels.astype(float)))
    scalar = units.role is Role.ROWS and not units.event
    y = reading.observed[units.name].ravel()[live] if scalar else np.full(live.sum(), np.nan)
    fitted = np.nan_to_num(centres, posinf=0, neginf=0)
    zeros = zero_chances if scalar and units.discrete else None
    return Setting(units.name, y, fitted, predictors, groups, False, is_graded(reading, units), None, zeros)
