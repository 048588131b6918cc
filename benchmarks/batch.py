"""A batch of 1,000 synthetic responses on a 24 × 6 design, against single fits and against sampling alone."""

import argparse
import tempfile
import time
from contextlib import contextmanager
from unittest import mock

import numpy as np

import robabc_jax as rabc
from benchmarks.memory import peak_gigabytes
from robabc_jax.samplers.engine.driver import Driver

RIGHT_SIDE = "~ trt * sex + (1 | id)"
ESS = 1000


def noise(generator, size, spoiled):
    """If ``spoiled``, a tenth of the errors are ten times as large."""
    errors = generator.normal(size=size)
    return errors * np.where(generator.random(size) < 0.1, 10, 1) if spoiled else errors


def synthetic_responses(count, spoiled=False):
    """The bundled design, with responses named ``g0``, ``g1``, ..."""
    design, generator = rabc.dataset("synthetic_24x6"), np.random.default_rng(0)
    data = {name: np.asarray(design[name]) for name in ("trt", "sex", "id")}
    subject = np.unique(data["id"], return_inverse=True)[1]
    for number in range(count):
        data[f"g{number}"] = generator.normal(size=24)[subject] + noise(generator, len(subject), spoiled)
    return data


@contextmanager
def timed(totals):
    """Add the elapsed and the CPU seconds of the block to ``totals``."""
    started = np.array([time.perf_counter(), time.process_time()])
    yield
    totals += np.array([time.perf_counter(), time.process_time()]) - started


def sampling_alone(data, names):
    """The time that one chunk spends in the driver: warm-up, draws and the checks of ESS."""
    totals, run = np.zeros(2), Driver.run

    def timed_run(*args):
        with timed(totals):
            run(*args)

    with mock.patch.object(Driver, "run", timed_run):
        rabc.batch(RIGHT_SIDE, data, responses=names, ess=ESS, progress=False)
    return totals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="48 responses, to check that it runs")
    count, few = (48, 16) if parser.parse_args().quick else (1000, 96)
    data = synthetic_responses(count)
    names = [f"g{number}" for number in range(count)]

    def single(name):
        own = {column: data[column] for column in (name, "trt", "sex", "id")}
        return rabc.fit(f"{name} {RIGHT_SIDE}", own, ess=ESS, progress=False).summary()

    first, whole, loop = np.zeros((3, 2))
    with timed(first):
        rabc.batch(RIGHT_SIDE, data, responses=names[:1], ess=ESS, progress=False)
    with tempfile.TemporaryDirectory() as folder, timed(whole):
        result = rabc.batch(RIGHT_SIDE, data, responses=names, ess=ESS, out=folder, progress=False)
    gigabytes = peak_gigabytes()
    # Sixteen fits are one chunk on any machine, so no other work overlaps them.
    pure = sum(sampling_alone(data, names[low : low + 16]) for low in range(0, few, 16)) * count / few
    single(names[0])
    with timed(loop):
        for name in names[:few]:
            single(name)
    loop *= count / few

    faster, over, summary = loop / whole, whole / pure, result.summary()
    met = (faster[0] >= 5 or over[0] <= 1.5) and gigabytes <= 2
    print(f"| {count:,} responses, ESS {ESS:,} each | elapsed | CPU | target |\n|---|---|---|---|")
    for name, (elapsed, cpu), unit, target in (
        ("the first fit, with compilation", first, "s", ""),
        ("the warm batch, written to a folder", whole, "s", ""),
        (f"a warm loop of single fits, scaled from {few}", loop, "s", ""),
        (f"sampling alone, scaled from {few}", pure, "s", ""),
        ("loop / batch", faster, "×", "at least 5, or"),
        ("batch / sampling alone", over, "×", "at most 1.5"),
    ):
        print(f"| {name} | {elapsed:.2f} {unit} | {cpu:.2f} {unit} | {target} |")
    print(f"| peak memory | {gigabytes:.2f} GB | | at most 2 GB |\n")
    ok = list(result.statuses.values()).count("ok")
    print(f"{ok:,} fits are ok; the smallest ESS is {summary['ess'].min():.0f}.")
    print(f"The target is {'met' if met else 'missed'}.")


if __name__ == "__main__":
    main()
