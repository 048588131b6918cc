"""Censored, ordinal, zero-inflated, gamma and beta responses: whole commands, and beside NumPyro's NUTS.

The data are real. R supplies them.
"""

import argparse
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import robabc_jax as rabc
from benchmarks.default import standardised
from benchmarks.peers import smallest_ess, timed
from robabc_jax.formula.designs import build_design
from robabc_jax.jit import remembering
from studies.real_responses import CASES, files

CHOSEN = ("lung", "wine", "housing", "Owls", "Boston", "airquality", "sleepstudy", "Prestige", "cbpp")
_LONG = 10_000


def nuts_rate(case, path):
    """Of the faster of its two forms, with warm-up and without compilation."""
    design, rates = build_design(case.formula, path, **case.options), []
    arrays = {"x": standardised(design.fixed)[:, bool(design.levels) :], "y": design.response}
    arrays |= {"offset": design.offset, "trials": design.trials, "sides": design.censoring}
    arrays |= {"zero": design.zero and standardised(design.zero.columns)}
    arrays["group"] = design.random[0].index if design.random else None
    with tempfile.TemporaryDirectory() as folder:
        given, out = Path(folder, "design.npz"), Path(folder, "draws.npz")
        np.savez(given, **{name: each for name, each in arrays.items() if each is not None})
        for form in ("centred", "non-centred")[: 1 + len(design.random)]:
            timed(
                sys.executable,
                Path(__file__).parent / "peers" / "responses.py",
                given,
                case.family,
                form,
                out,
            )
            with np.load(out) as found:
                rates.append(smallest_ess(found["draws"]) / float(found["seconds"]))
    return max(rates)


def rates(case, path):
    """Of a whole warm fit at default settings, and of the sampler alone in a long run."""
    for seed in range(2):
        remembering.forget()
        started = time.perf_counter()
        posterior = rabc.fit(case.formula, path, seed=seed, progress=False, **case.options)
        whole = posterior.summary()["ess"].min() / (time.perf_counter() - started)
    long = rabc.sample(posterior.model, ess=_LONG, progress=False)
    return posterior.method, whole, long.summary()["ess"].min() / long.seconds["sampling"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CHOSEN, metavar="NAME")
    parser.add_argument("--data", type=Path, default=Path("build/studies/responses"), help="R's tables")
    args = parser.parse_args()
    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    print(
        "| data | method | command, seconds | NUTS's ESS a second | whole fit over NUTS | sampler over NUTS |"
    )
    print("|---" * 6 + "|")
    for name in args.cases:
        case, path = CASES[name], files(name, args.data)[0]
        flags = [f"--{option}={value}" for option, value in case.options.items()]
        seconds = timed(sys.executable, "-m", "robabc_jax", "fit", path, case.formula, "--no-cache", *flags)[
            0
        ]
        peer, (method, whole, alone) = nuts_rate(case, path), rates(case, path)
        ratios = f"{whole / peer:.2f} | {alone / peer:.2f}"
        print(f"| {name} | {method} | {seconds:.0f} | {peer:,.0f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
