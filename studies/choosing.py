"""How often ``cross_validate`` picks the true model among five, beside leave-one-out of the classical fit."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import robabc_jax as rabc
from robabc_jax.base.errors import quietly
from studies.running import generator, options, resumed, show

_ROWS, _TRUTH = 150, "a + b"
# One lacks a term, two have a wrong one in its place or a wrong form, and one has terms that do nothing.
CANDIDATES = (_TRUTH, "a", "a + c", "a + sign(b)", "a + b + c + d + a:b")
SCENARIOS = {"clean": 0.0, "one value × 1000": 1 / _ROWS, "5 % by 10 sd": 0.05, "10 % by 10 sd": 0.1}


def synthetic(scenario: str, number: int) -> pd.DataFrame:
    random = generator(scenario, number)
    data = pd.DataFrame(random.normal(size=(_ROWS, 4)), columns=list("abcd"))
    y, wrong = (
        3 + data["a"] + 0.5 * data["b"] + random.normal(size=_ROWS),
        data.index < SCENARIOS[scenario] * _ROWS,
    )
    return data.assign(y=y.where(~wrong, 1000 * y if wrong.sum() == 1 else y + 10))


def leave_one_out(design) -> float:
    """Exact, under the usual flat prior: each row's prediction follows Student's law."""
    basis, y = np.linalg.qr(design.fixed)[0], design.response
    left, residuals, freedom = 1 - (basis**2).sum(1), y - basis @ (basis.T @ y), len(y) - basis.shape[1] - 1
    variances = (residuals @ residuals - residuals**2 / left) / freedom
    return stats.t.logpdf(residuals / left, freedom, scale=np.sqrt(variances / left)).sum()


def replicate(scenario: str, numbers: range) -> pd.DataFrame:
    records = []
    for number in numbers:
        data = synthetic(scenario, number)
        models = {right: rabc.from_formula(f"y ~ {right}", data) for right in CANDIDATES}
        with quietly():
            robust = rabc.cross_validate(models, seed=number, progress=False).index[0]
        classical = max(models, key=lambda right: leave_one_out(models[right].reporter.design))
        records.append({"robust": robust, "classical": classical})
    return pd.DataFrame(records)


def main(arguments: Sequence[str] | None = None) -> None:
    chosen, rows = options(__doc__, SCENARIOS, 100, arguments), []
    for scenario in chosen.cases:
        count = chosen.replications[scenario]
        picked = resumed(chosen.out / "choosing" / scenario, count, partial(replicate, scenario))
        shares = {name: f"{100 * (picked[name] == _TRUTH).mean():.0f} %" for name in ("robust", "classical")}
        rows.append({"data": scenario, "data sets": count} | shares)
    show("How often the true model has the best score", rows)


if __name__ == "__main__":
    main()
