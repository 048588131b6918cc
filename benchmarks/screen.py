"""What the screen costs: whole processes on clean and on contaminated synthetic data.

The baseline is ``guard=False`` on the clean data, or with ``--baseline`` another checkout at its defaults.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np

_SPOILED, _WIDENING = 0.1, 10


def noise(rng, size, spoiled):
    return rng.normal(size=size) * np.where(rng.random(size) < _SPOILED * spoiled, _WIDENING, 1)


def one_fit(rabc, rows, size, spoiled, **options):
    rng, group = np.random.default_rng(0), np.arange(rows) // size
    x, effects = rng.normal(size=(2, rows))
    data = {"y": x + effects[group] + noise(rng, rows, spoiled), "x": x, "g": group}
    return rabc.fit("y ~ x + (1 | g)", data, **options).summary()["ess"].min()


def many_fits(rabc, count, spoiled, **options):
    design, rng = rabc.dataset("synthetic_24x6"), np.random.default_rng(0)
    data = {name: np.asarray(design[name]) for name in ("trt", "sex", "id")}
    subject = np.unique(data["id"], return_inverse=True)[1]
    data |= {f"g{i}": rng.normal(size=24)[subject] + noise(rng, len(subject), spoiled) for i in range(count)}
    with tempfile.TemporaryDirectory() as folder:
        fits = rabc.batch("~ trt * sex + (1 | id)", data, responses="g*", out=folder, **options)
    return fits.summary().groupby("fit")["ess"].min().median()


CASES = {
    "small": lambda rabc, **given: one_fit(rabc, 90, 3, **given),
    "batch": lambda rabc, **given: many_fits(rabc, 1000, **given),
    "million": lambda rabc, **given: one_fit(rabc, 1_000_000, 100, ess=400, **given),
}


def measure(case, **given):
    import robabc_jax as rabc

    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    ess = CASES[case](rabc, **given)
    unit = 1 if sys.platform == "darwin" else 1024
    return float(ess), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def process(case, checkout=None, **given):
    """Seconds, the ESS and gigabytes."""
    settings = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    settings |= {"ROBABC_CACHE": "off"} | ({"PYTHONPATH": checkout} if checkout else {})
    command = [sys.executable, "-P", __file__, "--child", json.dumps({"case": case} | given)]
    started = time.perf_counter()
    output = subprocess.run(command, env=settings, stdout=subprocess.PIPE, check=True).stdout
    return time.perf_counter() - started, *json.loads(output)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--baseline", metavar="CHECKOUT")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.child:
        print(json.dumps(measure(**args.child)))
        return
    print("| case | data | seconds | over the baseline | peak GB | smallest ESS |\n" + "|---" * 6 + "|")
    for case in args.cases:
        baseline = process(case, args.baseline, spoiled=False, guard=bool(args.baseline))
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
