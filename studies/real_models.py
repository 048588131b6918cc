"""What the screen takes from real data that have no planted errors, at default settings. It needs R."""

import argparse
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import robabc_jax as rabc
from robabc_jax.base.warning_records import Kind
from robabc_jax.results.prediction import simulate
from studies.running import resumed, show
from studies.textbooks import TEXTBOOKS

_MOST_ROWS, _MOST_GROUPS, _LEAST_VARIANCE, _LEAST_COVERED = 0.1, 0.2, 0.6, 0.9
_RESIDUAL = "var(residual)"
_OF_THE_RUN = (Kind.NOT_CONVERGED, Kind.FAILED_STEPS, Kind.NOT_FINITE)


def _measure(name: str, tables: Path, _: range) -> pd.DataFrame:
    _, _, formula, family = TEXTBOOKS[name]
    build = partial(rabc.from_formula, formula, TEXTBOOKS[name].table(tables), family=family)
    model = build()
    posterior, set_aside = rabc.sample(model, progress=False), model.reporter.set_aside
    simulated = simulate(posterior._fitted, model, None, 1000, 0)
    lower, upper = np.quantile(simulated.responses, [0.025, 0.975], axis=0)
    groups = [own for own, _ in set_aside.groups]
    levels = (groups.count(group) / len(each) for group, each in set_aside.group_probabilities.items())
    record: dict[str, Any] = {
        "n": len(lower),
        "rows": len(set_aside.rows) / len(lower),
        "groups": max(levels, default=0.0),
        "variance": 1.0,
        "covered": np.mean((lower <= simulated.observed) & (simulated.observed <= upper)),
        "reliable": not any(each.kind in _OF_THE_RUN for each in posterior._warning_records),
        "warning": next((each.kind.name for each in model.reporter.data_warnings), ""),
    }
    if family == "gaussian" and any(share for _, share in set_aside.shares):
        plain = rabc.estimate(build(guard=False))
        record["variance"] = posterior.estimate.values[_RESIDUAL] / plain.values[_RESIDUAL]
    return pd.DataFrame([record])


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(TEXTBOOKS), default=list(TEXTBOOKS))
    parser.add_argument("--out", type=Path, default=Path("build/studies"), help="a later run reuses it")
    chosen = parser.parse_args(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rabc.RobustABCWarning)
        found = pd.concat(
            resumed(chosen.out / "real" / name, 1, partial(_measure, name, chosen.out / "tables")).assign(
                model=name
            )
            for name in chosen.cases
        ).set_index("model")
    misses = {
        "over a tenth of the rows set aside": found["rows"] > _MOST_ROWS,
        "over a fifth of the groups": found["groups"] > _MOST_GROUPS,
        "residual variance under 0.6 of that without the screen": found["variance"] < _LEAST_VARIANCE,
        "under 90 % of the rows in their 95 % prediction intervals": found["covered"] < _LEAST_COVERED,
        "marked unreliable": ~found["reliable"],
    }
    show(f"Of {len(found)} models", [{"measure": key, "models": each.sum()} for key, each in misses.items()])
    show("Exceptions", found[np.any([*misses.values()], 0)].round(2).reset_index().to_dict("records"))
    show("First warnings", found["warning"].fillna("none").value_counts().reset_index().to_dict("records"))
    covered = np.average(found["covered"], weights=found["n"])
    print(f"\nPredictions cover {covered:.1%} of all rows, and a median of {found['covered'].median():.1%}.")


if __name__ == "__main__":
    main()
