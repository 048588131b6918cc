"""The designs of the calibration study. Each draws θ from its prior and data from θ, in NumPy alone."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator

import robabc_jax as rabc
from studies.fitting import Replication

# The default priors follow the data, which calibration forbids. These are fixed in advance.
_COEFFICIENT_SCALE, _SIGMA_SCALE = 10.0, 5.0
_POISSON_PRIORS = {"Intercept": (1.0, 0.5), "x": (0.0, 0.5), "z": (0.0, 0.5)}
_UNEQUAL_SIZES = (1, 1, 2, 2, 2, 3, 3, 4, 5, 6, 8, 11)


def _location_scale(random: Generator) -> Replication:
    truth = {
        "mu": random.normal(0, _COEFFICIENT_SCALE),
        "sigma": _SIGMA_SCALE * abs(random.standard_cauchy()),
    }
    prior = {"mu": f"Normal(0, {_COEFFICIENT_SCALE})", "sigma": f"HalfCauchy({_SIGMA_SCALE})"}
    y = random.normal(truth["mu"], truth["sigma"], 6)
    return Replication(truth, partial(rabc.location_scale, y, prior=prior))


def _variance(random: Generator) -> float:
    """From HalfCauchy(1), the family of the default priors, which makes θ̃ on the boundary common."""
    return abs(random.standard_cauchy())


def _columns(random: Generator, rows: int, *names: str) -> dict[str, np.ndarray]:
    return {"Intercept": np.ones(rows)} | {name: random.normal(size=rows) for name in names}


def _gaussian(
    formula: str,
    groups: Mapping[str, np.ndarray],
    random: Generator,
    *,
    slopes: bool = False,
) -> Replication:
    """A regression on x and z in 15 rows; or, with ``groups``, on x with random effects."""
    rows = max(map(len, groups.values()), default=15)
    columns = _columns(random, rows, *(("x",) if groups else ("x", "z")))
    truth = {name: random.normal(0, _COEFFICIENT_SCALE) for name in columns}
    y = sum(truth[name] * column for name, column in columns.items())
    for group, index in groups.items():
        first, second = random.normal(size=(2, index.max() + 1))[:, index]
        truth[f"var(Intercept|{group})"] = intercepts = _variance(random)
        y += np.sqrt(intercepts) * first
        if slopes:
            truth[f"var(x|{group})"] = variance = _variance(random)
            correlation = random.uniform(-1, 1)  # LKJ(1) in two dimensions
            truth[f"cov(Intercept,x|{group})"] = correlation * np.sqrt(intercepts * variance)
            y += (
                np.sqrt(variance)
                * (correlation * first + np.sqrt(1 - correlation**2) * second)
                * columns["x"]
            )
    truth["var(residual)"] = _variance(random)
    data = {"y": random.normal(y, np.sqrt(truth["var(residual)"])), **columns, **groups}
    priors: dict[str, Any] = {
        "prior_fixed": f"Normal(0, {_COEFFICIENT_SCALE})",
        "prior_variance": "HalfCauchy(1)",
    }
    return Replication(truth, partial(rabc.from_formula, formula, data, **priors))


def _poisson(random: Generator) -> Replication:
    columns = _columns(random, 30, "x", "z")
    truth = {name: random.normal(*prior) for name, prior in _POISSON_PRIORS.items()}
    data = {"y": random.poisson(np.exp(sum(truth[name] * columns[name] for name in truth))), **columns}
    priors = {name: f"Normal{prior}" for name, prior in _POISSON_PRIORS.items()}
    return Replication(
        truth, partial(rabc.from_formula, "y ~ x + z", data, family="poisson", prior_fixed=priors)
    )


DESIGNS: dict[str, Callable[[Generator], Replication]] = {
    "location-scale": _location_scale,
    "regression": partial(_gaussian, "y ~ x + z", {}),
    "six-groups": partial(_gaussian, "y ~ x + (1 | g)", {"g": np.arange(6).repeat(4)}),
    "unbalanced": partial(_gaussian, "y ~ x + (1 | g)", {"g": np.arange(12).repeat(_UNEQUAL_SIZES)}),
    "slopes": partial(_gaussian, "y ~ x + (x | g)", {"g": np.arange(15).repeat(6)}, slopes=True),
    "crossed": partial(
        _gaussian,
        "y ~ x + (1 | g) + (1 | h)",
        {"g": np.arange(8).repeat(6), "h": np.tile(np.arange(6), 8)},
    ),
    "two-levels": partial(
        _gaussian,
        "y ~ x + (1 | g) + (1 | h) + (1 | gh)",
        {"g": np.arange(24) // 4, "h": np.arange(24) // 2 % 2, "gh": np.arange(24) // 2},
    ),
    "poisson": _poisson,
}
