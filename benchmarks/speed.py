"""Both samplers against the peers and against the cost of their random numbers: python -m benchmarks.speed"""

import argparse
import math
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import jax
import numpy as np

import robabc_jax as rabc
from benchmarks import peers
from benchmarks.peers import Case, Run
from robabc_jax.fitting import running
from robabc_jax.jit.compiling import HOT_LOOP
from robabc_jax.jit.noise import standard_normals
from robabc_jax.jit.threads import cores

ERGO = Case("ergoStool", "effort ~ Type", "Subject")
# For each: the ESS asked of the exact sampler, and the seconds given to robustBLME.
CASES = {
    ERGO: (200_000, 20),
    Case("synthetic_24x6", "y ~ trt * sex", "id"): (50_000, 20),
    Case("synthetic_70x7", "y ~ trt", "id"): (25_000, 20),
}
PRIORS = {"prior_fixed": "Normal(0, 10)", "prior_variance": "HalfCauchy(7)"}
NORMALS = {"ergoStool": 12, "synthetic_24x6": 10, "synthetic_70x7": 8}
REPEATS = 5
BLOCK, ROUNDS = (64, 512), 1000


@partial(jax.jit, static_argnums=0, compiler_options=dict(HOT_LOOP))
def add_normals(generator, key):
    def add(index, total):
        return total + generator(jax.random.fold_in(key, index), BLOCK, np.float32)

    return jax.lax.fori_loop(0, ROUNDS, add, jax.numpy.zeros(BLOCK))


def seconds_a_normal(generator=jax.random.normal):
    """The best time on all cores, with the samplers' size of block and compiler options."""
    keys, times = list(jax.random.split(jax.random.key(0), cores())), []
    with ThreadPoolExecutor(cores()) as pool:
        for _ in range(4 * REPEATS):
            started = time.perf_counter()
            list(pool.map(lambda key: add_normals(generator, key).block_until_ready(), keys))
            times.append(time.perf_counter() - started)
    return min(times) / (math.prod(BLOCK) * ROUNDS * cores())


def ours(model, **options):
    checking, check = [], running.check

    def timed_check(*arguments):
        started = time.perf_counter()
        check(*arguments)
        checking.append(time.perf_counter() - started)

    with mock.patch.object(running, "check", timed_check):
        posterior = rabc.sample(model, **options)
    ess = peers.smallest_ess(np.stack(list(posterior.draws.values()), -1))
    note = f"acceptance {posterior.diagnostics['acceptance']:.3%}, h = {posterior.bandwidth:.2g}"
    note += f"; {sum(checking) / posterior.seconds['sampling']:.0%} of the time checks ESS"
    return Run(ess, posterior.seconds["sampling"], posterior.iterations, note), posterior


