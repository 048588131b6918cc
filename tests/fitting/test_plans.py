"""An accelerator's plan, followed on the CPU."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import robabc_jax as rabc
from benchmarks.counting import Tally, counting
from robabc_jax.base.trees import stack
from robabc_jax.cli.main import main
from robabc_jax.core import estimation
from robabc_jax.jit import workers
from robabc_jax.jit.compiling import BRIEF, Jitted, options_for
from robabc_jax.jit.hardware import current_plan
from robabc_jax.samplers.engine.driver import Driver
from robabc_jax.samplers.engine.shapes import Workload
from robabc_jax.storage.archive import unpack
from tests.batch_inputs import ESS, LINE, ROOT, lines
from tests.support import ERGO, PAPER_PRIORS, POSTERIORS, assert_matches_reference, assert_same_posterior


@pytest.fixture
def cuda(monkeypatch):
    monkeypatch.setenv("ROBABC_PLAN", "cuda")


def stools():
    return rabc.from_formula(ERGO, rabc.dataset("ergoStool"), guard=False, **PAPER_PRIORS)


def test_the_tally_counts_passes_of_the_whole_batch_and_no_fixed_loop():
    def halvings(x):
        inner = partial(lax.while_loop, lambda x: x > 1, lambda x: x / 2)
        return lax.fori_loop(0, 3, lambda _, x: inner(x), x) + jax.random.normal(jax.random.key(0), (7, 3))

    tally = Tally()
    tally.counted(jax.vmap(halvings))(np.array([2.0, 32.0, 8.0], np.float32))
    # Five passes and the test that ends them, one such test twice more, and a transfer each way.
    assert tally.counts() == {"calls": 1, "host_waits": 6 + 2 + 2, "numbers_a_step": 21}


def test_a_default_fit_is_the_reference_from_few_calls_and_waits(cuda):
    with counting("cuda") as tally:
        posterior = rabc.sample(stools())
    assert_matches_reference(posterior, POSTERIORS["ergoStool"])
    counts = tally.counts()
    assert counts["calls"] == 1 and counts["host_waits"] <= 40
    assert counts["numbers_a_step"] >= 36 * posterior.iterations and not posterior.warnings


def test_a_device_compiles_only_what_is_worth_it(cuda, monkeypatch):
    asked, compiled = set(), Jitted._executable

    def spy(program, arguments):
        if current_plan() == "cuda":
            asked.add(getattr(arguments[0], "__name__", program.__name__))
        return compiled(program, arguments)

    monkeypatch.setattr(Jitted, "_executable", spy)
    rabc.sample(stools())
    assert asked == {"mapped"}
    monkeypatch.setattr(estimation, "_SMALL", 0)
    assert_matches_reference(rabc.sample(stools(), ess=20_000), POSTERIORS["ergoStool"])
    assert asked >= {"find_root", "build_target", "_choose", "_diagnose"}


def test_xla_knows_a_gpus_options_and_safe_mode_keeps_only_that_for_hosts(monkeypatch):
    options = options_for("gpu", BRIEF)
    assert options["xla_gpu_autotune_level"] == 0 and not options.keys() & BRIEF.keys()
    assert jax.jit(jnp.negative).lower(1.0).compile(options)(1.0) == -1
    monkeypatch.setenv("ROBABC_SAFE_MODE", "1")
    assert options_for("gpu", BRIEF) == {"xla_gpu_shard_autotuning": False}


@pytest.mark.slow
def test_algorithm_1_is_the_reference_in_a_tpus_float32(monkeypatch):
    monkeypatch.setenv("ROBABC_PLAN", "tpu")
    posterior = rabc.sample(stools(), method="mcmc", bandwidth=1.0, ess=400)
    assert_matches_reference(posterior, POSTERIORS["ergoStool_h1"])
    with pytest.raises(rabc.InputError, match="no float64"):
        rabc.sample(stools(), precision="float64")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "name", "options"),
    [
        ("incidence / size ~ factor(period) + (1 | herd)", "cbpp", {"family": "binomial"}),
        ("diameter ~ 1 + (1 | plate) + (1 | sample)", "Penicillin", {}),
        ("Yield ~ 1 + (1 | Batch)", "Dyestuff2", {}),
    ],
    ids=["counts", "crossed", "boundary"],
)
def test_other_models_have_the_posterior_of_the_cpus_plan(formula, name, options, monkeypatch):
    model = rabc.from_formula(formula, rabc.dataset(name), **options)
    usual = rabc.sample(model, ess=1000)
    monkeypatch.setenv("ROBABC_PLAN", "cuda")
    assert_same_posterior(rabc.sample(model, ess=1000, seed=1).draws, usual.draws)


@pytest.mark.slow
def test_a_batch_advances_all_its_fits_in_each_call(monkeypatch):
    usual = rabc.batch(LINE, lines(), by="group", ess=ESS)
    monkeypatch.setenv("ROBABC_PLAN", "cuda")
    with counting("cuda") as tally:
        fits = rabc.batch(LINE, lines(), by="group", ess=ESS, seed=1)
    assert tally.counts()["numbers_a_step"] >= sum(fits[label].n_obs * ESS for label in fits) / 2
    for label in usual:
        assert_same_posterior(fits[label].draws, usual[label].draws)


@pytest.mark.slow
def test_a_small_memory_makes_more_calls_and_the_same_draws(cuda, monkeypatch):
    model, widths, width_for = rabc.location_scale(np.arange(20.0) % 7), [], workers.Workers._width_for
    monkeypatch.setattr(
        workers.Workers, "_width_for", lambda *each: widths.append(width_for(*each)) or widths[-1]
    )
    whole, ample = rabc.sample(model, ess=500), widths[0]
    widths.clear()
    monkeypatch.setattr(workers, "memory_of", lambda _: 2**22)
    parts = rabc.sample(model, ess=500)
    assert widths[0] < ample
    np.testing.assert_allclose(parts.summary()["median"], whole.summary()["median"], rtol=1e-4)


def test_the_estimate_of_an_items_memory_covers_xlas_own():
    def work(shared, item):
        return lax.fori_loop(0, 3, lambda _, x: jnp.sort(shared @ x, 0), jnp.outer(item, jnp.ones(500))).sum()

    shared, item = np.ones((80, 80), np.float32), np.ones(80, np.float32)
    compiled = jax.jit(partial(workers.mapped, work, "cuda")).lower(shared, stack([item] * 50)).compile()
    needed = compiled.memory_analysis().temp_size_in_bytes / 50
    assert needed < workers.bytes_an_item(work, "cuda", *map(workers.signature, (shared, item))) < 30 * needed


def test_large_data_and_long_runs_are_cut_for_many_devices():
    assert Workload(490, wide=True).shape(100_000).blocks >= 64
    assert Workload(10**6, wide=True).shape(10_000).chains == 64
    assert Workload(36, wide=True).shape(1000, chains=1024).blocks == 64


def test_a_heavy_model_makes_more_independent_draws_at_once_than_it_has_chains():
    light, heavy = (Workload(20_000, fewest_lanes=lanes).shape(400) for lanes in (1, 8))
    assert (light.width, heavy.width, heavy.lanes) == (1, 32, 8)
    assert Workload(20_000, alone=False, fewest_lanes=8).shape(400).width == 8


def interrupted(model, monkeypatch, **options):
    """The draws that a run's checkpoint holds after its first kept round."""
    record, stored = Driver._record, []

    def stopping(driver, fit, made):
        if fit.kept:
            stored.append(fit.all_draws().copy())
            raise KeyboardInterrupt
        record(driver, fit, made)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Driver, "_record", stopping)
        rabc.sample(model, **options)
    return stored[0]


