"""A JAX that we have not tested, or one that lacks what we lean on, costs speed and never the fit."""

import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import jaxlib
import numpy as np
import pytest

import robabc_jax as rabc
from robabc_jax.core import linalg
from robabc_jax.jit import compiling, executables, internals
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.jit.interpreting import Interpreted
from tests.support import ESTIMATES

# Our package is shown a JAX without these names and flags. JAX's own code keeps them.
WITHOUT = """
import json, sys, types, warnings, jax, jax.extend.core, jax.extend.random, numpyro, chex, optax, numpy as np
import jax.experimental.serialize_executable

for name in ("jax.extend", "jax.extend.core", "jax.extend.random", "jax.experimental.serialize_executable"):
    sys.modules[name] = None
del jax.core.eval_jaxpr, jax.make_user_context
jax.monitoring = types.ModuleType("monitoring")

class Config:
    def __getattr__(self, name, real=jax.config):
        if name in ("jax_threefry_partitionable", "jax_enable_compilation_cache", "jax_debug_infs", "values"):
            raise AttributeError(name)
        return getattr(real, name)

jax.config = Config()
import robabc_jax as rabc
from robabc_jax.jit import compiling
from robabc_jax.jit import rewriting

compiling.BRIEF["xla_an_option_that_is_gone"] = True
posterior = rabc.fit("effort ~ Type + (1 | Subject)", rabc.dataset("ergoStool"), guard=False, ess=400)
batched = np.broadcast_to(np.eye(3), (5, 3, 3))
loop = "while" in jax.jit(compiling.jitted(jax.numpy.linalg.cholesky)).lower(batched).as_text()
summary = posterior.summary()
print(json.dumps([list(summary["estimate"]), list(summary["median"]), loop, rewriting.failed.is_set()]))
"""
# Six batches of factorisations that XLA could start at once, from each of three threads.
UNREWRITTEN = """
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np
from robabc_jax.jit import compiling
from robabc_jax.jit import hardware
from robabc_jax.jit import rewriting

del rewriting._rewrite

@compiling.jitted
def crowded(a):
    def step(total, _):
        return total + sum(jax.numpy.linalg.cholesky(a * (total + i)).mean() for i in range(6)) / 1e3, None
    return jax.lax.scan(step, 1.0, length=20)[0]

def run(_):
    with hardware.on_the_host():
        return float(crowded(np.tile(np.eye(48, dtype=np.float32), (64, 1, 1))))

with ThreadPoolExecutor(3) as threads:
    print(len(set(threads.map(run, range(9)))), rewriting.failed.is_set())
"""
FORKING = """
import multiprocessing, robabc_jax as rabc

def centre(shift):
    return rabc.estimate(rabc.location_scale([shift - 1.0, shift, shift + 1.0])).values["mu"]

def in_a_fork():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return round(pool.apply(centre, (5,)), 6)
        except RuntimeError as error:
            return error

print(in_a_fork(), centre(0), in_a_fork(), sep="\\n")
"""


def run(script, **settings):
    command = [sys.executable, "-W", "ignore", "-c", script]
    done = subprocess.run(
        command, cwd=Path(__file__).parents[2], env=os.environ | settings, capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout.decode()


@pytest.mark.cpu_only
def test_a_fit_needs_none_of_jaxs_internals(tmp_path):
    estimates, medians, loop, failed = json.loads(run(WITHOUT, ROBABC_CACHE=str(tmp_path)))
    np.testing.assert_allclose(estimates, list(ESTIMATES["ergoStool"]["robust"].values()), rtol=1e-4)
    # The coefficients' sds are about 0.6, so a median of 400 draws has an error of 0.04.
    np.testing.assert_allclose(medians[:4], estimates[:4], atol=0.16)
    assert loop and not failed


def test_programs_that_cannot_be_rewritten_do_not_deadlock():
    assert run(UNREWRITTEN, PJRT_NPROC="2", NPROC="2").split() == ["1", "True"]


@pytest.mark.skipif(not hasattr(os, "fork"), reason="there is no fork")
def test_a_fork_may_fit_only_if_its_parent_has_not():
    before, _, after = run(FORKING).splitlines()
    assert before == "5.0" and '"spawn"' in after


@pytest.mark.parametrize(
    ("module", "version", "switch", "safe"),
    [
        (jax, "0.12.2", "", False),
        (jax, "0.12.3", "", True),
        (jaxlib, "1.0.0.dev20270101", "", True),
        (jax, "0.13.0", "0", False),
        (jax, "0.10.2", "1", True),
    ],
)
def test_safe_mode_stores_nothing_and_interprets_nothing(
    module, version, switch, safe, tmp_path, monkeypatch
):
    for each in (jax, jaxlib):
        monkeypatch.setattr(each, "__version__", version if each is module else "0.10.0")
    monkeypatch.setenv("ROBABC_SAFE_MODE", switch)
    monkeypatch.setenv("ROBABC_CACHE", str(tmp_path))
    executables.forget()
    program, values = compiling.jitted(linalg.column_sums, compiling.INTERPRETED), np.ones((3, 1))
    with on_the_host():
        assert program(values).ravel()[0] == 3
        assert isinstance(program._executable((values,)).compiled.result(), Interpreted) != safe
    executables._compilers().submit(int).result()
    assert bool(list(tmp_path.iterdir())) != safe


def test_the_switch_takes_no_other_value(monkeypatch):
    monkeypatch.setenv(internals.SAFE_VARIABLE, "maybe")
    with pytest.raises(rabc.InputError, match="ROBABC_SAFE_MODE must be 1 or 0"):
        rabc.estimate(rabc.location_scale(np.arange(9.0)))
