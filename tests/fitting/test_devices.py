"""Real processes: several CPU devices in one, and two that meet on loopback."""

import json
import os
import socket
import subprocess
import sys

import jax
import pytest

import robabc_jax as rabc
from robabc_jax.fitting import runtime
from robabc_jax.results.batch import Batch
from tests.batch_inputs import ESS, LINE, ROOT, assert_same_draws, lines

THREE_DEVICES = f"""
import sys, jax, robabc_jax as rabc
from robabc_jax.samplers import workers

spans, sharded = set(), workers.jitted(workers._sharded, workers.HOT_LOOP, (0, 1))
def spy(function, mesh, shared, items):
    for leaf in jax.tree.leaves(items):
        spans.add(len({{str(shard.index) for shard in leaf.addressable_shards}}))
    return sharded(function, mesh, shared, items)
workers.jitted = lambda program, **options: spy

data, folder = sys.argv[1:]
rabc.batch({LINE!r}, data, by="group", ess={ESS}, out=folder + "/out")
rabc.fit({LINE!r}, data, ess={ESS}).save(folder + "/fit.nc")
assert spans == {{3}}, spans
"""


@pytest.fixture
def data(tmp_path):
    lines().to_csv(tmp_path / "data.csv", index=False)
    return str(tmp_path / "data.csv")


def assert_is_the_batch_of_one_device(folder, data):
    alone, stored = rabc.batch(LINE, data, by="group", ess=ESS), Batch.load(folder)
    assert list(stored) == list(alone)
    for label in alone:
        assert_same_draws(stored[label], alone[label])


def loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def together(tmp_path, *hosts):
    """Run ``robabc`` for each (arguments, environment), each in a folder of its own."""
    processes = []
    try:
        for number, (arguments, settings) in enumerate(hosts):
            (folder := tmp_path / f"host{number}").mkdir()
            processes.append(
                subprocess.Popen(
                    [sys.executable, "-m", "robabc_jax", *arguments, "--ess", str(ESS), "--json"],
                    cwd=folder,
                    env=os.environ | {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"} | settings,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.PIPE,
                    text=True,
                )
            )
        return [(*process.communicate(timeout=300), process.returncode) for process in processes]
    finally:
        for process in processes:
            process.kill()


def flagged(*commands):
    meeting = ["--coordinator", loopback(), "--hosts", str(len(commands))]
    return [([*command, *meeting, "--host-id", str(number)], {}) for number, command in enumerate(commands)]


def test_three_devices_give_the_draws_of_one(data, tmp_path):
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", THREE_DEVICES, data, str(tmp_path)]
    subprocess.run(command, cwd=ROOT, env=settings, check=True, timeout=300)
    assert_is_the_batch_of_one_device(tmp_path / "out", data)
    assert_same_draws(rabc.load(tmp_path / "fit.nc"), rabc.fit(LINE, data, ess=ESS))


def test_two_hosts_resume_a_batch_that_only_the_first_can_see(data, tmp_path):
    rabc.batch(LINE, data, by="group", ess=ESS, out=tmp_path / "out", memory=1e-6)
    for path in sorted((tmp_path / "out" / "fits").iterdir())[1:]:
        path.unlink()
    command = ["batch", data, LINE, "--by", "group", "--memory", "1e-6", "--out"]
    first, second = together(tmp_path, *flagged([*command, "../out"], [*command, "out"]))
    assert (first[2], second[2]) == (0, 0), first[1] + second[1]
    assert json.loads(first[0])["ok"] == 6 and second[0] == ""
    assert not list((tmp_path / "host1").iterdir())
    assert_is_the_batch_of_one_device(tmp_path / "out", data)


def test_two_hosts_of_a_scheduler_share_the_chains_of_one_fit(data, tmp_path):
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    job["JAX_COORDINATOR_ADDRESS"] = loopback()
    command = ["fit", data, LINE, "--distributed", "--out", "fit.nc"]
    first, second = together(tmp_path, *((command, job | {"SLURM_PROCID": number}) for number in "01"))
    assert (first[2], second[2]) == (0, 0), first[1] + second[1]
    assert json.loads(first[0])["method"] == "exact" and second[0] == ""
    assert_same_draws(rabc.load(tmp_path / "host0" / "fit.nc"), rabc.fit(LINE, data, ess=ESS))


def test_hosts_with_different_settings_both_refuse(data, tmp_path):
    for _, error, status in together(
        tmp_path, *flagged(["fit", data, LINE], ["fit", data, LINE, "--seed", "1"])
    ):
        assert status == 2 and "seed (0 on host 0, 1 on host 1)" in error


@pytest.mark.parametrize(("device", "extra"), [("gpu", "cuda"), ("tpu", "tpu")])
def test_a_missing_accelerator_names_the_extra_to_install(device, extra):
    if jax.default_backend() == device:
        pytest.skip(f"this machine has a {device}")
    with pytest.raises(rabc.InputError, match=rf"no {device} here.*robabc-jax\[{extra}\]"):
        rabc.batch(LINE, lines(), by="group", device=device)


def test_a_tpu_computes_in_float32_and_refuses_float64():
    assert runtime.check_precision(None, "tpu") == "float32"
    with pytest.raises(rabc.InputError, match="no float64"):
        runtime.check_precision("float64", "tpu")
