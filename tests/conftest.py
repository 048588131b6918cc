"""Settings for the whole suite. They go through the environment so that subprocesses share them."""

import gc
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# The suite's time is compilation. Lighter optimisation halves it, and a cache shares what is left
# between workers, notebooks and commands.
_FLAGS = "--xla_backend_optimization_level=1"
if version("jaxlib").startswith("0.10."):  # Later versions abort on this flag.
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
_OWN_CACHE = None if "JAX_COMPILATION_CACHE_DIR" in os.environ else tempfile.mkdtemp(prefix="robabc-tests-")

if _OWN_CACHE:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _OWN_CACHE
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("XLA_FLAGS", _FLAGS)
# The caches and the interpreter are tested on a new JAX too: that is how it becomes a tested one.
os.environ.setdefault("ROBABC_SAFE_MODE", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers and commands share one GPU, of which the first would reserve three quarters.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

pytest_plugins = ["tests.result_fixtures", "tests.table_fixtures"]

# These start first, so that no worker is left with one of them at the end.
_LONG_FILES = (
    "test_posteriors",
    "test_alternating",
    "test_docs",
    "test_fits",
    "test_notebooks",
    "test_calibration",
)


def pytest_configure(config):
    """ArviZ 0.23 writes a file when it is first imported on a day, and workers that do so at once fail."""
    if getattr(config.option, "numprocesses", None) and not hasattr(config, "workerinput"):
        subprocess.run([sys.executable, "-c", "import arviz"], capture_output=True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in _LONG_FILES)
    for item in items:
        for mark in item.iter_markers("slow_cases"):
            if item.callspec.id in mark.args:
                item.add_marker(pytest.mark.slow)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cpu_only"):
        import jax

        from robabc_jax.jit.hardware import plan_for

        if plan_for(jax.devices()[0]) != "cpu":
            pytest.skip("it holds for a CPU alone")


def pytest_collection_finish():
    """Tracing makes millions of objects, and each search for garbage would go through all the imports."""
    gc.freeze()
    gc.set_threshold(50_000, 20, 20)


@pytest.fixture(autouse=True, scope="module")
def few_mappings():
    """Each compiled program holds memory mappings, and Linux allows a process 65,530 of them."""
    yield
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 40_000:
        import jax  # Not at the top: it must see the settings above.

        from robabc_jax.jit import executables

        executables.forget()
        jax.clear_caches()
        gc.collect()


def pytest_unconfigure(config):
    if _OWN_CACHE:
        shutil.rmtree(_OWN_CACHE, ignore_errors=True)
