"""What a latent site is to the rows, read from how their log densities change with it. NumPy."""

from collections.abc import Callable

import numpy as np

from robabc_jax.models.from_numpyro.estimating.hierarchy import check_determined
from robabc_jax.models.from_numpyro.tracing.program import Latent
from robabc_jax.models.from_numpyro.tracing.reading import Reading
from robabc_jax.models.from_numpyro.tracing.units import Role

Losses = Callable[[np.ndarray], np.ndarray]

_STEP = 1e-5
_PROBES, _MOST_REACH = 8, 0.35
_SMALL_SITE, _MOST_FLAT = 20, 100


def _slope(losses: Losses, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        up, down = losses(point + _STEP * direction), losses(point - _STEP * direction)
        return np.nan_to_num((up - down) / (2 * _STEP), nan=0, posinf=0, neginf=0)


def _slopes(losses: Losses, point: np.ndarray, coordinates: np.ndarray) -> np.ndarray:
    return np.column_stack([_slope(losses, point, np.arange(len(point)) == each) for each in coordinates])


def _coordinates(sites: list[Latent]) -> np.ndarray:
    return np.array([each for site in sites for each in range(site.place.start, site.place.stop)], int)


def group_effects(reading: Reading, losses: Losses, point: np.ndarray) -> set[str]:
    """The sites whose elements each reach a few rows, and whose spread or mean the model learns.

    So neither regression coefficients nor effects with a fixed prior are screened.
    """
    latent, found = {site.name: site for site in reading.program.latent}, set()
    for name in (units.name for units in reading.units if units.role is Role.EFFECTS):
        own = _coordinates([latent[name]])
        probes = np.random.default_rng(0).permutation(own)[:_PROBES]
        if not 0 < (_slopes(losses, point, probes) != 0).mean() <= _MOST_REACH:
            continue
        if name in reading.children:
            found.add(name)
            continue
        # Without centring, widening the site does just what some other parameters do.
        others = [site for site in latent.values() if site.name != name]
        others = [site for site in others if site.place.stop - site.offset <= _SMALL_SITE]
        if others:
            widening = _slope(losses, point, point * np.isin(np.arange(len(point)), own))
            columns = _slopes(losses, point, _coordinates(others))
            # Rows are brought to one size, or the gross ones would be all that counts.
            sizes = np.abs(columns).max(1) + np.abs(widening) + 1e-300
            columns, widening = columns / sizes[:, None], widening / sizes
            left = widening - columns @ np.linalg.lstsq(columns, widening)[0]
            if np.linalg.norm(left) < 1e-3 * np.linalg.norm(widening):
                found.add(name)
    return found


def check_proper(reading: Reading, losses: Losses, point: np.ndarray) -> None:
    flat = [site for site in reading.program.latent if site.name in reading.flat]
    if 0 < len(coordinates := _coordinates(flat)) <= _MOST_FLAT and not reading.program.penalties:
        slopes = _slopes(losses, point, coordinates)
        check_determined(slopes / (np.abs(slopes).max(1, keepdims=True) + 1e-300), flat)
