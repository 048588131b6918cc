"""Settings for the whole suite. They go through the environment so that subprocesses share them."""

import os
import shutil
import tempfile
from importlib.metadata import version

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
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["tests.result_fixtures", "tests.table_fixtures"]


def pytest_unconfigure(config):
    if _OWN_CACHE:
        shutil.rmtree(_OWN_CACHE, ignore_errors=True)
