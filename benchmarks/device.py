"""Follow a device's plan on the CPU, and count what the screenings and sampling would ask of that device."""

import argparse
import json
import os
import warnings
from unittest import mock

import robabc_jax as rabc
from benchmarks.batch import RIGHT_SIDE, synthetic_responses
from benchmarks.counting import counting
from robabc_jax.jit.hardware import PLAN_VARIABLE, PLANS

ERGO = "effort ~ Type + (1 | Subject)"


def _fit(formula, name, **options):
    return lambda: rabc.fit(formula, rabc.dataset(name), device="cpu", progress=False, **options)


def _batch(count, spoiled=False):
    data = synthetic_responses(count, spoiled)
    return rabc.batch(RIGHT_SIDE, data, responses="g*", device="cpu", progress=False)


CASES = {
    "default": _fit(ERGO, "ergoStool"),
    "large": _fit("y ~ trt + (1 | id)", "synthetic_70x7", ess=100_000),
    "algorithm_1": _fit(ERGO, "ergoStool", method="mcmc", ess=400),
    "glmm": _fit("incidence / size ~ factor(period) + (1 | herd)", "cbpp", family="binomial"),
    "screened": _fit("Reaction ~ Days + (Days | Subject)", "sleepstudy"),
    "batch": lambda: _batch(32),
    "spoiled_4": lambda: _batch(4, True),
    "spoiled_16": lambda: _batch(16, True),
}


def measure(plan, case):
    with mock.patch.dict(os.environ, {PLAN_VARIABLE: plan}), counting(plan) as tally:
        ess = CASES[case]().summary()["ess"].min()
    return tally.counts() | {"smallest_ess": round(float(ess))}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plan", choices=PLANS, default="cuda")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--json", action="store_true", help="print one JSON object, by case")
    args = parser.parse_args()
    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    found = ((case, measure(args.plan, case)) for case in args.cases)
    if args.json:
        print(json.dumps(dict(found), indent=2))
        return
    print(f"| case | calls | host waits | numbers a step | smallest ESS |\n{'|---' * 5}|")
    for case, counts in found:
        print(f"| {case} | {' | '.join(f'{count:,}' for count in counts.values())} |", flush=True)


if __name__ == "__main__":
    main()
