"""Large crossed designs to an ESS of 400, each in a process of its own with an empty cache."""

import argparse
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.memory import peak_gigabytes

LECTURES = "y ~ service + (1 | s) + (1 | d) + (1 | dept)"
PUPILS = "y ~ x + (1 | pupil) + (1 | teacher) + (1 | school)"
# lme4 1.1-31's REML fit of InstEval, and its standard errors of the coefficients.
LME4 = (3.28258757, -0.09264161, 0.10599398, 0.26522551, 0.00690919, 1.38650143)
LME4_ERRORS = (0.0293425, 0.01338917)
CASES = {
    "InstEval": lambda: (LECTURES, lectures()),
    "1,000 pupils": lambda: (PUPILS, pupils(0.1)),
    "10,000 pupils": lambda: (PUPILS, pupils(1)),
    "10,000 pupils, 1 % gross errors": lambda: (PUPILS, pupils(1, wrong=0.01)),
    "10,000 pupils, a slope that does not vary": lambda: (PUPILS.replace("1 | t", "x | t"), pupils(1)),
    "100,000 pupils": lambda: (PUPILS, pupils(10)),
}


def lectures():
    return pd.read_csv(Path(__file__).parent / "data" / "InstEval.csv.gz")


def pupils(scale, wrong=0.0, seed=0):
    """Synthetic: 25,000 rows of 10,000 pupils and 1,400 teachers in 80 schools, times ``scale``.

    Teachers stay in their school, and a tenth of the rows are of a pupil at another one.
    """
    rng = np.random.default_rng(seed)
    rows, children, teachers, schools = (round(scale * each) for each in (25_000, 10_000, 1400, 80))
    pupil = np.append(np.arange(children), rng.integers(children, size=rows - children))
    school = np.where(rng.random(rows) < 0.1, rng.integers(schools, size=rows), pupil % schools)
    teacher = (school + schools * rng.integers(-(-teachers // schools), size=rows)) % (teachers + 1)
    teacher = np.where(teacher % schools == school, teacher, school)
    x, y = rng.normal(size=rows), 0.7 * rng.normal(size=rows) * np.where(rng.random(rows) < wrong, 30, 1)
    for index, sd in ((pupil, 1.0), (teacher, 0.5), (school, 0.4)):
        y += sd * rng.normal(size=index.max() + 1)[index]
    return pd.DataFrame({"y": y + 1 + x / 2, "x": x, "pupil": pupil, "teacher": teacher, "school": school})


def one(case):
    import robabc_jax as rabc

    formula, data = CASES[case]()
    posterior = rabc.fit(formula, data, ess=400)
    print(posterior, file=sys.stderr)
    print(f"{len(data):,} | {posterior.summary()['ess'].min():.0f} | {peak_gigabytes():.1f}")


def time_and_memory(cases):
    print("| data | rows | smallest ESS | peak GB | seconds |\n" + "|---" * 5 + "|")
    for case in cases:
        command, started = [sys.executable, "-m", "benchmarks.crossed", "--one", case], time.perf_counter()
        settings = os.environ | {"ROBABC_CACHE": "off"}
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, env=settings)
        print(f"| {case} | {done.stdout.strip()} | {time.perf_counter() - started:.0f} |", flush=True)


def efficiency():
    import robabc_jax as rabc

    plain, robust = (
        rabc.estimate(rabc.from_formula(LECTURES, lectures(), **options))
        for options in ({"c1": np.inf, "c2": np.inf, "guard": False}, {})
    )
    print("| parameter | lme4 | its se | unclipped | its se | default | its se |\n" + "|---" * 7 + "|")
    errors = [*LME4_ERRORS, *[None] * len(LME4)]
    for name, *row in zip(
        plain.names, LME4, errors, plain.theta, plain.se, robust.theta, robust.se, strict=False
    ):
        cells = ["" if each is None else f"{each:.4f}" for each in row]
        print("| " + " | ".join([name.replace("|", r"\|"), *cells]) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=("time", "efficiency"), default="time")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES), metavar="CASE")
    parser.add_argument("--one", choices=CASES, help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        one(args.one)
    elif args.table == "time":
        time_and_memory(args.cases)
    else:
        efficiency()


if __name__ == "__main__":
    main()
