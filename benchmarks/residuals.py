"""Correlated and known residuals: three textbook commands with an empty cache, and many synthetic series."""

import argparse
import json
import os
import sys
import time

import numpy as np

from benchmarks.memory import peak_gigabytes
from benchmarks.peers import timed

COMMANDS = {
    "Ovary": ("follicles ~ sin(2*pi*Time) + cos(2*pi*Time) + (1 | Mare)", "--residual=ar1(Time | Mare)"),
    "BtheB": ("bdi ~ bdi.pre + treatment * factor(month)", "--residual=unstructured(month | subject)"),
    "bcg": ("yi ~ 1 + (1 | trial)", "--se=se"),
}
_ROWS = 100_000
# The length of a series, and the share of the rows that are 8 sds off.
SERIES = {"series of 50": (50, 0.0), "series of 50, 2 % wrong": (50, 0.02), "one series": (_ROWS, 0.0)}


def many_rows(length, wrong):
    """Seconds, gigabytes and the smallest ESS of a fit at default settings."""
    from scipy.signal import lfilter

    import robabc_jax as rabc

    rng, shape = np.random.default_rng(0), (_ROWS // length, length)
    (g, t), x = np.indices(shape), rng.normal(size=shape)
    noise = lfilter([0.8], [1, -0.6], rng.normal(size=(len(g), length + 50)))[:, 50:]
    y = 1 + 2 * x + rng.normal(size=len(g))[g] + noise + 8 * (rng.random(shape) < wrong)
    data, started = {"y": y.ravel(), "x": x.ravel(), "g": g.ravel(), "t": t.ravel()}, time.perf_counter()
    posterior = rabc.fit(f"y ~ x{' + (1 | g)' * (len(g) > 1)}", data, residual="ar1(t | g)")
    print(posterior, file=sys.stderr)
    return time.perf_counter() - started, peak_gigabytes(), posterior.summary()["ess"].min()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the commands")
    parser.add_argument("--case", choices=SERIES, help="run one large case in this process")
    args = parser.parse_args()
    if args.case:
        print(json.dumps(many_rows(*SERIES[args.case])))
        return
    print("| data | seconds | peak GB | smallest ESS |\n|---|---|---|---|")
    for name, given in COMMANDS.items():
        command = "-m", "robabc_jax", "fit", f"{name}.csv", *given, "--no-cache", "--json"
        seconds, printed = timed(sys.executable, *command)
        ess = min(each["ess"] for each in json.loads(printed)["parameters"])
        print(f"| {name} | {seconds:.0f} | | {ess:,.0f} |", flush=True)
    for name in [] if args.quick else SERIES:
        command = "-m", "benchmarks.residuals", "--case", name
        printed = timed(sys.executable, *command, env=os.environ | {"ROBABC_CACHE": "off"})[1]
        print(
            "| {:,} rows, {} | {:.0f} | {:.2f} | {:,.0f} |".format(_ROWS, name, *json.loads(printed)),
            flush=True,
        )


if __name__ == "__main__":
    main()
