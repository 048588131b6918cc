"""Censored, ordinal, zero-inflated, gamma and beta responses: coverage, and errors under contamination."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import robabc_jax as rabc
from studies.counts import median_errors
from studies.fitting import Replication, covered, fit_all
from studies.running import generator, options, resumed, show

_GROUPS, _SIZE, _TRIALS, _CUTS = 24, 8, 20, np.array([-1.5, 0, 1.5])
_COMMON = {"x": 0.5, "z": -0.5, "var(Intercept|g)": 0.3}
_ZERO = {"zero(Intercept)": -0.8}
# The left side, the options, and the other parameters.
KINDS = {
    "censored": ("censored(y, side)", {}, {"Intercept": 0.6, "var(residual)": 0.5}),
    "ordinal": (
        "y",
        {"family": "ordinal"},
        {f"threshold({k}|{k + 1})": cut for k, cut in enumerate(_CUTS, 1)},
    ),
    "zero-inflated": ("y", {"family": "poisson", "zero": "~ 1"}, {"Intercept": 2.0} | _ZERO),
    "hurdle": ("y", {"family": "gamma", "zero": "~ 1"}, {"Intercept": 2.0, "dispersion": 0.25} | _ZERO),
    "gamma": ("y", {"family": "gamma"}, {"Intercept": 2.0, "dispersion": 0.25}),
    "beta": ("y", {"family": "beta"}, {"Intercept": -0.5, "dispersion": 0.05}),
    "beta-binomial": (f"y / {_TRIALS}", {"family": "beta_binomial"}, {"Intercept": -1.5, "dispersion": 0.05}),
}
SCENARIOS = tuple(f"{kind}/{spoiling}" for kind in KINDS for spoiling in ("clean", "gross"))
_METHODS = {
    "robust": {"ess": 300, "chains": 1},
    "classical": {"method": "classical", "ess": 100, "chains": 1},
}


def responses(kind: str, effect: np.ndarray, wrong: np.ndarray, random: np.random.Generator) -> dict:
    """For a linear predictor without its intercept. The ``wrong`` rows get gross errors."""
    truth, count = KINDS[kind][2], len(effect)
    predictor, spread = effect + truth.get("Intercept", 0), truth.get("dispersion", 1)
    if kind == "censored":  # Two laboratories have their own limits of detection.
        y, limits = predictor + random.normal(0, 0.5**0.5, count) + 12 * wrong, -0.6 * (np.arange(count) % 2)
        return {"y": np.maximum(y, limits), "side": np.where(y < limits, "left", "none")}
    if kind == "ordinal":  # The scale is read the wrong way round.
        y = 1 + ((predictor + random.logistic(size=count))[:, None] > _CUTS).sum(1)
        return {"y": np.where(wrong, len(_CUTS) + 2 - y, y)}
    if kind.startswith("beta"):
        y = random.beta(expit(predictor) / spread, expit(-predictor) / spread)
        y = np.where(wrong, 0.9999, y)
        return {"y": y if kind == "beta" else random.binomial(_TRIALS, y)}
    mean = np.exp(predictor)
    y = random.poisson(mean) if kind == "zero-inflated" else random.gamma(1 / spread, mean * spread)
    usual = random.random(count) > expit(truth.get("zero(Intercept)", -np.inf))
    return {"y": np.where(wrong, 100 * y, y) * usual}


def synthetic(kind: str, share: float, random: np.random.Generator) -> dict:
    """24 groups of 8. That ``share`` of the rows is wrong, and the others do not depend on it."""
    group = np.arange(_GROUPS).repeat(_SIZE)
    x, effects = random.normal(size=len(group)), random.normal(0, _COMMON["var(Intercept|g)"] ** 0.5, _GROUPS)
    wrong = random.permutation(len(x)) < round(share * len(x))
    effect = _COMMON["x"] * x + _COMMON["z"] * (group % 2) + effects[group]
    return responses(kind, effect, wrong, random) | {"x": x, "z": group % 2, "g": group}


def draw(scenario: str, number: int) -> Replication:
    kind, spoiling = scenario.split("/")
    (left, chosen, truth), data = (
        KINDS[kind],
        synthetic(kind, 0.03 * (spoiling == "gross"), generator(scenario, number)),
    )
    return Replication(
        _COMMON | truth, partial(rabc.from_formula, f"{left} ~ x + z + (1 | g)", data, **chosen)
    )


def replicate(scenario: str, method: str, numbers: range) -> pd.DataFrame:
    return fit_all({number: draw(scenario, number) for number in numbers}, **_METHODS[method])


def main(arguments: Sequence[str] | None = None) -> None:
    chosen, rows = options(__doc__, SCENARIOS, 200, arguments), []
    for scenario in chosen.cases:
        folder, count = chosen.out / "responses" / scenario, chosen.replications[scenario]
        robust = resumed(folder / "robust", count, partial(replicate, scenario, "robust"))
        shares, fits = (
            100 * covered(robust).groupby(robust["parameter"]).mean(),
            robust.drop_duplicates("replication"),
        )
        row = {"data": scenario, "fits": count, "coverage": f"{shares.mean():.1f}"}
        row |= {"by parameter": f"{shares.min():.0f} to {shares.max():.0f}"}
        row |= {"not ok": (fits["status"] != "ok").sum(), "left to NUTS": f"{fits['nuts'].sum():.0f}"}
        row |= {"model blamed": f"{fits['blamed'].sum():.0f}"}
        if scenario.endswith("gross"):
            classical = resumed(folder / "classical", count, partial(replicate, scenario, "classical"))
            ratios = median_errors(robust) / median_errors(classical)
            row |= {
                "error of x": f"{ratios['x']:.2f}",
                "all errors": f"{ratios.min():.2f} to {ratios.max():.2f}",
            }
        rows.append(row)
    show("The coverage of 95 % intervals, and the robust error over the classical one", rows)


if __name__ == "__main__":
    main()
