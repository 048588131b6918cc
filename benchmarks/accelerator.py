"""Whole calls on an accelerator and on the same machine's CPU, each in a new process with no cache."""

import argparse
import json
import os
import sys
import time
import warnings
from functools import partial

import numpy as np

import robabc_jax as rabc
from benchmarks import crossed, scale
from benchmarks.batch import RIGHT_SIDE, synthetic_responses
from benchmarks.peers import timed
from robabc_jax.jit import remembering

ERGO = "effort ~ Type + (1 | Subject)"
HERDS = "incidence / size ~ factor(period) + (1 | herd)"


def _bundled(formula, name, **options):
    return partial(rabc.fit, formula, rabc.dataset(name), **options)


CASES = {
    "ergoStool": lambda: _bundled(ERGO, "ergoStool"),
    "long": lambda: _bundled("y ~ trt + (1 | id)", "synthetic_70x7", guard=False, ess=1_000_000),
    "algorithm_1": lambda: _bundled(ERGO, "ergoStool", guard=False, method="mcmc", ess=400),
    "sleepstudy": lambda: _bundled("Reaction ~ Days + (Days | Subject)", "sleepstudy"),
    "cbpp": lambda: _bundled(HERDS, "cbpp", family="binomial"),
    "nuts": lambda: _bundled(HERDS, "cbpp", family="binomial", method="screened"),
    "InstEval": lambda: partial(rabc.fit, crossed.LECTURES, crossed.lectures()),
    "slopes": lambda: partial(rabc.fit, *scale.synthetic(scale.slopes, 76 * 770)),
    "batch": lambda: partial(rabc.batch, RIGHT_SIDE, synthetic_responses(256, True), responses="g*"),
}


def one(case, device):
    """The second call has another seed, and cannot reuse the first one's screen."""
    call, seconds = CASES[case](), []
    for seed in range(2):
        remembering.forget()
        started = time.perf_counter()
        table = call(device=device, seed=seed, progress=False).summary()
        seconds.append(time.perf_counter() - started)
    return {"seconds": seconds} | {name: table[name].tolist() for name in ("median", "sd", "ess")}


def largest_gap(first, second):
    """Between the medians of two runs, in the Monte Carlo errors that normal posteriors would give them."""
    variance = sum(np.pi / 2 * np.square(each["sd"]) / each["ess"] for each in (first, second))
    return np.max(np.abs(np.subtract(first["median"], second["median"])) / np.sqrt(variance))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="gpu")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    parser.add_argument("--one", choices=CASES, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        warnings.simplefilter("ignore", rabc.RobustABCWarning)
        print(json.dumps(one(args.one, args.device)))
        return
    devices = args.device, "cpu"
    columns = [f"{device}: {each}" for device in devices for each in ("first, s", "second, s", "ESS")]
    print(f"| case | {' | '.join(columns)} | largest gap |\n{'|---' * 8}|")
    for case in args.cases:
        command = sys.executable, "-m", "benchmarks.accelerator", "--one", case, "--device"
        runs = [
            json.loads(timed(*command, each, env=os.environ | {"ROBABC_CACHE": "off"})[1]) for each in devices
        ]
        cells = ["{:.1f} | {:.2f} | {:,.0f}".format(*run["seconds"], min(run["ess"])) for run in runs]
        print(f"| {case} | {' | '.join(cells)} | {largest_gap(*runs):.1f} |", flush=True)


if __name__ == "__main__":
    main()
