"""Reference values and Monte Carlo tolerances that many tests share."""

import json
from concurrent.futures import wait
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import robabc_jax as rabc
from robabc_jax.jit import executables
from robabc_jax.results.diagnostics import bulk_ess
from robabc_jax.tables.datasets import dataset_path

_FOLDER = Path(__file__).parent / "reference"
ESTIMATES = json.loads((_FOLDER / "estimates.json").read_text())
ANSWERS = json.loads((_FOLDER / "answers.json").read_text())
POSTERIORS = json.loads((_FOLDER / "posteriors.json").read_text())
PAPER_PRIORS = {"prior_fixed": "Normal(0, 10)", "prior_variance": "HalfCauchy(7)"}
CLASSICAL = {"c1": np.inf, "c2": np.inf, "guard": False}
ERGO = "effort ~ Type + (1 | Subject)"
LEVELS = {"q2.5": 0.025, "median": 0.5, "q97.5": 0.975}
# Two-sided 6e-5 a check, so that a few hundred checks pass together 98 times in 100.
STANDARD_ERRORS = 4.0


def data_of(case):
    return rabc.dataset(case["file"])


def ragged(rows=150):
    """Synthetic data with no symmetry for a mistake to hide behind."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(
        {
            "x": rng.normal(20, 3, rows),
            "o": rng.normal(size=rows),
            "f": rng.choice(list("uvwx"), rows),
            "a": np.minimum(rng.geometric(0.12, rows), 18),
            "b": rng.integers(3, size=rows),
            "c": rng.integers(2, size=rows),
            "s": rng.integers(30, size=rows),
            "t": rng.integers(27, size=rows),
        }
    )
    return data.assign(y=data["x"] + rng.normal(size=19)[data["a"]] + rng.standard_t(4, rows))


def case_file(name):
    """A small synthetic case, or a bundled data set."""
    path = Path(__file__).parent / "cases" / f"{name}.csv"
    return path if path.exists() else dataset_path(name)


def share_error(draws, value, level):
    """The Monte Carlo variance of the share of draws below ``value``, by the ESS of that indicator."""
    return level * (1 - level) / max(min(bulk_ess(1.0 * (draws <= value)), bulk_ess(draws)), 1)


def assert_quantile(draws, value, level, reference_variance=0.0, name=""):
    """``value`` is the ``level`` quantile of draws ``(chain, draw)``, within Monte Carlo error."""
    share = np.mean(draws <= value)
    error = np.sqrt(share_error(draws, value, level) + reference_variance)
    assert abs(share - level) < STANDARD_ERRORS * error, f"{name}: {share:.4f} below the {level} quantile"


def assert_matches_reference(posterior, case):
    for name, quantiles in case["quantiles"].items():
        for key, level in LEVELS.items():
            assert_quantile(
                posterior.draws[name], quantiles[key], level, level * (1 - level) / case["ess"], name
            )


@contextmanager
def compilations():
    """Those that begin in the block, by their lowering."""
    wait([each.compiled for each in executables._in_memory.values()])  # Earlier ones, begun ahead of need.
    begun = []

    def listen(event, *_, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            begun.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield begun
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_same_posterior(first, second):
    """Two dicts of draws ``(chain, draw)`` have the same quantiles, within the error of both."""
    for name, draws in first.items():
        for level in LEVELS.values():
            value = np.quantile(second[name], level)
            assert_quantile(draws, value, level, share_error(second[name], value, level), name)
