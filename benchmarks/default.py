"""A whole warm ``fit`` at default settings, screen included, against NUTS on a Student-t model.

The data are real, and have outliers. R supplies them.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import robabc_jax as rabc
from benchmarks.peers import Run, smallest_ess, timed
from robabc_jax.formula.designs import build_design
from robabc_jax.jit import remembering
from studies.textbooks import TEXTBOOKS

CASES = ("sleepstudy", "Milk", "Wong", "Pixel", "Orthodont", "RatPupWeight", "IGF", "BodyWeight", "Boston")
_FORMS = ("centred", "non-centred")
_SEEDS = 3


def standardised(columns):
    spread = columns.std(0)
    return np.where(spread > 0, (columns - columns.mean(0)) / np.where(spread > 0, spread, 1), 1)


def nuts(formula, table):
    """The faster of its two forms, with warm-up and without compilation."""
    design, runs = build_design(formula, table), []
    arrays = {"x": standardised(design.fixed), "y": standardised(design.response)}
    for i, term in enumerate(design.random):
        arrays |= {f"index{i}": term.index, f"columns{i}": standardised(term.columns)}
    with tempfile.TemporaryDirectory() as folder:
        given, out = Path(folder, "design.npz"), Path(folder, "draws.npz")
        np.savez(given, **arrays)
        for form in _FORMS if design.random else _FORMS[:1]:
            timed(sys.executable, Path(__file__).parent / "peers" / "student_mixed.py", given, form, out)
            with np.load(out) as found:
                runs.append(Run(smallest_ess(found["draws"]), float(found["seconds"]), note=form))
    return max(runs, key=lambda each: each.rate)


def ours(formula, table):
    """The median of a few seeds, after one fit that compiles. No fit can reuse another's screen."""
    runs = []
    for seed in range(_SEEDS + 1):
        remembering.forget()
        started = time.perf_counter()
        posterior = rabc.fit(formula, table, seed=seed, progress=False)
        ess = posterior.summary()["ess"].min()
        runs.append(Run(ess, time.perf_counter() - started, posterior.diagnostics["screenings"]))
    return sorted(runs[1:], key=lambda each: each.rate)[_SEEDS // 2]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=TEXTBOOKS, default=CASES, metavar="NAME")
    parser.add_argument("--data", type=Path, default=Path("build/studies/textbooks"), help="R's tables")
    args = parser.parse_args()
    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    print("| data | rows | screenings | seconds | ESS a second | NUTS's | ratio |\n" + "|---" * 7 + "|")
    ratios = []
    for name in args.cases:
        formula, table = TEXTBOOKS[name].formula, TEXTBOOKS[name].table(args.data)
        own, peer = ours(formula, table), nuts(formula, table)
        ratios.append(own.rate / peer.rate)
        rates = f"{own.rate:,.0f} | {peer.rate:,.0f} | {ratios[-1]:.1f}"
        print(f"| {name} | {len(table):,} | {own.iterations:,} | {own.seconds:.2f} | {rates} |", flush=True)
    print(f"\nThe ratios have a geometric mean of {np.exp(np.log(ratios).mean()):.1f}.")


if __name__ == "__main__":
    main()
