"""``cross_validate`` on five models of real data, as a whole process: with an empty cache, and again."""

import argparse
import os
import sys
import tempfile

from benchmarks.peers import timed

CASES = {
    "RatPupWeight": [
        f"weight ~ {right} + (1 | Litter)"
        for right in ("1", "sex", "sex + Lsize", "sex + Lsize + Treatment", "sex * Treatment + Lsize")
    ],
    "sleepstudy": [
        "Reaction ~ 1 + (1 | Subject)",
        "Reaction ~ Days + (1 | Subject)",
        "Reaction ~ Days + (Days | Subject)",
        "log(Reaction) ~ Days + (Days | Subject)",
        "Reaction ~ bs(Days, 4) + (Days | Subject)",
    ],
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", choices=CASES, help="run one case in this process")
    if name := parser.parse_args().case:
        import robabc_jax as rabc

        print(
            rabc.cross_validate({each: rabc.from_formula(each, rabc.dataset(name)) for each in CASES[name]})
        )
        return
    print("| data | first run, seconds | second run |\n|---|---|---|")
    for name in CASES:
        with tempfile.TemporaryDirectory() as cache:
            command, settings = (
                ("-m", "benchmarks.checking", "--case", name),
                os.environ | {"ROBABC_CACHE": cache},
            )
            first, second = (timed(sys.executable, *command, env=settings)[0] for _ in range(2))
        print(f"| {name} | {first:.0f} | {second:.0f} |", flush=True)


if __name__ == "__main__":
    main()
