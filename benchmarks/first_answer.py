"""The wait for a first answer, as whole processes, with an empty cache and with a warm one."""

import argparse
import math
import os
import sys
import tempfile
from pathlib import Path

import numpy as np

import robabc_jax as rabc
from benchmarks import peers
from benchmarks.hard import CASES as HARD
from benchmarks.speed import ERGO, PRIORS, show
from robabc_jax.jit.threads import cores

ROOT = Path(__file__).parents[1]
BUNDLED = ROOT / "robabc_jax" / "tables" / "bundled"
ESS = 2500
STRUCTURED = {
    BUNDLED / "sleepstudy.csv": "Reaction ~ Days + (Days | Subject)",
    BUNDLED / "Pastes.csv": "strength ~ (1 | batch/cask)",
    BUNDLED / "Penicillin.csv": "diameter ~ (1 | plate) + (1 | sample)",
    ROOT / "benchmarks/data/egsingle.csv": HARD["benchmarks/data/egsingle.csv"],
}


def seconds(arguments, cache, checkout=ROOT):
    """``-P`` keeps the working directory's package from hiding that of ``checkout``."""
    settings = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    settings |= {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(checkout)}
    return peers.timed(sys.executable, "-P", *arguments, env=settings)[0]


def small(repeats):
    """The NUTS script gets just the draws that reach the ESS, and the better of one chain and one a core."""
    draws = math.ceil(5000 * ESS / peers.student_t(ERGO, 1, 5000)[0].ess)
    flags = [
        "--ess",
        ESS,
        "--prior-fixed",
        PRIORS["prior_fixed"],
        "--prior-variance",
        PRIORS["prior_variance"],
    ]
    script = f"import sys, robabc_jax as rabc; print(rabc.fit(*sys.argv[1:], ess={ESS}, **{PRIORS}))"
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            other, data = Path(folder, "other.csv"), rabc.dataset(ERGO.data)
            data.drop(data.index[::4] + np.arange(9) % 4).to_csv(other, index=False)
            runs = [["-m", "robabc_jax", "fit", path, ERGO.formula, *flags] for path in (ERGO.path, other)]
            ours = [seconds(each, folder) for each in (*runs, ["-c", script, ERGO.formula, other])]
        times.append([*ours, *(peers.student_t(ERGO, chains, draws // chains)[1] for chains in (1, cores()))])
    *ours, single, parallel = np.median(times, axis=0)
    names = "`robabc fit`, empty cache", "nine rows fewer, warm cache", "the same by `rabc.fit`"
    rows = [
        [name, f"{own:.1f}", f"{own / min(single, parallel):.2f}"]
        for name, own in zip(names, ours, strict=True)
    ]
    show(["ergoStool", "seconds", f"÷ the NUTS script ({min(single, parallel):.1f} s)"], rows)


def structured(repeats, baselines):
    rows = []
    for path, formula in STRUCTURED.items():
        command, times = ["-m", "robabc_jax", "fit", path, formula], []
        for _ in range(repeats):
            times.append([])
            for checkout, runs in ((ROOT, 2), *((each, 1) for each in baselines)):
                with tempfile.TemporaryDirectory() as folder:
                    times[-1] += [seconds(command, folder, checkout) for _ in range(runs)]
        rows.append([path.stem, *(f"{each:.1f}" for each in np.median(times, axis=0))])
    show(["data", "empty cache, s", "warm cache, s", *(each.name for each in baselines)], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--table", choices=("small", "structured"), default="small")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--baseline", nargs="*", type=Path, default=[], help="checkouts of other versions")
    args = parser.parse_args()
    if args.table == "small":
        small(args.repeats)
    else:
        structured(args.repeats, [each.resolve() for each in args.baseline])


if __name__ == "__main__":
    main()
