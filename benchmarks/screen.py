"""What the screen costs: whole processes on clean and on contaminated synthetic data.

The baseline is ``guard=False`` on the clean data.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial

import numpy as np

import robabc_jax as rabc
from benchmarks.batch import RIGHT_SIDE, noise, synthetic_responses
from benchmarks.memory import peak_gigabytes


def one_fit(rows, size, spoiled, **options):
    rng, group = np.random.default_rng(0), np.arange(rows) // size
    x, effects = rng.normal(size=(2, rows))
    data = {"y": x + effects[group] + noise(rng, rows, spoiled), "x": x, "g": group}
    return rabc.fit("y ~ x + (1 | g)", data, **options).summary()["ess"].min()


def many_fits(count, spoiled, **options):
    data = synthetic_responses(count, spoiled)
    with tempfile.TemporaryDirectory() as folder:
        fits = rabc.batch(RIGHT_SIDE, data, responses="g*", out=folder, **options)
    return fits.summary().groupby("fit")["ess"].min().median()


CASES = {
    "small": partial(one_fit, 90, 3),
    "batch": partial(many_fits, 1000),
    "million": partial(one_fit, 1_000_000, 100, ess=400),
}


def measure(case, **given):
    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    return float(CASES[case](**given)), peak_gigabytes()


def process(case, **given):
    """Seconds, the ESS and gigabytes."""
    settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    settings |= {"ROBABC_CACHE": "off"}
    command = [sys.executable, "-m", "benchmarks.screen", "--child", json.dumps({"case": case} | given)]
    started = time.perf_counter()
    output = subprocess.run(command, env=settings, stdout=subprocess.PIPE, check=True).stdout
    return time.perf_counter() - started, *json.loads(output)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        print(json.dumps(measure(**args.child)))
        return
    print("| case | data | seconds | over the baseline | peak GB | smallest ESS |\n" + "|---" * 6 + "|")
    for case in args.cases:
        baseline = process(case, spoiled=False, guard=False)
        runs = {
            "baseline": baseline,
            "clean": process(case, spoiled=False),
            "spoiled": process(case, spoiled=True),
        }
        for name, (seconds, ess, peak) in runs.items():
            print(
                f"| {case} | {name} | {seconds:.1f} | {seconds / baseline[0]:.2f} | {peak:.2f} | {ess:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
