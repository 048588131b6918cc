"""Singular fits, factors with two levels, cells of two rows and deep nesting, as whole default commands."""

import argparse
import json
import subprocess
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
CASES = {
    "tests/cases/singular_block.csv": "y ~ b + (b | site)",
    "tests/cases/gauge.csv": "y ~ (1|sample) + (1|op) + (1|sample:op)",
    "benchmarks/data/Assay.csv": (
        "logDens ~ sample * factor(dilut) + (1 | Block) + (1 | Block:sample) + (1 | Block:dilut)"
    ),
    "benchmarks/data/egsingle.csv": "math ~ year + (year | childid) + (1 | schoolid)",
}
MOST_SOLVES, MOST_SECONDS = 15, 60


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| data | solves an effective draw | failed solves | seconds | of which compiling | sampling |")
    print("|---" * 6 + "|")
    missed = []
    for file, formula in CASES.items():
        command = [sys.executable, "-m", "robabc_jax", "fit", file, formula, "--json", "--no-cache"]
        started = time.perf_counter()
        fit = json.loads(subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout)
        seconds, stages = time.perf_counter() - started, fit["seconds"]
        solves = fit["iterations"] / min(each["ess"] for each in fit["parameters"])
        print(
            f"| {Path(file).stem} | {solves:.1f} | {fit['diagnostics']['failed_solves']:.2%} | {seconds:.0f} "
            f"| {stages['compile']:.0f} | {stages['sampling']:.0f} |",
            flush=True,
        )
        unreliable = any(words in each for each in fit["warnings"] for words in ("gave up", "not converged"))
        if solves > MOST_SOLVES or seconds > MOST_SECONDS or unreliable:
            missed.append(Path(file).stem)
    if missed:
        sys.exit(f"Over {MOST_SOLVES} solves or {MOST_SECONDS} seconds, or unreliable: {', '.join(missed)}")


if __name__ == "__main__":
    main()
