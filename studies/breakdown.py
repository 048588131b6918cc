"""How many gross errors the screen finds in each kind of model, and whether it warns beyond that."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd

import robabc_jax as rabc
from studies.running import generator, options, resumed, show

SHARES = (0.1, 0.2, 0.3, 0.35, 0.4, 0.45, 0.5)
# A fit has found the errors if it sets aside this share of them, and keeps as large a share of the rest.
_FOUND = 0.9
_ROWS = 96


def _regression(x: Any, g: Any, y: Any) -> None:
    _observe(x, y, 0.0)


def _mixed(x: Any, g: Any, y: Any) -> None:
    spread = numpyro.sample("spread", dist.HalfNormal(20))
    _observe(x, y, numpyro.sample("effects", dist.Normal(0, spread).expand([int(g.max()) + 1]))[g])


def _observe(x: Any, y: Any, effects: Any) -> None:
    beta, sigma = (
        numpyro.sample("beta", dist.Normal(0, 50).expand([2])),
        numpyro.sample("sigma", dist.HalfNormal(20)),
    )
    numpyro.sample("y", dist.Normal(beta[0] + beta[1] * x + effects, sigma), obs=y)


class Kind(NamedTuple):
    size: int  # of a group; 0 for none
    family: str = "gaussian"
    function: Callable[..., None] | None = None
    wild: bool = False  # whole groups are spoiled, and not rows

    def model(self, table: dict[str, np.ndarray]) -> rabc.Model:
        if self.function is not None:
            return rabc.from_numpyro(self.function, **table)
        formula = "y" + " / 40" * (self.family == "binomial") + " ~ x" + " + (1 | g)" * bool(self.size)
        return rabc.from_formula(formula, table, family=self.family)


KINDS = {
    "regression": Kind(0),
    "groups-of-8": Kind(8),
    "groups-of-4": Kind(4),
    "wild-groups": Kind(4, wild=True),
    "poisson": Kind(0, "poisson"),
    "poisson-groups-of-8": Kind(8, "poisson"),
    "poisson-wild-groups": Kind(4, "poisson", wild=True),
    "negative-binomial": Kind(0, "negative_binomial"),
    "negative-binomial-groups-of-8": Kind(8, "negative_binomial"),
    "binomial": Kind(0, "binomial"),
    "numpyro-regression": Kind(0, function=_regression),
    "numpyro-groups-of-8": Kind(8, function=_mixed),
}


def outcome(name: str, share: float, number: int) -> dict[str, Any]:
    kind, random = KINDS[name], generator(f"{name}/{share}", number)
    group, x = np.arange(_ROWS) // (kind.size or _ROWS), random.normal(size=_ROWS)
    units = group.max() + 1 if kind.wild else _ROWS
    spoiled = random.permutation(units) < round(share * units)
    rows, mean = (
        spoiled[group] if kind.wild else spoiled,
        x + random.normal(size=_ROWS)[group] * bool(kind.size),
    )
    rate = 6 * np.exp(0.3 * mean + 4 * rows * kind.wild)
    y = {
        "gaussian": lambda: random.normal(1 + mean + 30 * rows),
        "poisson": lambda: random.poisson(rate) + 200 * rows * (not kind.wild),
        "negative_binomial": lambda: random.negative_binomial(5, 5 / (5 + rate)) + 200 * rows,
        "binomial": lambda: np.where(
            rows, random.binomial(40, 0.95, _ROWS), random.binomial(40, rate / (rate + 34))
        ),
    }[kind.family]()
    record = {"replication": number, "share": share}
    try:
        reporter = kind.model({"x": x, "g": group, "y": y}).reporter
    except rabc.InputError:
        return record | {"found": False, "warned": True}
    set_aside, aside = reporter.set_aside, np.isin(np.arange(_ROWS), reporter.set_aside.positions)
    aside |= np.isin(group.astype(str), [level for _, level in set_aside.groups])
    blamed = any(
        each.kind.blames_model or "second population" in each.text for each in reporter.data_warnings
    )
    return record | {"found": min(aside[rows].mean(), 1 - aside[~rows].mean()) >= _FOUND, "warned": blamed}


def replicate(name: str, numbers: range) -> pd.DataFrame:
    return pd.DataFrame([outcome(name, share, number) for number in numbers for share in SHARES])


def main(arguments: Sequence[str] | None = None) -> None:
    chosen, rows = options(__doc__, KINDS, 20, arguments), []
    for name in chosen.cases:
        records = resumed(
            chosen.out / "breakdown" / name, chosen.replications[name], partial(replicate, name)
        )
        rows.append({"model": name})
        for share, own in records.groupby("share"):
            silent = (~own["found"] & ~own["warned"]).sum()
            rows[-1][f"{100 * share:.0f} %"] = f"{own['found'].sum()}" + f" ({silent})" * bool(silent)
    show("Data sets in which the errors were found (and missed with no warning of a wrong fit)", rows)


if __name__ == "__main__":
    main()
