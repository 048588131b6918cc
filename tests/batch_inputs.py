"""Small batches, and real processes to run them in."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import robabc_jax as rabc

ROOT = Path(__file__).parents[1]
ESS = 400
# Independent roots take at least four calls to reach this, so such a run can be interrupted.
LONG = 25_000
LINE = "y ~ x"
# The command line, but with a checkpoint after every step, and a signal to itself at one rename of a file.
_STOPPING = """
import os, signal, sys
from robabc_jax.storage import checkpoint
from robabc_jax.cli.main import main

name, moment, where, count, *arguments = sys.argv[1:]
checkpoint.SECONDS_BETWEEN_WRITES, checkpoint._WRITING_SHARE = 0, float("inf")
signal.signal(signal.SIGINT, signal.default_int_handler)
rename, seen = os.replace, []

def replace(source, target):
    matches = where in str(target)
    seen.extend([target] * matches)
    due = matches and len(seen) == int(count)
    if due and moment == "before":
        os.kill(os.getpid(), getattr(signal, name))
    rename(source, target)
    if due and moment == "after":
        os.kill(os.getpid(), getattr(signal, name))

os.replace = replace
sys.exit(main(arguments))
"""


def samples(count):
    """Location-scale models of synthetic samples, by label."""
    generator = np.random.default_rng(0)
    return {f"s{number}": rabc.location_scale(generator.normal(number, 1, 20)) for number in range(count)}


def lines(labels="abcdef"):
    """Synthetic straight lines, one for each ``group``, of sizes that pad alike."""
    generator = np.random.default_rng(0)
    group = np.repeat(list(labels), [17 + number % 15 for number in range(len(labels))])
    x = generator.normal(size=len(group)).round(3)
    return pd.DataFrame({"group": group, "x": x, "y": (1 + 2 * x + generator.normal(size=len(x))).round(3)})


def assert_same_draws(first, second):
    assert list(first.draws) == list(second.draws)
    for name, draws in first.draws.items():
        np.testing.assert_array_equal(draws, second.draws[name])


def stopped(signal, moment, where, count, arguments):
    """Run ``robabc`` until the ``count``-th time that it renames a file to a path that holds ``where``."""
    command = [sys.executable, "-c", _STOPPING, signal, moment, where, str(count), *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=600, check=False)
