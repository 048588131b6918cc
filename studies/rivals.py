"""Error and coverage of the robust posterior, beside the classical one and a Student-t model under NUTS."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from studies import nested
from studies.fitting import covered, errors, tally
from studies.running import generator, options, resumed, show
from studies.student import student

SCENARIOS = ("clean", "outlying-rows", "outlying-groups", "one-sided")
_GROUPS, _THETA = 30, np.array([1.0, -2.0, 2.0, 4.0, 4.0])
# A tenth of the rows or groups have 10 times their standard deviation, or are moved up by 6 of them.
_SHARE, _WIDENING, _SHIFT = 0.1, 10, 6
_METHODS: dict[str, Callable[..., pd.DataFrame]] = {
    "classical": nested.classical,
    "Student-t": student,
    "robust": partial(nested.robust, guard=True, ess=300),
}


def draw(scenario: str, number: int) -> nested.Sample:
    random = generator(scenario, number)
    effects, residuals = random.normal(size=(_GROUPS, 1)), random.normal(size=(_GROUPS, _THETA.size - 2))
    spoiled = effects if scenario == "outlying-groups" else residuals
    chosen = random.random(spoiled.shape) < _SHARE
    if scenario == "one-sided":
        spoiled[chosen] += _SHIFT
    elif scenario != "clean":
        spoiled[chosen] *= _WIDENING
    return nested.respond(_THETA, effects, residuals)


def replicate(scenario: str, method: str, numbers: range) -> pd.DataFrame:
    return _METHODS[method]({number: draw(scenario, number) for number in numbers})


def scores(records: pd.DataFrame) -> dict[str, dict[str, tuple[float, float]]]:
    """For each kind of parameter, the error and the coverage, each with its Monte Carlo standard error."""
    measured = pd.DataFrame({"square": errors(records) ** 2, "covered": 100.0 * covered(records)})
    # The contrasts of one data set are correlated, so the replication is the unit.
    units = measured.groupby([nested.kinds(records), records["replication"]], sort=False).mean()
    found: dict[str, dict[str, tuple[float, float]]] = {"error": {}, "coverage": {}}
    for kind, own in units.groupby(level=0, sort=False):
        root = own["square"].mean() ** 0.5
        found["error"][kind] = root, own["square"].sem() / (2 * root)
        found["coverage"][kind] = own["covered"].mean(), own["covered"].sem()
    return found


def main(arguments: Sequence[str] | None = None) -> None:
    from studies.figures import rivals_figure

    chosen = options(__doc__, SCENARIOS, 200, arguments)
    fits, found = [], {}
    for scenario in chosen.cases:
        for method in _METHODS:
            folder = chosen.out / "rivals" / scenario / method
            records = resumed(folder, chosen.replications[scenario], partial(replicate, scenario, method))
            fits.append({"data": scenario, "posterior": method} | tally(records))
            found[scenario, method] = scores(records)
    show("Fits", fits)
    for score, title, cell in (
        ("error", "Root mean square error of the posterior median", "{:.2f} ± {:.2f}"),
        ("coverage", "Coverage of 95 % intervals, %", "{:.1f} ± {:.1f}"),
    ):
        rows = [
            {"data": scenario, "posterior": method}
            | {kind: cell.format(*each) for kind, each in own[score].items()}
            for (scenario, method), own in found.items()
        ]
        show(title, rows)
    rivals_figure(found).savefig(chosen.out / "rivals.png")


if __name__ == "__main__":
    main()
