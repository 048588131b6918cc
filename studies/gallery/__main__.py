"""Fit each model of the gallery to its own data, and beside NUTS to simulated and to spoiled ones."""

import argparse
import json
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import robabc_jax as rabc
from robabc_jax.results.diagnostics import diagnose
from studies.gallery import multilevel, processes, regressions
from studies.gallery.case import Case, Data
from studies.running import show

CASES = regressions.CASES | multilevel.CASES | processes.CASES
_DRAWS = 1000


class Fit(NamedTuple):
    sites: Data
    top: np.ndarray  # (draws, k) of the top-level parameters
    ess: float  # the smallest of those, for a thousand draws
    seconds: float  # of a whole run
    drawing: float  # of a further thousand draws
    kernel: Any


def _fit(case: Case, kind: Any, data: Data, timed: bool = False) -> Fit:
    if timed:
        jax.clear_caches()
    started, kernel = time.perf_counter(), kind(case.model)
    mcmc, parts, marks = MCMC(kernel, num_warmup=_DRAWS, num_samples=_DRAWS, progress_bar=False), [], []
    for seed in range(3 if timed else 1):
        mcmc.run(jax.random.key(seed), **data)
        parts.append(jax.device_get(mcmc.get_samples()))
        marks.append(time.perf_counter())
        mcmc.post_warmup_state = mcmc.last_state
    sites = jax.tree.map(lambda *each: np.concatenate(each), *parts)
    top = np.column_stack(
        [own.reshape(len(own), -1) for name, own in sites.items() if name not in case.local]
    )
    top = top[:, top.std(0) > 1e-6 * np.abs(top).mean(0)].astype(float)
    ess = diagnose(top[None])[0].min() / len(parts)
    return Fit(sites, top, ess, marks[0] - started, np.diff(marks).min(initial=np.inf), kernel)


def _shift(ours: Fit, theirs: Fit) -> float:
    """The largest between two medians. The sd is taken from the quantiles, since some laws have none."""
    sds = np.ptp(np.quantile(theirs.top, [0.1587, 0.8413], 0), axis=0) / 2
    return float((np.abs(np.median(ours.top, 0) - np.median(theirs.top, 0)) / sds).max())


def measure(case: Case, seed: int = 0) -> dict[str, Any]:
    data = case.data()
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", rabc.RobustABCWarning)
        real = _fit(case, rabc.RobustABC, data)
    simulated = case.simulated(data, {name: own[-1 - seed] for name, own in real.sites.items()}, seed)
    nuts, clean = (_fit(case, kind, simulated, timed=True) for kind in (NUTS, rabc.RobustABC))
    spoiled = _fit(case, rabc.RobustABC, case.spoiled(simulated, seed))
    widths = [np.ptp(np.quantile(each.top, [0.025, 0.975], 0), axis=0) for each in (clean, nuts)]
    return {
        "data": case.source,
        "method": real.kernel.method_used,
        "simulated": clean.kernel.method_used,
        "median, sd": _shift(clean, nuts),
        "width": float((widths[0] / widths[1]).max()),
        "with gross errors, sd": _shift(spoiled, clean),
        "time": (clean.seconds + clean.drawing * max(nuts.ess / clean.ess - 1, 0)) / nuts.seconds,
        "seconds": [clean.seconds, nuts.seconds],
        "ess": [clean.ess, nuts.ess],
        "warnings": [str(each.message) for each in raised if each.category is rabc.RobustABCWarning],
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seed", type=int, default=0, help="of the simulated data and their errors")
    parser.add_argument("--out", type=Path, default=Path("build/studies"), help="finished cases are reused")
    chosen, found = parser.parse_args(arguments), {}
    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    for name in chosen.cases:
        path = chosen.out / "gallery" / f"{name}-{chosen.seed}.json"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(measure(CASES[name], chosen.seed)))
        found[name] = json.loads(path.read_text())
    rows = pd.DataFrame(found).T.drop(columns=["seconds", "ess", "warnings"]).infer_objects().round(2)
    show("The gallery", rows.reset_index(names="model").to_dict("records"))
    print(f"\nTime over NUTS's: median {rows['time'].median():.2f}, largest {rows['time'].max():.2f}")


if __name__ == "__main__":
    main()
