"""Real processes: several CPU devices in one, and two that meet on loopback."""

import json
import os
import socket
import subprocess
import sys

import jax
import pytest

import robabc_jax as rabc
from robabc_jax.cli.host_options import local_devices
from robabc_jax.fitting import runtime
from robabc_jax.results.batch import Batch
from tests.batch_inputs import ESS, LINE, ROOT, assert_same_draws, lines

THREE_DEVICES = f"""
import sys, jax, robabc_jax as rabc
from robabc_jax.jit import workers

spans, jitted = set(), workers.jitted
def spy(*program):
    def call(*arguments):
        for leaf in jax.tree.leaves(arguments[-1]):
            spans.add(len({{str(shard.index) for shard in leaf.addressable_shards}}))
        return jitted(*program)(*arguments)
    return call if program[0] is workers._sharded else jitted(*program)
workers.jitted = spy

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


@pytest.mark.slow
def test_three_devices_give_the_draws_of_one(data, tmp_path):
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", THREE_DEVICES, data, str(tmp_path)]
    subprocess.run(command, cwd=ROOT, env=settings, check=True, timeout=300)
    assert_is_the_batch_of_one_device(tmp_path / "out", data)
    assert_same_draws(rabc.load(tmp_path / "fit.nc"), rabc.fit(LINE, data, ess=ESS))


@pytest.mark.slow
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


@pytest.mark.slow
def test_two_hosts_of_a_scheduler_share_the_chains_of_one_fit(data, tmp_path):
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2", "SLURM_LOCALID": "0"}
    job["JAX_COORDINATOR_ADDRESS"] = loopback()
    command = ["fit", data, LINE, "--distributed", "--out", "fit.nc"]
    hosts = ((command, job | {"SLURM_PROCID": number, "PYTHONHASHSEED": number}) for number in "01")
    first, second = together(tmp_path, *hosts)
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


@pytest.mark.parametrize(
    ("environment", "devices"),
    [
        ({"SLURM_STEP_TASKS_PER_NODE": "1(x4)", "SLURM_NODEID": "3"}, []),
        ({"SLURM_STEP_NUM_NODES": "2", "SLURM_NTASKS": "2"}, []),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1", "CUDA_VISIBLE_DEVICES": "0,1"}, []),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2),1", "SLURM_NODEID": "2"}, []),
        ({"SLURM_STEP_TASKS_PER_NODE": "8(x2),1", "SLURM_NODEID": "1"}, None),
        ({"SLURM_STEP_TASKS_PER_NODE": "8", "SLURM_LOCALID": "5", "CUDA_VISIBLE_DEVICES": "5"}, []),
        ({"SLURM_STEP_TASKS_PER_NODE": "2", "SLURM_LOCALID": "1", "CUDA_VISIBLE_DEVICES": "4,5,6,7"}, [1, 3]),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "1", "JAX_LOCAL_DEVICE_IDS": "2"}, None),
        ({}, None),
    ],
)
def test_a_schedulers_processes_share_out_all_the_gpus_of_a_host(environment, devices):
    assert local_devices(environment) == devices


def test_a_lone_process_on_a_host_is_not_held_to_one_gpu():
    job = {"SLURM_JOB_ID": "1", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "1", "SLURM_PROCID": "0"}
    job |= {"SLURM_LOCALID": "0", "JAX_COORDINATOR_ADDRESS": loopback(), "JAX_PLATFORMS": "cpu"}
    script = (
        "import argparse, jax; from robabc_jax.cli.host_options import join_hosts; "
        "join_hosts(argparse.Namespace(distributed=True)); "
        "print(jax.config.values['jax_cuda_visible_devices'])"
    )
    for told, visible in (({}, "0"), ({"SLURM_STEP_TASKS_PER_NODE": "1"}, "all")):
        command, settings = [sys.executable, "-c", script], os.environ | job | told
        assert (
            subprocess.check_output(command, cwd=ROOT, env=settings, text=True, timeout=100).strip()
            == visible
        )