@pytest.mark.slow
def test_chains_go_on_under_another_plan(tmp_path, monkeypatch):
    model = rabc.location_scale(np.arange(20.0) % 7)
    options = {"method": "mcmc", "bandwidth": 1.0, "ess": 900, "checkpoint": tmp_path / "chains"}
    stored = interrupted(model, monkeypatch, **options)
    monkeypatch.setenv("ROBABC_PLAN", "cuda")
    posterior = rabc.sample(model, **options)
    kept = model.problem.parameters.report(stored[..., :2].astype(float))
    np.testing.assert_allclose(next(iter(posterior.draws.values()))[:, : kept.shape[1]], kept[..., 0])
    assert not posterior.warnings


@pytest.mark.cpu_only
def test_independent_draws_go_on_in_blocks_of_another_width(tmp_path, monkeypatch):
    model, shape = rabc.location_scale(np.arange(20.0) % 7), Workload.shape
    options = {"ess": 9000, "checkpoint": tmp_path / "chains"}
    with monkeypatch.context() as patch:
        patch.setattr(Workload, "shape", lambda *given, **named: replace(shape(*given, **named), width=8))
        stored = interrupted(model, monkeypatch, **options)
    posterior = rabc.sample(model, **options)
    after = unpack(options["checkpoint"], "chains")[""]["progress"]["draws"][0]
    assert after.shape[1] > stored.shape[1]
    np.testing.assert_array_equal(after[:, : stored.shape[1]], stored)
    assert not posterior.warnings
    assert_same_posterior(posterior.draws, rabc.sample(model, ess=9000, seed=1).draws)