def exact(case, ess):
    """The median of a few seeds, after a first fit; and that first fit's seconds of compilation."""
    model = rabc.from_formula(case.formula, case.path, guard=False, **PRIORS)  # The peers have no screen.
    compiling = rabc.sample(model, ess=ess).seconds["compile"]
    runs = [ours(model, ess=ess, seed=seed) for seed in range(1, 1 + REPEATS)]
    return *sorted(runs, key=lambda each: each[0].rate)[REPEATS // 2], compiling


def show(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(row) + " |")
    print(flush=True)


def ratio(measure, value, *, most=None, least=None):
    target = f"≤ {most:,}" if least is None else f"≥ {least:,}"
    if value is None:
        return [measure, "not run", target, ""]
    met = value <= most if least is None else value >= least
    return [measure, f"{value:,.0f}" if value >= 100 else f"{value:.3g}", target, "met" if met else "missed"]


def samplers(case, scale):
    ess, seconds = CASES[case]
    fast, posterior, compiling = exact(case, int(ess * scale))
    normal, own = seconds_a_normal(), seconds_a_normal(standard_normals)
    rows, size = posterior.n_obs, len(posterior.draws)
    paper, tuned = ours(posterior.model, method="mcmc", ess=400, acceptance=0.001 if scale == 1 else 0.02)
    blme = peers.robustblme(case, posterior.model, tuned.bandwidth, seconds * scale)
    runs = {
        "exact": fast,
        "Algorithm 1": paper,
        "robustBLME": blme,
        "pyABC": peers.abc_smc(case, posterior.estimate, tuned.bandwidth, 8 * scale),
        "Student-t NUTS": peers.student_t(case, cores(), int(3000 * scale), "--warm")[0],
    }
    print(
        f"### {case.data}\n\n"
        f"Compilation {compiling:.1f} s. One normal takes {normal * 1e9:.2f} ns on {cores()} cores by "
        f"jax.random.normal, and {own * 1e9:.2f} ns as the samplers draw it.\n"
    )
    show(
        ["sampler", "ESS", "seconds", "ESS/s", "exact's ESS/s against it", "iterations/s", "note"],
        [
            [
                name,
                f"{run.ess:,.0f}",
                f"{run.seconds:.1f}",
                f"{run.rate:,.{0 if run.rate > 100 else 2}f}",
                f"{fast.rate / run.rate:,.0f}",
                f"{run.iterations / run.seconds:,.0f}" if run.iterations else "",
                run.note,
            ]
            if run
            else [name, *[""] * 5, "not installed"]
            for name, run in runs.items()
        ],
    )
    # A short run of robustBLME can stick, which would flatter us. It makes the same Markov chain as our
    # Algorithm 1, so it is credited with our ESS for each iteration where that is higher than its own.
    rival = blme and max(blme.rate, blme.iterations / blme.seconds * paper.ess / paper.iterations)
    iteration = paper.seconds / paper.iterations
    # An iteration draws the sample, the t₅ step (d + 5 normals) and the uniform (2).
    return [
        ratio(f"{case.data}: exact ESS/s ÷ robustBLME's", blme and fast.rate / rival, least=20_000),
        ratio(
            f"{case.data}: effective draw ÷ its n normals",
            1 / fast.rate / (rows * normal),
            most=NORMALS[case.data],
        ),
        ratio(
            f"{case.data}: Algorithm 1 iterations/s ÷ robustBLME's",
            blme and blme.seconds / blme.iterations / iteration,
            least=20,
        ),
        ratio(
            f"{case.data}: iteration ÷ its random numbers", iteration / ((rows + size + 7) * normal), most=2
        ),
        ratio(
            f"{case.data}: ESS/s at the default ESS ÷ a long run's",
            exact(case, None)[0].rate / fast.rate,
            least=0.5,
        ),
        scaling(case, scale),
    ]


def scaling(case, scale):
    """The exact sampler in fresh processes, held to one core and to two in turn."""
    measure = f"{case.data}: exact ESS/s, two cores ÷ one"
    if not hasattr(os, "sched_setaffinity") or cores() < 2:
        return ratio(measure, None, least=1.7)
    rates = []
    for count in (1, 2) * 3:
        script = (
            f"import os; os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:{count}]);"
            f"from benchmarks.speed import *; print(exact({case!r}, {int(CASES[case][0] * scale)})[0].rate)"
        )
        rates.append(float(peers.timed(sys.executable, "-c", script)[1]))
    return ratio(measure, np.median(np.divide(rates[1::2], rates[::2])), least=1.7)


def second_fit():
    data = rabc.dataset(ERGO.data)
    rabc.fit(ERGO.formula, data)
    again = rabc.fit(ERGO.formula, data.assign(effort=data["effort"] ** 0.5), seed=1)
    return [ratio("seconds of compilation in a second fit", again.seconds["compile"], most=0)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="a smoke run on ergoStool; its figures mean little"
    )
    parser.add_argument("--data", nargs="*", choices=[case.data for case in CASES], help="by default all")
    args = parser.parse_args()
    quick = args.quick
    wanted = [ERGO.data] if quick else args.data
    scale = 0.05 if quick else 1
    rows = [row for case in CASES if wanted is None or case.data in wanted for row in samplers(case, scale)]
    show(["measure", "measured", "target", ""], rows + second_fit())


if __name__ == "__main__":
    main()
