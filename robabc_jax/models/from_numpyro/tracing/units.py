"""The units of a NumPyro model that can be set aside, site by site."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
import numpyro.distributions as dist

from robabc_jax.models.from_numpyro.laws import deviances
from robabc_jax.models.from_numpyro.laws.families import unwrap

FEWEST_UNITS = 5
# One normal vector of this length is screened entry by entry.
LONG_VECTOR = 10


class Role(Enum):
    ROWS = auto()  # independent observations
    ENTRIES = auto()  # of one observed normal vector, as in a Gaussian process
    FACTOR = auto()  # terms of a log likelihood, with no distribution
    EFFECTS = auto()  # of a latent site


@dataclass(frozen=True)
class Units:
    name: str
    role: Role
    shape: tuple[int, ...]
    freedom: int  # see ``deviances.freedom_of``
    event: tuple[int, ...] = ()
    discrete: bool = False
    real: bool = False  # its support is the whole line
    censored: bool = False

    @property
    def count(self) -> int:
        return math.prod(self.shape)


def places_of(units: Sequence[Units]) -> dict[str, slice]:
    """Of each site, in an array over all units."""
    edges = itertools.pairwise(itertools.accumulate((each.count for each in units), initial=0))
    return {each.name: slice(*own) for each, own in zip(units, edges, strict=True)}


def observed_units(name: str, d: Any, rows: tuple[int, ...]) -> Units:
    event = tuple(d.event_shape)
    normal = isinstance(d, dist.MultivariateNormal | dist.LowRankMultivariateNormal)
    if normal and math.prod(rows) == 1 and event[0] >= LONG_VECTOR:
        return Units(name, Role.ENTRIES, event, 1)
    return Units(
        name,
        Role.ROWS,
        rows,
        deviances.freedom_of(d),
        event,
        bool(d.support.is_discrete),
        d.support is dist.constraints.real,
        deviances.is_censored(d),
    )


def latent_units(name: str, site: dict[str, Any]) -> Units | None:
    """For a site that may hold group effects. Whether it does shows only in its numbers."""
    d, shape = unwrap(site["fn"])[0], site["value"].shape
    shape, normal = shape[: len(shape) - len(d.event_shape)], isinstance(d, dist.MultivariateNormal)
    if math.prod(shape) < FEWEST_UNITS or (d.event_shape and not normal) or hasattr(site["fn"], "_mask"):
        return None
    freedom = deviances.freedom_of(d)
    return Units(name, Role.EFFECTS, shape, freedom, tuple(d.event_shape)) if freedom else None


def level_names(units: Units) -> list[str]:
    return [",".join(map(str, index)) for index in np.ndindex(units.shape)]
