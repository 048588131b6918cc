"""Error and coverage of the robust posterior, beside a Student-t model and the classical posterior."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import robabc_jax as rabc
from studies.fitting import Replication, covered, fit_all, tally
from studies.nested import PRIORS
from studies.running import options, resumed, show
from studies.scenarios import SCENARIOS, Case, draw
from studies.student import student

_SAMPLING = {"ess": 300, "chains": 2, "simulations": 64}
_MILD = "rows-x3"
_RESAMPLES = 200


def _ours(cases: Mapping[int, Case], **model: Any) -> pd.DataFrame:
    def replication(case: Case) -> Replication:
        data = case.layout.columns | {"y": case.y}
        return Replication(
            case.truth, partial(rabc.from_formula, case.layout.formula, data, **PRIORS, **model)
        )

    return fit_all({key: replication(case) for key, case in cases.items()}, **_SAMPLING)


_METHODS: dict[str, Callable[[Mapping[int, Case]], pd.DataFrame]] = {
    "robust": _ours,
    "Student-t": student,
    # Unclipped, θ̃ is REML's estimate, and the posterior given it is the ordinary one.
    "classical": partial(_ours, c1=np.inf, c2=np.inf, guard=False),
}


def replicate(scenario: str, method: str, numbers: range) -> pd.DataFrame:
    return _METHODS[method]({number: draw(scenario, number) for number in numbers})


def squared_errors(records: pd.DataFrame) -> pd.DataFrame:
    """Of the posterior median, by replication and parameter. Variances are on the log scale."""
    variance, median, truth = records["parameter"].str.startswith("var("), records["median"], records["truth"]
    errors = (median - truth).where(~variance, np.log((median / truth).abs())).fillna(np.inf)
    return records.assign(square=errors**2).pivot(index="replication", columns="parameter", values="square")


def kind(parameter: str) -> str:
    if parameter.startswith(("var(", "cov(")):
        return "residual variance" if parameter == "var(residual)" else "group (co)variances"
    return "intercept" if parameter == "Intercept" else "other coefficients"


def _ratios(ours: pd.DataFrame, theirs: pd.DataFrame) -> pd.DataFrame:
    """Of root mean square errors, with a standard error from a bootstrap of the replications."""
    picks = np.random.default_rng(0).integers(len(ours), size=(_RESAMPLES, len(ours)))
    resampled = np.sqrt(ours.to_numpy()[picks].mean(1) / theirs.to_numpy()[picks].mean(1))
    return pd.DataFrame({"ratio": np.sqrt(ours.mean() / theirs.mean()), "error": resampled.std(0)})


def _geometric(values: pd.Series) -> float:
    return float(np.exp(np.log(values).mean()))


def _report(records: Mapping[tuple[str, str], pd.DataFrame], scenarios: Sequence[str]) -> pd.DataFrame:
    squares = {key: squared_errors(own) for key, own in records.items()}
    found = pd.concat(
        {
            scenario: _ratios(squares[scenario, "robust"], squares[scenario, "Student-t"]).assign(
                **{
                    method: 100 * covered(own := records[scenario, method]).groupby(own["parameter"]).mean()
                    for method in ("robust", "Student-t")
                }
            )
            for scenario in scenarios
        },
        names=["scenario"],
    ).reset_index()
    found["kind"] = found["parameter"].map(kind)
    rows = []
    for scenario, own in found.groupby("scenario", sort=False):
        worst = own.loc[own.groupby("kind")["ratio"].idxmax()]
        cells = {each.kind: f"{each.ratio:.2f} ± {each.error:.2f}" for each in worst.itertuples()}
        lowest = {f"coverage, {method}": f"{own[method].min():.0f}" for method in ("robust", "Student-t")}
        rows.append({"scenario": scenario} | cells | lowest)
    show("The largest error over Student-t's, and the lowest coverage of 95 % intervals", rows)

    by_kind, strong = (
        found.groupby(["scenario", "kind"])["ratio"].agg(_geometric),
        found[~found["scenario"].str.endswith(_MILD)],
    )
    summary = {
        "geometric mean over parameters": f"{_geometric(found['ratio']):.3f}",
        "over kinds of parameter": f"{_geometric(by_kind):.3f}",
        "largest, mild apart": f"{strong['ratio'].max():.2f}",
        "lowest coverage, mild apart": f"{strong['robust'].min():.1f}",
    }
    show("All scenarios", [summary])
    rows = []
    for scenario in (scenario for scenario, method in records if method == "classical"):
        ratios = _ratios(squares[scenario, "robust"], squares[scenario, "classical"])["ratio"]
        rows.append({"scenario": scenario} | ratios.groupby(kind).max().map("{:.2f}".format).to_dict())
    if rows:
        show("Clean data: the largest error over the classical posterior's", rows)
    return found


def main(arguments: Sequence[str] | None = None) -> None:
    from studies.figures import rivals_figure

    chosen = options(__doc__, SCENARIOS, 300, arguments)
    records = {
        (scenario, method): resumed(
            chosen.out / "rivals" / scenario / method,
            chosen.replications[scenario],
            partial(replicate, scenario, method),
        )
        for scenario in chosen.cases
        for method in _METHODS
        if method != "classical" or scenario.endswith("clean")
    }
    show(
        "Fits",
        [{"data": scenario, "posterior": method} | tally(own) for (scenario, method), own in records.items()],
    )
    grouped = _report(records, chosen.cases).groupby(["scenario", "kind"], sort=False)
    tables = (each.unstack().loc[chosen.cases] for each in (grouped["ratio"].max(), grouped["robust"].min()))
    rivals_figure(*tables).savefig(chosen.out / "rivals.png")


if __name__ == "__main__":
    main()
