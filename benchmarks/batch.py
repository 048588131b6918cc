"""Warm batches of 1,000 synthetic responses on a 24 × 6 design, against single fits."""

import argparse
import tempfile
import threading
import time
import timeit
import warnings
from contextlib import contextmanager
from functools import partial
from unittest import mock

import numpy as np

import robabc_jax as rabc
from robabc_jax.batches.chunk import Fitter
from robabc_jax.jit.executables import Executable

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
def python_seconds():
    """Yields a list whose sum is the CPU time of this thread and the chunks', outside compiled programs."""
    parts, counted = [], threading.local()

    def timed(function, sign):
        def call(*arguments):
            before, started = getattr(counted, "now", False), time.thread_time()
            counted.now = before or sign > 0
            try:
                return function(*arguments)
            finally:
                parts.append(sign * counted.now * (time.thread_time() - started))
                counted.now = before

        return call

    started = time.thread_time()
    with (
        mock.patch.object(Fitter, "__call__", timed(Fitter.__call__, 1)),
        mock.patch.object(Executable, "__call__", timed(Executable.__call__, -1)),
    ):
        yield parts
    parts.append(time.thread_time() - started)


def measure(count, few, spoiled):
    data = synthetic_responses(count, spoiled)
    names = [f"g{number}" for number in range(count)]

    def singly(name):
        own = {column: data[column] for column in (name, "trt", "sex", "id")}
        rabc.fit(f"{name} {RIGHT_SIDE}", own, ess=ESS, progress=False).summary()

    rabc.batch(RIGHT_SIDE, data, responses=names[:few], ess=ESS, progress=False)
    with tempfile.TemporaryDirectory() as folder, python_seconds() as outside:
        started, cpu = time.perf_counter(), time.process_time()
        result = rabc.batch(RIGHT_SIDE, data, responses=names, ess=ESS, out=folder, progress=False)
        seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
    single = np.median([timeit.timeit(partial(singly, name), number=1) for name in names[:few]])
    ok = list(result.statuses.values()).count("ok")
    return f"{seconds:.0f} | {sum(outside) / cpu:.0%} | {single * count:.0f} | {ok:,}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="48 responses, to check that it runs")
    count, few = (48, 8) if parser.parse_args().quick else (1000, 32)
    warnings.simplefilter("ignore", rabc.RobustABCWarning)
    print("| responses | seconds | CPU time outside compiled programs | seconds as single fits | ok |")
    print("|---" * 5 + "|")
    for spoiled, name in enumerate(("clean", "contaminated")):
        print(f"| {count:,} {name} | {measure(count, few, spoiled)} |", flush=True)


if __name__ == "__main__":
    main()
