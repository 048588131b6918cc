"""Ctrl-C and SIGTERM, sent to real processes that are stuck at each stage."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest

import robabc_jax as rabc
from robabc_jax.cli.main import main
from robabc_jax.storage.archive import unpack
from tests.batch_inputs import LINE, LONG, ROOT, assert_same_draws, lines, stopped

PROMISED_SECONDS = 5
# The command, stuck at the Nth call of one function. It is stuck in C, where no Python handler runs: waiting
# for a mutex that it holds, with the GIL (PyDLL) or without it (CDLL). It says so on standard output.
STUCK = """
import ctypes, pkgutil, signal, sys
from robabc_jax.cli import main

where, count, library = sys.argv[1:4]
del sys.argv[1:4]
signal.signal(signal.SIGINT, signal.default_int_handler)
run, calls = main._run, []

def patched(*args, **kwargs):
    home, name = where.rsplit(".", 1)
    original = getattr(owner := pkgutil.resolve_name(home), name)

    def stuck(*args, **kwargs):
        calls.append(None)
        if len(calls) == int(count):
            libc, mutex = getattr(ctypes, library)(None), ctypes.create_string_buffer(256)
            libc.pthread_mutex_init(mutex, None)
            libc.pthread_mutex_lock(mutex)
            libc.write(1, b"stuck\\n", 6)
            libc.pthread_mutex_lock(mutex)
        return original(*args, **kwargs)

    setattr(owner, name, stuck)
    return run(*args, **kwargs)

main._run = patched
sys.exit(main.main())
"""
IMPORTING = "robabc_jax.cli.main.caching"
STEPPING = "robabc_jax.samplers.engine.driver.Driver._record"

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="the supervisor needs fork")


@contextmanager
def stuck(folder, where, count, library, command="fit", *more):
    lines().to_csv(folder / "data.csv", index=False)
    arguments = [command, folder / "data.csv", LINE, "--ess", 2 * LONG, "--out", folder / "out", *more]
    with subprocess.Popen(
        [sys.executable, "-c", STUCK, *map(str, (where, count, library, *arguments))],
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as process:
        try:
            assert process.stdout.readline() == "stuck\n", process.stderr.read()
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def assert_stops(process, number, folder):
    # A terminal signals the whole group, and a scheduler the one process.
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)
    error = process.communicate(timeout=PROMISED_SECONDS)[1]
    assert process.returncode == 128 + number
    assert error.endswith("robabc: interrupted; the same command resumes\n") and "Traceback" not in error
    assert not list(folder.rglob("*.tmp"))


@pytest.mark.parametrize(("library", "number"), [("CDLL", signal.SIGTERM), ("PyDLL", signal.SIGINT)])
def test_a_command_stops_before_it_has_imported_jax(tmp_path, library, number):
    with stuck(tmp_path, IMPORTING, 1, library) as process:
        assert_stops(process, number, tmp_path)


@pytest.mark.cpu_only
def test_a_hung_call_stops_with_the_latest_chains_written(tmp_path):
    with stuck(tmp_path, STEPPING, 4, "CDLL") as process:
        assert_stops(process, signal.SIGINT, tmp_path)
    assert unpack(tmp_path / "out.checkpoint", "chains")[""]["progress"]["calls"] == 3


@pytest.mark.cpu_only
def test_a_batch_stops_with_its_chains_written_though_a_worker_hangs(tmp_path):
    with stuck(tmp_path, STEPPING, 2 * 6 + 1, "CDLL", "batch", "--by", "group") as process:
        assert_stops(process, signal.SIGTERM, tmp_path)
    (path,) = (tmp_path / "out" / "running").iterdir()
    assert [chains["progress"]["calls"] for chains in unpack(path, "chains").values()] == [2] * 6


def test_a_write_that_hangs_with_the_gil_leaves_no_half_written_file(tmp_path):
    with stuck(tmp_path, "os.fsync", 1, "PyDLL", "batch", "--by", "group") as process:
        assert list(tmp_path.rglob("*.tmp"))
        assert_stops(process, signal.SIGTERM, tmp_path)


@pytest.mark.parametrize("library", ["CDLL", "PyDLL"] if sys.platform == "linux" else ["CDLL"])
def test_the_work_does_not_outlive_a_command_that_is_killed(tmp_path, library):
    with stuck(tmp_path, IMPORTING, 1, library) as process:
        process.kill()
        # The pipes close only when the child has gone too.
        assert process.communicate(timeout=PROMISED_SECONDS)[0] == ""


@pytest.mark.cpu_only
def test_a_fit_that_is_killed_resumes_to_the_draws_of_one_that_was_not(tmp_path):
    lines().to_csv(tmp_path / "data.csv", index=False)
    command = ["fit", str(tmp_path / "data.csv"), LINE, "--ess", str(2 * LONG), "--out"]
    assert stopped("SIGKILL", "after", "cut.checkpoint", 2, [*command, tmp_path / "cut"]).returncode != 0
    assert not unpack(tmp_path / "cut.checkpoint", "chains")[""]["progress"]["finished"]
    assert [main([*command, str(tmp_path / name)]) for name in ("cut", "whole")] == [0, 0]
    assert_same_draws(rabc.load(tmp_path / "cut"), rabc.load(tmp_path / "whole"))
