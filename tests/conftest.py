"""Settings for the whole suite. They go through the environment so that subprocesses share them."""

import os
import shutil
import tempfile
from importlib.metadata import version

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
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["tests.result_fixtures", "tests.table_fixtures"]

# Further cases of what the other tests check, each of which compiles for long. `make test` leaves them out.
_SLOW = (
    "slopes_nesting_and_crossing[Pastes]",
    "slopes_nesting_and_crossing[Penicillin]",
    "test_the_exact_sampler_matches_the_reference[synthetic_24x6]",
    "test_small_hard_models_take_few_solves[singular_block",
    "test_a_quick_study_fits_all_and_reports[simulation]",
    "of_nuts[gamma]",
    "of_nuts[emax]",
    "of_nuts_do_not[gamma]",
    "of_nuts_do_not[emax]",
    "test_a_hierarchy_is_exact[centred]",
    "the_posterior_of_importance_sampling",
    "test_the_adjusted_poisson_posterior_is_calibrated",
    "test_a_batch_that_is_killed_again_and_again",
    "test_structured_jacobians_match_plain_autodiff[y ~ x + (1 | a/b)",
    "test_each_sampler_lowers_for_cuda_and_tpu[slopes-classical]",
    "test_a_notebook_runs_and_shows_what_it_claims[paper]",
    "test_a_notebook_runs_and_shows_what_it_claims[clinical]",
)
# These start first, so that no worker is left with one of them at the end.
_LONG_FILES = (
    "test_posteriors",
    "test_alternating",
    "test_docs",
    "test_fits",
    "test_notebooks",
    "test_calibration",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in _LONG_FILES)
    for item in items:
        if any(name in item.name for name in _SLOW):
            item.add_marker(pytest.mark.slow)


def pytest_unconfigure(config):
    if _OWN_CACHE:
        shutil.rmtree(_OWN_CACHE, ignore_errors=True)
