import json
import os
import subprocess
import sys
import uuid
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

from robabc_jax.core import linalg
from robabc_jax.fitting.progress import progress_bar
from robabc_jax.jit import executables, program_cache, program_keys
from robabc_jax.jit.compiling import jitted
from robabc_jax.jit.hardware import default_device, on_the_host, plan_for
from tests.support import ERGO

AT_ONCE = SimpleNamespace(submit=lambda task: COMPILERS().submit(task).result())
COMPILERS = executables._compilers
ROOT = Path(__file__).parents[2]
FIT = f"""
import json, sys, jax, robabc_jax as rabc

settings, events = dict(jax.config.values), []
jax.monitoring.register_event_duration_secs_listener(lambda *_, **given: events.append(given.get("fun_name")))
fits = [rabc.fit({ERGO!r}, rabc.dataset("ergoStool")[int(low):], ess=200) for low in sys.argv[1:]]
draws = [each.draws["Intercept"].tolist() for each in fits]
assert settings == dict(jax.config.values)
print(json.dumps([draws, sorted(set(events) - {{None}})]))
"""
SMALL = """
import numpy
from robabc_jax.jit import compiling
from robabc_jax.jit import hardware
from robabc_jax.core import linalg

with hardware.on_the_host():
    print(compiling.jitted(linalg.inverse_root)(4 * numpy.eye(2))[0, 0])
"""


def run(script, *arguments, **settings):
    settings = {name: value for name, value in os.environ.items() if "CACHE" not in name} | settings
    command = [sys.executable, "-c", script, *arguments]
    done = subprocess.run(command, cwd=ROOT, env=settings, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("ROBABC_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def obtained(function=linalg.column_sums, expected=6):
    """Calls a small program as a new process would. Returns whether the cache had it."""
    found, load = [], executables._load
    executables.forget()
    with pytest.MonkeyPatch.context() as patch, on_the_host():
        patch.setattr(executables, "_load", lambda *given: found.append(load(*given)) or found[-1])
        patch.setattr(executables, "_compilers", lambda: AT_ONCE)
        # A fresh name among the options keeps the program out of JAX's own caches.
        options = {"xla_disable_hlo_passes": uuid.uuid4().hex}
        compile_once = jax.stages.Lowered.compile
        patch.setattr(jax.stages.Lowered, "compile", lambda lowered, _: compile_once(lowered, options))
        assert jitted(function)(np.full((2, 1), 3.0)).ravel()[0] == expected
    return any(found)


@pytest.mark.parametrize("plan", ["", "cuda"], ids=["own", "cuda"])
@pytest.mark.slow_cases("cuda")
def test_a_new_process_with_other_data_traces_nothing_and_draws_the_same(tmp_path, plan):
    first, traced = run(FIT, "0", XDG_CACHE_HOME=str(tmp_path), ROBABC_PLAN=plan)
    again, traced_again = run(FIT, "0", "9", XDG_CACHE_HOME=str(tmp_path), ROBABC_PLAN=plan)
    assert "find_root" in traced and "mapped" in traced
    assert not [name for name in traced_again if "bind" not in name]
    assert again[0] == first[0] != again[1]
    modes = [path.stat().st_mode & 0o077 for path in (tmp_path / "robabc", *tmp_path.glob("*/*"))]
    # An accelerator's plan also keeps what its sampler needs of the memory.
    assert modes == [0] * (7 if (plan or plan_for(default_device())) == "cpu" else 8)


@pytest.mark.slow
def test_a_program_from_jaxs_own_cache_is_not_stored_without_its_code(tmp_path):
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    assert run(SMALL, **settings) == run(SMALL, **settings) == 0.5  # The second must find LAPACK by itself.
    (entry,) = (tmp_path / "robabc").iterdir()
    entry.unlink()
    assert run(SMALL, **settings) == run(SMALL, **settings) == 0.5


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda own: own[:100], lambda own: own[:-9] + b"x" + own[-8:]]
)
def test_a_damaged_program_is_rebuilt_quietly(folder, damage, recwarn):
    assert not obtained() and obtained()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert not obtained() and obtained() and not recwarn.list


def test_a_process_that_dies_while_it_writes_leaves_no_entry_and_its_file_goes_later(folder):
    dying = "import os; os.fsync = lambda _: os._exit(9)" + SMALL
    settings = {name: value for name, value in os.environ.items() if "JAX_COMPILATION" not in name}
    assert subprocess.run([sys.executable, "-c", dying], cwd=ROOT, env=settings, timeout=600).returncode == 9
    (left,) = folder.iterdir()
    assert left.suffix == ".tmp"
    assert not obtained() and left.exists()  # It could be another process's, at work.
    os.utime(left, (0, 0))
    assert not obtained(linalg.inverse_root, pytest.approx(3**-0.5)) and not left.exists()


def test_an_entry_that_is_whole_but_will_not_load_is_rebuilt(folder):
    obtained()
    program_cache.write_entry(folder, next(folder.iterdir()).stem, b"no program")
    assert not obtained() and obtained()


def test_what_others_could_have_written_is_not_run(folder):
    obtained()
    next(folder.iterdir()).chmod(0o666)
    assert not obtained() and obtained()
    folder.chmod(0o777)
    assert not obtained()


@pytest.mark.parametrize("part", ["_processor", "_installation"])
def test_another_processor_or_version_has_its_own_programs(folder, monkeypatch, part):
    obtained()
    monkeypatch.setattr(program_keys, part, lambda: ("another",))
    assert not obtained() and len(list(folder.iterdir())) == 2


def test_a_users_function_is_known_by_what_it_computes_and_not_by_its_name(folder):
    def times(factor):
        return lambda values: factor * values

    assert not obtained(times(2), 6) and obtained(times(2), 6) and not obtained(times(3), 9)


def test_a_program_with_a_callback_is_not_stored(folder):
    obtained(lambda values: jax.pure_callback(np.negative, jax.typeof(values), values), -3)
    assert not folder.exists()


def test_the_cache_can_be_switched_off_and_need_not_be_writable(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("ROBABC_CACHE", "off")
    assert not obtained() and not obtained() and not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    monkeypatch.setenv("ROBABC_CACHE", str(tmp_path / "file" / "programs"))
    assert not obtained() and not obtained()


def test_the_least_used_programs_go_when_the_cache_is_full(folder, monkeypatch):
    monkeypatch.setattr(program_cache, "MOST_BYTES", 2500)
    for age, key in enumerate("ab"):
        program_cache.write_entry(folder, key, os.urandom(1000))
        os.utime(folder / f"{key}.program", (age, age))
    assert program_cache.read_entry(folder, "a")
    program_cache.write_entry(folder, "c", os.urandom(1000))
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c"]


def test_the_progress_bar_says_when_it_is_compiling(folder, capsys):
    with progress_bar(True, "estimating"):
        obtained()
    stages = [line.split()[0] for line in capsys.readouterr().err.split("\r") if line.strip()]
    assert stages[0] == stages[-1] == "estimating" and "compiling" in stages
