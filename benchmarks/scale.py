"""Large mixed models on synthetic data, to an ESS of 400, each in a process of its own."""

import argparse
import json
import os
import subprocess
import sys
import time

import numpy as np

from benchmarks.memory import peak_gigabytes


def intercepts(rows, rng):
    """Group sizes spread evenly on a log scale from 1 to 10,000."""
    sizes = np.geomspace(1, 10_000, rows // 1150).round().astype(int)
    spare = rows - sizes.sum()
    sizes = np.concatenate([sizes, np.full(spare // 1000, 1000), np.ones(spare % 1000, int)])
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    return "y ~ x + (1 | g)", {"g": group}, lambda x: rng.normal(size=len(sizes))[group]


def slopes(rows, rng):
    group = np.repeat(np.arange(76), rows // 76)
    effects = rng.normal(size=(2, 76))[:, group]
    return "y ~ x + (x | g)", {"g": group}, lambda x: effects[0] + 0.5 * effects[1] * x


def crossed(rows, rng):
    a, b = rng.integers(1000, size=rows), rng.integers(300, size=rows)
    effects = rng.normal(size=1000)[a] + 0.5 * rng.normal(size=300)[b]
    return "y ~ x + (1 | a) + (1 | b)", {"a": a, "b": b}, lambda x: effects


CASES = [
    (intercepts, 100_000),
    (intercepts, 1_000_000),
    (slopes, 76 * 77),
    (slopes, 76 * 770),
    (crossed, 20_000),
]


def synthetic(design, rows):
    """A formula, and its data with five gross errors."""
    rng = np.random.default_rng(0)
    formula, groups, effects = design(rows, rng)
    x = rng.normal(size=len(next(iter(groups.values()))))
    y = 1 + 2 * x + effects(x) + rng.normal(size=len(x))
    y[rng.choice(len(y), 5)] += 1000
    return formula, groups | {"x": x, "y": y}


def measure(design, rows):
    import robabc_jax as rabc

    formula, data = synthetic(design, rows)
    started = time.perf_counter()
    posterior = rabc.fit(formula, data, ess=400)
    whole = time.perf_counter() - started
    stages = [whole, whole - sum(posterior.seconds.values()), *posterior.seconds.values()]
    ess = posterior.summary()["ess"].min()
    return [
        f"`{formula}`".replace("|", r"\|"),
        f"{len(data['y']):,}",
        *(f"{each:.1f}" for each in stages),
        f"{peak_gigabytes():.2f}",
        f"{ess:.0f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the smallest case")
    parser.add_argument("--case", type=int, help="run one case in this process")
    args = parser.parse_args()
    if args.case is not None:
        print(json.dumps(measure(*CASES[args.case])))
        return
    print("| model | rows | whole, s | building | compiling | estimate | sampling | peak GB | ESS |")
    print("|---" * 9 + "|")
    for case in [2] if args.quick else range(len(CASES)):
        command = [sys.executable, "-m", "benchmarks.scale", "--case", str(case)]
        settings = os.environ | {"ROBABC_CACHE": "off"}
        cells = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, env=settings).stdout)
        print("| " + " | ".join(cells) + " |", flush=True)
    print("\nTargets: 300 s and 4 GB each; ten times the rows for at most twelve times the time and memory.")


if __name__ == "__main__":
    main()
