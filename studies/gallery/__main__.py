"""Fit each model of the gallery to its own data, and beside NUTS to simulated and to spoiled ones."""

import argparse
import json
import os
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import jax
import numpy as np
import pandas as pd
from numpyro.infer import MCMC, NUTS

import robabc_jax as rabc
from robabc_jax.fitting.progress import Stopwatch
from robabc_jax.jit import executables
from robabc_jax.results.diagnostics import diagnose
from studies.gallery import multilevel, processes, regressions
from studies.gallery.case import Case, Data
from studies.running import show

CASES = regressions.CASES | multilevel.CASES | processes.CASES
_WARMUP, _DRAWS = 1000, 2000


def _top(case: Case, sites: Data, names: Iterable[str]) -> np.ndarray:
    """``(draws, k)``, less what is constant."""
    top = np.column_stack(
        [sites[name].reshape(len(sites[name]), -1) for name in names if name not in case.local]
    )
    return top[:, top.std(0) > 1e-6 * np.abs(top).mean(0)].astype(float)


class Run(NamedTuple):
    sites: Data
    seconds: float
    drawing: float  # the draws' share of what was not compilation
    kernel: Any


def _timed(kernel: Any, data: Data) -> Run:
    jax.clear_caches()
    executables.forget()
    data = data | {"y": jax.device_put(data["y"])}  # NUTS cannot scan over a NumPy array.
    stopwatch = Stopwatch()
    # The cache on disk would spare our side its compilation, and not NUTS.
    with mock.patch.dict(os.environ, ROBABC_CACHE="off"), stopwatch.stage("running"):
        mcmc = MCMC(kernel, num_warmup=_WARMUP, num_samples=_DRAWS, progress_bar=False)
        mcmc.run(jax.random.key(0), **data)
        sites = jax.device_get(mcmc.get_samples())
    drawing = stopwatch.seconds["running"] * _DRAWS / (_WARMUP + _DRAWS)
    return Run(sites, sum(stopwatch.seconds.values()), drawing, kernel)


def _sampled(case: Case, data: Data) -> tuple[rabc.Posterior, Data]:
    posterior = rabc.sample(rabc.from_numpyro(case.model, **data), ess=400, progress=False)
    return posterior, {name: np.concatenate(own) for name, own in posterior.draws.items()}


def _shift(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest between two medians. The sd is taken from the quantiles, since some laws have none."""
    sds = np.ptp(np.quantile(theirs, [0.1587, 0.8413], 0), axis=0) / 2
    return float((np.abs(np.median(ours, 0) - np.median(theirs, 0)) / sds).max())


def measure(case: Case, seed: int = 0) -> dict[str, Any]:
    real, sites = _sampled(case, data := case.data())
    simulated = case.simulated(data, {name: own[-1 - seed] for name, own in sites.items()}, seed)
    spoiled = _sampled(case, case.spoiled(simulated, seed))[1]
    nuts, clean = (_timed(kind(case.model), simulated) for kind in (NUTS, rabc.RobustABC))
    theirs, ours, moved = (_top(case, each, spoiled) for each in (nuts.sites, clean.sites, spoiled))
    widths = [np.ptp(np.quantile(each, [0.025, 0.975], 0), axis=0) for each in (ours, theirs)]
    ess = [float(diagnose(each[None])[0].min()) for each in (ours, theirs)]
    return {
        "data": case.source,
        "method": real.method,
        "simulated": clean.kernel.method_used,
        "median, sd": _shift(ours, theirs),
        "width": float((widths[0] / widths[1]).max()),
        "with gross errors, sd": _shift(moved, ours),
        "time": (clean.seconds + clean.drawing * max(ess[1] / ess[0] - 1, 0)) / nuts.seconds,
        "seconds": [clean.seconds, nuts.seconds],
        "ess": ess,
        "warnings": real.warnings,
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