def test_an_unknown_plan_is_refused(monkeypatch):
    monkeypatch.setenv("ROBABC_PLAN", "gpu")
    with pytest.raises(rabc.InputError, match="ROBABC_PLAN must be one of cpu, cuda, tpu"):
        rabc.estimate(stools())


@pytest.mark.slow
@pytest.mark.parametrize("plan", ["cpu", "cuda"])
def test_one_fit_uses_twenty_devices_and_has_the_draws_of_one(plan, tmp_path, monkeypatch):
    script = f"""
import numpy as np, robabc_jax as rabc
from robabc_jax.jit.workers import Workers
busy, spread = [], Workers._spread
Workers._spread = lambda *each: busy.append(np.count_nonzero(getattr(each[1], "steps", 0))) or spread(*each)
rabc.sample(rabc.location_scale(np.arange(20.0) % 7), ess=20_000).save({str(tmp_path / "fit.nc")!r})
assert max(busy) >= 20, busy
"""
    monkeypatch.setenv("ROBABC_PLAN", plan)
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "20", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=settings, check=True, timeout=300)
    many, one = (
        rabc.load(tmp_path / "fit.nc"),
        rabc.sample(rabc.location_scale(np.arange(20.0) % 7), ess=20_000),
    )
    for name, draws in one.draws.items():
        # Another number of blocks in a call may round differently, which can move a copy to the next draw.
        assert np.isclose(many.draws[name], draws, rtol=1e-4).mean() > (0.99 if plan == "cuda" else 0.999999)


def test_the_doctor_reports_a_wrong_posterior_and_an_error(monkeypatch, capsys):
    from robabc_jax.cli import doctor_cases

    checks = {name: doctor_cases.CHECKS[name] for name in ("the robust estimate", "the exact sampler")}
    monkeypatch.setattr(doctor_cases, "CHECKS", checks)
    monkeypatch.setattr(doctor_cases, "TIMINGS", dict([next(iter(doctor_cases.TIMINGS.items()))]))
    assert main(["doctor", "--json"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["versions"]["jax"] == jax.__version__ and report["device"] == jax.default_backend()
    assert report["timings"]["a default fit of ergoStool"]["cpu"]["ess"] >= 4000

    monkeypatch.setattr(doctor_cases, "_EXACT", 1.05 * np.array(doctor_cases._EXACT))
    checks["broken"] = lambda device: 1 / 0
    assert main(["doctor"]) == 1
    text = capsys.readouterr().out
    assert "| the robust estimate | ok |" in text and "| the exact sampler | FAILED |" in text
    assert "| broken | FAILED | ZeroDivisionError" in text
