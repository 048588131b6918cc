"""The paper's simulation study: bias and efficiency of the robust posterior median (its Figures 3 and 4)."""

from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from studies import nested
from studies.fitting import covered, errors, tally
from studies.running import generator, options, resumed, show

SIZES = {f"q{q}-g{g}": (q, g) for q in (3, 5, 7) for g in (30, 50, 70)}
_CONTAMINATED_SHARE, _INFLATION = 0.1, 15
_RESAMPLES = 200
_METHODS = {"classical": nested.classical, "robust": nested.robust}
_DATA = ("central", "contaminated")


def draw(case: str, data: str, number: int) -> nested.Sample:
    """The central and the contaminated data of one replication share their θ."""
    (treatments, groups), random = SIZES[case], generator(case, number)
    theta = np.append(random.uniform(-5, 5, treatments), random.uniform(1, 10, 2))
    random = generator(f"{case} {data}", number)
    wild = random.random((groups, 1)) < (_CONTAMINATED_SHARE if data == "contaminated" else 0)
    normals = random.normal(size=(groups, 1 + treatments)) * np.where(wild, _INFLATION**0.5, 1)
    return nested.respond(theta, normals[:, :1], normals[:, 1:])


def replicate(case: str, data: str, method: str, numbers: range) -> pd.DataFrame:
    return _METHODS[method]({number: draw(case, data, number) for number in numbers})


def distances(records: pd.DataFrame) -> dict[str, np.ndarray]:
    """|median − truth| as ``(replications, parameters)`` for each kind, and Euclidean for the whole of θ."""
    count, error = records["replication"].nunique(), errors(records)
    found = {
        kind: own.to_numpy().reshape(count, -1)
        for kind, own in error.groupby(nested.kinds(records), sort=False)
    }
    return found | {"all of θ": np.linalg.norm(error.to_numpy().reshape(count, -1), axis=1, keepdims=True)}


def efficiency(classical: np.ndarray, robust: np.ndarray) -> tuple[float, float]:
    """The paper's ratio of median distances, and its standard error by a bootstrap of the replications."""
    picks = np.random.default_rng(0).integers(len(robust), size=(_RESAMPLES, len(robust)))
    resampled = np.median(classical[picks], (1, 2)) / np.median(robust[picks], (1, 2))
    return float(np.median(classical) / np.median(robust)), float(resampled.std())


def _pooled(results: pd.DataFrame) -> list[dict[str, str]]:
    rows = []
    for (data, method), records in results.groupby(["data", "method"], sort=False):
        kinds, row = nested.kinds(records), {"data": data, "posterior": method}
        ratios = (records["median"] / records["truth"]).groupby(kinds, sort=False).median()
        row |= {f"{kind} / truth": f"{ratio:.2f}" for kind, ratio in ratios.items() if "variance" in kind}
        shares = covered(records).groupby(kinds, sort=False).mean()
        rows.append(row | {f"covers {kind}": f"{100 * share:.1f} %" for kind, share in shares.items()})
    return rows


def main(arguments: Sequence[str] | None = None) -> None:
    from studies.figures import bias_figure, efficiency_figure

    chosen = options(__doc__, SIZES, 500, arguments)
    pieces, found = [], {}
    for case in chosen.cases:
        for data, method in product(_DATA, _METHODS):
            folder = chosen.out / "simulation" / case / f"{data}-{method}"
            records = resumed(folder, chosen.replications[case], partial(replicate, case, data, method))
            found[SIZES[case], data, method] = distances(records)
            labels = case + " " + records["replication"].astype(str)
            pieces.append(records.assign(data=data, method=method, replication=labels))
    results = pd.concat(pieces, ignore_index=True)

    by_arm = results.groupby(["data", "method"], sort=False)
    show("Fits", [{"data": data, "posterior": method} | tally(own) for (data, method), own in by_arm])
    show("Over all sizes", _pooled(results))
    ratios = {
        (size, data, method): {
            kind: efficiency(found[size, data, "classical"][kind], own[kind]) for kind in own
        }
        for (size, data, method), own in found.items()
        if method != "classical"
    }
    for shown in _DATA:
        rows = [
            {"q": q, "g": g} | {kind: "{:.2f} ± {:.2f}".format(*each) for kind, each in own.items()}
            for ((q, g), data, _), own in ratios.items()
            if data == shown
        ]
        show(f"Efficiency on {shown} data", rows)
    bias_figure(found).savefig(chosen.out / "simulation_bias.png")
    efficiency_figure(ratios).savefig(chosen.out / "simulation_efficiency.png")


if __name__ == "__main__":
    main()
