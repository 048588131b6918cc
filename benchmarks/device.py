"""Effective draws a second on whatever devices JAX finds, for one fit and for a batch."""

import argparse
import time

import jax

import robabc_jax as rabc
from benchmarks.batch import RIGHT_SIDE, synthetic_responses
from robabc_jax.core.threads import cores
from robabc_jax.fitting.runtime import find_devices

ERGO = "effort ~ Type + (1 | Subject)"


def single(formula, name, method, ess):
    model = rabc.from_formula(formula, rabc.dataset(name))

    def run(device):
        posterior = rabc.sample(model, method=method, ess=ess, device=device, progress=False)
        return posterior.summary()["ess"].min()

    return f"{name}, {method}", run


def many(count):
    data = synthetic_responses(count)

    def run(device):
        result = rabc.batch(RIGHT_SIDE, data, responses="g*", device=device, draws=False, progress=False)
        return result.summary().groupby("fit")["ess"].min().sum()

    return f"batch of {count} on the 24 × 6 design", run


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two small cases, to check that it runs")
    parser.add_argument("--device", help="cpu, gpu or tpu (default: the best that JAX finds)")
    args = parser.parse_args()
    try:
        devices = find_devices(args.device)
    except rabc.InputError as error:
        parser.error(str(error))
    if args.quick:
        cases = [single(ERGO, "ergoStool", "exact", 1000), many(4)]
    else:
        cases = [
            single(ERGO, "ergoStool", "exact", 100_000),
            single(f"y {RIGHT_SIDE}", "synthetic_24x6", "exact", 50_000),
            single(ERGO, "ergoStool", "adjusted", 4000),
            single(ERGO, "ergoStool", "classical", 4000),
            many(256),
        ]
    print(f"{len(devices)} × {devices[0].device_kind}, {cores()} CPU cores, JAX {jax.__version__}\n")
    print("| case | first call | warm call | smallest ESS | ESS a second, warm |\n|---|---|---|---|---|")
    for name, run in cases:
        seconds = []
        for _ in range(2):
            started = time.perf_counter()
            ess = run(args.device)
            seconds.append(time.perf_counter() - started)
        print(f"| {name} | {seconds[0]:.2f} s | {seconds[1]:.2f} s | {ess:,.0f} | {ess / seconds[1]:,.0f} |")


if __name__ == "__main__":
    main()
