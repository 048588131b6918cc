"""Mixed models for counts under contamination: the robust posterior's error beside the classical one's."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

import robabc_jax as rabc
from studies.designs import draw_counts
from studies.fitting import Replication, covered, fit_all
from studies.running import generator, options, resumed, show

_GROUPS, _SIZE, _TRIALS = 25, 6, 20
_TRUTH = {"x": 0.5, "z": -0.5, "var(Intercept|g)": 0.3}
_FAMILIES = {
    "poisson": {"Intercept": 1.5},
    "binomial": {"Intercept": -1.0},
    "negative_binomial": {"Intercept": 1.5, "dispersion": 0.4},
}
_SPOILINGS = ("clean", "gross-rows", "raised-rows", "wild-groups")
SCENARIOS = tuple(f"{family}/{spoiling}" for family in _FAMILIES for spoiling in _SPOILINGS)
_METHODS = {
    "robust": {"ess": 300, "chains": 1},
    "classical": {"method": "classical", "ess": 100, "chains": 1},
}


def draw(scenario: str, number: int) -> Replication:
    """3 % of rows are gross, or 10 % have 8 times the mean or the odds, or two groups lie 4 higher."""
    (family, spoiling), random = scenario.split("/"), generator(scenario, number)
    truth, group = _FAMILIES[family] | _TRUTH, np.arange(_GROUPS).repeat(_SIZE)
    x, effects = random.normal(size=len(group)), random.normal(0, truth["var(Intercept|g)"] ** 0.5, _GROUPS)
    effects[:2] += 4 * (spoiling == "wild-groups")
    predictor = truth["Intercept"] + truth["x"] * x + truth["z"] * (group % 2) + effects[group]
    predictor += np.log(8) * (random.random(len(x)) < 0.1) * (spoiling == "raised-rows")
    y = draw_counts(family, predictor, _TRIALS, truth.get("dispersion"), random)
    y[(random.random(len(x)) < 0.03) & (spoiling == "gross-rows")] = _TRIALS if family == "binomial" else 1000
    formula = f"y{f' / {_TRIALS}' * (family == 'binomial')} ~ x + z + (1 | g)"
    data = {"y": y, "x": x, "z": group % 2, "g": group}
    return Replication(truth, partial(rabc.from_formula, formula, data, family=family))


def replicate(scenario: str, method: str, numbers: range) -> pd.DataFrame:
    return fit_all({number: draw(scenario, number) for number in numbers}, **_METHODS[method])


def median_errors(records: pd.DataFrame) -> pd.Series:
    """Root mean square, of the posterior median. Variances and the dispersion are on the log scale."""
    median, truth = records["median"], records["truth"]
    positive = records["parameter"].str.startswith(("var(", "dispersion"))
    squares = (median - truth).where(~positive, np.log((median / truth).abs())).fillna(np.inf) ** 2
    return squares.groupby(records["parameter"], sort=False).mean() ** 0.5


def main(arguments: Sequence[str] | None = None) -> None:
    chosen, rows = options(__doc__, SCENARIOS, 100, arguments), []
    for scenario in chosen.cases:
        robust, classical = (
            resumed(
                chosen.out / "counts" / scenario / method,
                chosen.replications[scenario],
                partial(replicate, scenario, method),
            )
            for method in _METHODS
        )
        ratios, shares = (
            median_errors(robust) / median_errors(classical),
            covered(robust).groupby(robust["parameter"]).mean(),
        )
        fits = robust.drop_duplicates("replication")
        rows.append(
            {"data": scenario}
            | {name: f"{ratio:.2f} ({100 * shares[name]:.0f})" for name, ratio in ratios.items()}
            | {"not ok": (fits["status"] != "ok").sum(), "model blamed": f"{fits['blamed'].sum():.0f}"}
        )
    show("The robust error over the classical one, and the robust coverage of 95 % intervals", rows)


if __name__ == "__main__":
    main()
