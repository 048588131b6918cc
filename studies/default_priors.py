"""How often 95 % intervals hold a fixed truth on small clean data, under the default priors."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import robabc_jax as rabc
from studies.fitting import Replication, covered, fit_all, tally
from studies.running import generator, options, resumed, show

_ESS = 400
_GROUP_SIZE = 5


def _replication(formula: str, data: dict[str, Any], truth: dict[str, float], **given: Any) -> Replication:
    return Replication(truth, partial(rabc.from_formula, formula, data, **given))


def two_arms(size: int, random: np.random.Generator, sd: float = 1.0, **given: Any) -> Replication:
    """Two arms of so many rows, with no effect. The second has the standard deviation ``sd``."""
    arm = np.repeat([0, 1], size)
    data = {"arm": np.array(["a", "b"])[arm], "y": sd**arm * random.normal(size=2 * size)}
    return _replication("y ~ arm", data, {"Intercept": 0, "arm[T.b]": 0}, **given)


def line(rows: int, random: np.random.Generator, **given: Any) -> Replication:
    x, noise = random.normal(size=(2, rows))
    truth = {"Intercept": 1, "x": 0.5, "var(residual)": 1}
    return _replication("y ~ x", {"x": x, "y": 1 + 0.5 * x + noise}, truth, **given)


def groups(count: int, variance: float, random: np.random.Generator, family: str = "gaussian") -> Replication:
    """Half of the groups are treated, with no effect, and ``x`` varies within each."""
    group = np.repeat(np.arange(count), _GROUP_SIZE)
    x = random.normal(size=len(group))
    mean = 2 + 0.5 * x + variance**0.5 * random.normal(size=count)[group]
    y = random.poisson(np.exp(mean)) if family == "poisson" else random.normal(mean)
    truth = {"Intercept": 2, "treated": 0, "x": 0.5, "var(Intercept|g)": variance}
    data = {"g": group, "treated": group % 2, "x": x, "y": y}
    return _replication("y ~ treated + x + (1 | g)", data, truth, family=family)


DESIGNS: dict[str, Callable[[np.random.Generator], Replication]] = {
    "3-against-3": partial(two_arms, 3),
    **{f"line-{rows}": partial(line, rows) for rows in (6, 12, 30)},
    **{f"mm-{rows}": partial(line, rows, estimator="mm") for rows in (12, 30)},
    "sigma-4-against-4": partial(two_arms, 4, sd=3.0, sigma="~ arm"),
    **{
        f"{count}-groups-{variance:g}": partial(groups, count, variance)
        for count in (4, 6, 8)
        for variance in (0.1, 1, 10)
    },
    **{f"poisson-6-groups-{each:g}": partial(groups, 6, each, family="poisson") for each in (0.1, 2)},
}


def replicate(design: str, numbers: range) -> pd.DataFrame:
    return fit_all({number: DESIGNS[design](generator(design, number)) for number in numbers}, ess=_ESS)


def _coverages(records: pd.DataFrame) -> dict[str, str]:
    shares = covered(records).groupby(records["parameter"], sort=False).mean()
    error = np.sqrt(0.95 * 0.05 / records["replication"].nunique())
    return {"±": f"{100 * error:.1f}"} | {str(name): f"{100 * each:.1f}" for name, each in shares.items()}


def main(arguments: Sequence[str] | None = None) -> None:
    chosen = options(__doc__, DESIGNS, 1000, arguments)
    results = {
        design: resumed(
            chosen.out / "default_priors" / design, chosen.replications[design], partial(replicate, design)
        )
        for design in chosen.cases
    }
    for title, cells in (("Fits", tally), ("Coverage of 95 % intervals, %", _coverages)):
        show(title, [{"design": design} | cells(records) for design, records in results.items()])


if __name__ == "__main__":
    main()
