"""Whether the screen makes findings in data without errors, or hides one. The data are synthetic."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.signal import lfilter

import robabc_jax as rabc
from studies.running import generator, options, resumed, show

Table = dict[str, np.ndarray]
_SAMPLING = {"ess": 400, "chains": 2, "simulations": 64}
_EFFECT = "arm[T.b]"


class Scenario(NamedTuple):
    formula: str
    draw: Callable[[Generator], Table]
    cause: str = ""  # words by which a warning names it
    coefficient: str | None = _EFFECT  # None where only the warnings count, and nothing is sampled
    family: str = "gaussian"


def _arms(first: int, second: int, errors: Callable[..., np.ndarray], random: Generator) -> Table:
    treated = np.arange(first + second) >= first
    return {"arm": np.where(treated, "b", "a"), "y": errors(random, treated)}


def _groups(first: int, second: int, ratio: float, random: Generator) -> Table:
    treated, group = np.arange(first + second) >= first, np.arange(first + second).repeat(5)
    effects = random.normal(size=len(treated)) * np.where(treated, ratio, 1)
    return {"arm": np.where(treated, "b", "a")[group], "g": group, "y": random.normal(effects[group])}


def _series(groups: int, length: int, random: Generator) -> Table:
    errors = lfilter([0.8], [1, -0.6], random.normal(size=(groups, length + 20)))[:, 20:]
    group, time = np.indices(errors.shape).reshape(2, -1)
    return {"t": time, "g": group, "y": errors.ravel() + random.normal(size=groups)[group]}


def _clean(groups: int, size: int, family: str, random: Generator) -> Table:
    group, time = np.indices((groups, size)).reshape(2, -1)
    x = random.normal(size=len(group))
    mean = 0.3 * x + 0.5 * random.normal(size=groups)[group] * (groups > 1)
    y = {
        "gaussian": lambda: random.normal(mean, 0.5),
        "poisson": lambda: random.poisson(np.exp(1 + mean)),
        "negative_binomial": lambda: random.negative_binomial(2, 2 / (2 + np.exp(1 + mean))),
        "binomial": lambda: random.binomial(12, 1 / (1 + np.exp(1 - mean))),
    }[family]()
    arm = np.where((group if groups > 1 else time) % 2, "b", "a")
    return {"arm": arm, "t": time, "x": x, "g": group, "y": y}


def _minority(size: int, share: float, shift: float) -> Scenario:
    def errors(random: Generator, treated: np.ndarray) -> np.ndarray:
        responding = np.arange(2 * size) >= 2 * size - round(share * size)
        return random.normal(shift * responding)

    return Scenario("y ~ arm", partial(_arms, size, size, errors), "arm", None)


def _clean_scenario(groups: int, size: int, family: str = "gaussian") -> Scenario:
    formula = "y" + " / 12" * (family == "binomial") + " ~ arm + t + x" + " + (1 | g)" * (groups > 1)
    return Scenario(formula, partial(_clean, groups, size, family), "", None, family)


def _two_arms(first: int, second: int, errors: Any, cause: str, family: str = "gaussian") -> Scenario:
    return Scenario("y ~ arm", partial(_arms, first, second, errors), cause, _EFFECT, family)


NO_EFFECT = {
    "t3": _two_arms(50, 50, lambda random, b: random.standard_t(3, len(b)), "heavy tails"),
    "t3-large": _two_arms(300, 100, lambda random, b: random.standard_t(3, len(b)), "heavy tails"),
    "skew": _two_arms(60, 20, lambda random, b: random.exponential(size=len(b)), "skewed"),
    "row-spread": _two_arms(60, 20, lambda random, b: random.normal(0, np.where(b, 3, 1)), "arm"),
    "mild-row-spread": _two_arms(30, 10, lambda random, b: random.normal(0, np.where(b, 2, 1)), "arm"),
    "group-spread": Scenario("y ~ arm + (1 | g)", partial(_groups, 36, 12, 5), "arm"),
    "mild-group-spread": Scenario("y ~ arm + (1 | g)", partial(_groups, 16, 8, 3), "arm"),
    "zeros": _two_arms(
        60,
        60,
        lambda random, b: random.poisson(8, len(b)) * (random.random(len(b)) > 0.15),
        "zeros",
        "poisson",
    ),
    "serial": Scenario("y ~ t", partial(_series, 1, 60), "serially", "t"),
    "serial-in-groups": Scenario("y ~ t + (1 | g)", partial(_series, 12, 10), "serially", "t"),
}
MINORITY = {
    "quarter-of-60-by-5": _minority(60, 0.25, 5),
    "fifth-of-40-by-6": _minority(40, 0.2, 6),
    "third-of-24-by-4": _minority(24, 1 / 3, 4),
    "tenth-of-100-by-5": _minority(100, 0.1, 5),
    "fifth-of-40-by-20": _minority(40, 0.2, 20),
}
CLEAN = {
    "20-rows": _clean_scenario(1, 20),
    "60-rows": _clean_scenario(1, 60),
    "500-rows": _clean_scenario(1, 500),
    "8x5": _clean_scenario(8, 5),
    "30x4": _clean_scenario(30, 4),
    "20x15": _clean_scenario(20, 15),
    "poisson": _clean_scenario(1, 80, "poisson"),
    "poisson-20x6": _clean_scenario(20, 6, "poisson"),
    "negative-binomial": _clean_scenario(1, 120, "negative_binomial"),
    "binomial": _clean_scenario(1, 80, "binomial"),
}
SCENARIOS = NO_EFFECT | MINORITY | CLEAN


def replicate(name: str, numbers: range) -> pd.DataFrame:
    formula, draw, cause, coefficient, family = SCENARIOS[name]
    tables = {number: draw(generator(name, number)) for number in numbers}
    models = {number: rabc.from_formula(formula, table, family=family) for number, table in tables.items()}
    first = {number: "".join(map(str, each.reporter.data_warnings[:1])) for number, each in models.items()}
    records = pd.DataFrame(
        {
            "warned": [bool(text) for text in first.values()],
            "named": [cause in text for text in first.values()],
        }
    )
    if coefficient is None:
        return records
    # Unclipped and unscreened, the posterior is the ordinary one.
    plain = {"family": family, "guard": False, "c1": np.inf, "c2": np.inf}
    classical = {
        number: partial(rabc.from_formula, formula, table, **plain) for number, table in tables.items()
    }
    for column, own in (("robust", models), ("classical", classical)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rabc.RobustABCWarning)
            rows = rabc.batch(own, draws=False, progress=False, **_SAMPLING).summary()
        rows = rows[rows["parameter"] == coefficient].set_index("fit").reindex(list(numbers))
        records[column] = (~((rows["q2.5"] < 0) & (rows["q97.5"] > 0))).to_numpy()  # A failure counts too.
    return records


def _percent(flags: pd.Series) -> str:
    return f"{100 * flags.mean():.1f}" if len(flags) else ""


def main(arguments: Sequence[str] | None = None) -> None:
    chosen = options(__doc__, SCENARIOS, 300, arguments)
    found = {
        name: resumed(chosen.out / "harm" / name, chosen.replications[name], partial(replicate, name))
        for name in chosen.cases
    }
    nothing = [
        {
            "data": name,
            "cause named": _percent(own["named"]),
            "false positives: classical": _percent(own["classical"]),
            "robust": _percent(own["robust"]),
            "robust, cause not named": _percent(own["robust"] & ~own["named"]),
            "among those fits: classical": _percent(own["classical"][~own["named"]]),
            "robust ": _percent(own["robust"][~own["named"]]),
        }
        for name, own in found.items()
        if name in NO_EFFECT
    ]
    minority = [
        {"data": name, "arm named": _percent(found[name]["named"])} for name in found if name in MINORITY
    ]
    clean = [{"data": name, "a warning": _percent(found[name]["warned"])} for name in found if name in CLEAN]
    for title, rows in (("No effect", nothing), ("A minority of one arm", minority), ("Clean data", clean)):
        if rows:
            show(f"{title}: per cent of the data sets", rows)


if __name__ == "__main__":
    main()
