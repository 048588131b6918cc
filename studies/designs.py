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
_PRIORS: dict[str, Any] = {
    "prior_fixed": f"Normal(0, {_COEFFICIENT_SCALE})",
    "prior_variance": "HalfCauchy(1)",
}
_POISSON_PRIORS = {"Intercept": (1.0, 0.5), "x": (0.0, 0.5), "z": (0.0, 0.5)}
_COUNT_VARIANCE_SCALE = 1.0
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
    return Replication(truth, partial(rabc.from_formula, formula, data, **_PRIORS))


def _unequal(random: Generator, *, fixed: bool = False) -> Replication:
    """18 subjects with a residual sd of about 1 and 6 with one of about 5, each with five rows.

    If ``fixed`` the sds are just those, and the priors the default ones. Only coverage then has a target.
    """
    subject = np.arange(24).repeat(5)
    arm, names = (
        (subject >= 18).astype(int),
        ["var(Intercept|id)", "var(residual|arm=a)", "var(residual|arm=b)"],
    )
    logs = np.log([0.5, 1, 25])
    variances = np.exp(logs + (not fixed) * random.normal(size=3))
    truth = {name: random.normal(0, _COEFFICIENT_SCALE) for name in ("Intercept", "arm[T.b]")}
    means = truth["Intercept"] + truth["arm[T.b]"] * arm + random.normal(0, variances[0] ** 0.5, 24)[subject]
    data = {
        "y": random.normal(means, variances[1 + arm] ** 0.5),
        "arm": np.array(["a", "b"])[arm],
        "id": subject,
    }
    priors: dict[str, Any] = {
        "prior_fixed": f"Normal(0, {_COEFFICIENT_SCALE})",
        "prior_variance": {name: f"LogNormal({each}, 1)" for name, each in zip(names, logs, strict=True)},
    }
    build = partial(rabc.from_formula, "y ~ arm + (1 | id)", data, sigma="~ arm", **({} if fixed else priors))
    return Replication(truth | dict(zip(names, variances, strict=True)), build)


def _growing(random: Generator) -> Replication:
    """Known weights, and a log variance that is linear in x. Its slope has the default prior."""
    group, x, weights = np.arange(12).repeat(6), random.uniform(-1, 1, 72), random.integers(1, 10, 72)
    x = (x - x.mean()) / x.std()
    truth = {name: random.normal(0, _COEFFICIENT_SCALE) for name in ("Intercept", "x")}
    truth |= {name: _variance(random) for name in ("var(Intercept|g)", "var(residual)")}
    truth["logvar(x|residual)"] = slope = random.normal(0, 2.5)
    means = (
        truth["Intercept"] + truth["x"] * x + random.normal(0, truth["var(Intercept|g)"] ** 0.5, 12)[group]
    )
    y = random.normal(means, np.sqrt(truth["var(residual)"] * np.exp(slope * x) / weights))
    data, options = {"y": y, "x": x, "g": group, "n": weights}, {"sigma": "~ x", "inverse_variance": "n"}
    return Replication(truth, partial(rabc.from_formula, "y ~ x + (1 | g)", data, **options, **_PRIORS))


def _poisson(random: Generator) -> Replication:
    columns = _columns(random, 30, "x", "z")
    truth = {name: random.normal(*prior) for name, prior in _POISSON_PRIORS.items()}
    data = {"y": random.poisson(np.exp(sum(truth[name] * columns[name] for name in truth))), **columns}
    priors = {name: f"Normal{prior}" for name, prior in _POISSON_PRIORS.items()}
    return Replication(
        truth, partial(rabc.from_formula, "y ~ x + z", data, family="poisson", prior_fixed=priors)
    )


def _counts(
    family: str, groups: int, size: int, level: float, random: Generator, trials: int = 1
) -> Replication:
    """With one group there is no random effect. ``level`` is the prior mean of the intercept."""
    group = np.arange(groups).repeat(size)
    columns = _columns(random, len(group), "x") | {"z": (group if groups > 1 else np.arange(size)) % 2}
    centres = {"Intercept": level, "x": 0.0, "z": 0.0}
    truth = {name: random.normal(centre, 0.5) for name, centre in centres.items()}
    predictor = sum(truth[name] * columns[name] for name in truth)
    variances = ["var(Intercept|g)"] * (groups > 1) + ["dispersion"] * (family == "negative_binomial")
    truth |= {name: abs(random.normal(0, _COUNT_VARIANCE_SCALE)) for name in variances}
    predictor += random.normal(0, truth.get("var(Intercept|g)", 0) ** 0.5, groups)[group]
    y = draw_counts(family, predictor, trials, truth.get("dispersion"), random)
    formula = f"y{f' / {trials}' * (family == 'binomial')} ~ x + z{' + (1 | g)' * (groups > 1)}"
    priors = {
        "prior_fixed": {name: f"Normal({centre}, 0.5)" for name, centre in centres.items()},
        "prior_variance": f"HalfNormal({_COUNT_VARIANCE_SCALE})",
    }
    data = {"y": y, "g": group, **columns}
    return Replication(truth, partial(rabc.from_formula, formula, data, family=family, **priors))


def draw_counts(
    family: str, predictor: np.ndarray, trials: int, dispersion: float | None, random: Generator
) -> np.ndarray:
    if family == "binomial":
        return random.binomial(trials, 1 / (1 + np.exp(-predictor)))
    means = np.exp(predictor)
    return random.poisson(means if dispersion is None else random.gamma(1 / dispersion, dispersion * means))


COUNT_DESIGNS: dict[str, Callable[[Generator], Replication]] = {
    "poisson": _poisson,
    "poisson-groups": partial(_counts, "poisson", 15, 5, 1.5),
    "rare-counts": partial(_counts, "poisson", 30, 5, -1.2),
    "binomial-groups": partial(_counts, "binomial", 15, 4, -1.0, trials=15),
    "binary-fives": partial(_counts, "binomial", 50, 5, 0.0),
    "negative-binomial": partial(_counts, "negative_binomial", 1, 80, 1.5),
    "negative-binomial-groups": partial(_counts, "negative_binomial", 20, 6, 1.0),
}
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
    "unequal": _unequal,
    "sds-1-and-5": partial(_unequal, fixed=True),
    "growing": _growing,
} | COUNT_DESIGNS
