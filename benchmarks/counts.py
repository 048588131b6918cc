"""Count models: whole commands, the sampler beside NumPyro's NUTS, large data, and the adjustment's error."""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import robabc_jax as rabc
from benchmarks.memory import peak_gigabytes
from benchmarks.peers import smallest_ess, timed
from robabc_jax.formula.designs import build_design

CASES = {
    "epil": ("y ~ lbase * trt + lage + V4 + (1 | subject)", "poisson"),
    "cbpp": ("cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", "binomial"),
    "Salamanders": ("count ~ spp + mined + (1 | site)", "negative_binomial"),
}
_ESS, _SEEDS = 10_000, 3
_SMALL_BANDWIDTHS = {"cbpp": 0.1, "epil": 0.15}


def _command(file, formula, family, *flags):
    command = "-m", "robabc_jax", "fit", file, formula, "--family", family, "--json", "--no-cache", *flags
    seconds, output = timed(sys.executable, *command)
    return seconds, json.loads(output)


def _nuts_rate(name):
    """The better of the centred and the non-centred model: two parallel chains, warm-up included."""
    formula, family = CASES[name]
    design, rates = build_design(formula, rabc.dataset(name), family=family), []
    with tempfile.TemporaryDirectory() as folder:
        given, out = Path(folder) / "data.npz", Path(folder) / "draws.npz"
        trials = 0 * design.response if design.trials is None else design.trials
        np.savez(given, x=design.fixed, y=design.response, trials=trials, group=design.random[0].index)
        for form in ("centred", "non-centred"):
            script = Path(__file__).parent / "peers" / "glmm.py"
            subprocess.run([sys.executable, script, given, family, form, "10000", out], check=True)
            with np.load(out) as found:
                rates.append(smallest_ess(found["draws"]) / float(found["seconds"]))
    return max(rates)


def _rate(model, **options):
    runs = [rabc.sample(model, seed=seed, progress=False, **options) for seed in range(_SEEDS)]
    return np.median([each.summary()["ess"].min() / each.seconds["sampling"] for each in runs])


def speed():
    print("| data | whole command, seconds | ESS a second | NUTS's | ratio |\n" + "|---" * 5 + "|")
    for name, (formula, family) in CASES.items():
        seconds, nuts = _command(f"{name}.csv", formula, family)[0], _nuts_rate(name)
        ours = _rate(rabc.from_formula(formula, rabc.dataset(name), family=family), ess=_ESS)
        print(f"| {name} | {seconds:.1f} | {ours:,.0f} | {nuts:,.0f} | {ours / nuts:.1f} |", flush=True)


def large():
    random, group = np.random.default_rng(0), np.arange(100_000) // 100
    x = random.normal(size=len(group))
    y = random.logistic(size=len(x)) < 0.5 * x - 0.5 + random.normal(size=1000)[group]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "synthetic.csv"
        np.savetxt(path, np.column_stack([y, x, group]), "%g", ",", header="y,x,g", comments="")
        seconds, fit = _command(path, "y ~ x + (1 | g)", "binomial", "--ess", "400")
    peak = peak_gigabytes(resource.RUSAGE_CHILDREN)
    ess = min(each["ess"] for each in fit["parameters"])
    print(f"100,000 binary rows: ESS {ess:.0f} by {fit['method']} in {seconds:.0f} s and {peak:.1f} GB")


def error():
    print("| data | Algorithm 1's h | its ESS | its seconds | 95 % widths / its | largest shift, sd |")
    print("|---" * 6 + "|")
    for name, bandwidth in _SMALL_BANDWIDTHS.items():
        model = rabc.from_formula(CASES[name][0], rabc.dataset(name), family=CASES[name][1])
        ours, started = rabc.sample(model, ess=_ESS, progress=False).summary(), time.perf_counter()
        long = rabc.sample(model, method="mcmc", bandwidth=bandwidth, ess=2000, progress=False).summary()
        widths = (ours["q97.5"] - ours["q2.5"]) / (long["q97.5"] - long["q2.5"])
        shift = ((ours["median"] - long["median"]) / long["sd"]).abs().max()
        print(
            f"| {name} | {bandwidth} | {long['ess'].min():.0f} | {time.perf_counter() - started:.0f} "
            f"| {widths.min():.2f} to {widths.max():.2f} | {shift:.2f} |",
            flush=True,
        )


def main():
    tables = {"speed": speed, "large": large, "error": error}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=tables, default="speed")
    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    tables[parser.parse_args().table]()


if __name__ == "__main__":
    main()
