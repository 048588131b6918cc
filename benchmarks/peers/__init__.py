"""Run each peer in a process of its own, on the same data, priors and cores."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from robabc_jax.data.datasets import dataset_path
from robabc_jax.data.formula import build_design
from robabc_jax.results.diagnostics import bulk_ess
from robabc_jax.samplers.workers import cores

_HERE = Path(__file__).parent


class Case(NamedTuple):
    data: str
    fixed: str
    group: str

    @property
    def formula(self):
        return f"{self.fixed} + (1 | {self.group})"

    @property
    def path(self):
        return dataset_path(self.data)


class Run(NamedTuple):
    """Seconds exclude compilation and the estimate, and include any warm-up."""

    ess: float
    seconds: float
    iterations: float | None = None
    note: str = ""

    @property
    def rate(self):
        return self.ess / self.seconds


def smallest_ess(draws):
    """The one estimator for everybody, of draws ``(chain, draw, parameter)``."""
    return float(bulk_ess(draws).min())


def timed(*command, env=None):
    """Wall seconds of a whole process, and what it printed."""
    started = time.perf_counter()
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=env)
    if done.returncode:
        raise RuntimeError(f"{command} failed:\n{done.stderr[-3000:]}")
    return time.perf_counter() - started, done.stdout


def robustblme(case, size, bandwidth, seconds):
    """``None`` unless R has the package."""
    check = ["Rscript", "-e", "library(robustBLME)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "draws")
        timed(
            "Rscript",
            _HERE / "robustblme.R",
            case.path,
            case.formula,
            case.group,
            bandwidth,
            seconds,
            cores(),
            out,
        )
        numbers = np.fromfile(out)
    ess = smallest_ess(numbers[3:].reshape(cores(), -1, size))
    return Run(ess, numbers[0], numbers[1], f"acceptance {numbers[2]:.3%}")


def student_t(case, chains, draws, *flags):
    """The run, and the seconds of its whole process."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "draws.npz")
        whole, _ = timed(
            sys.executable,
            _HERE / "student_t.py",
            case.path,
            case.fixed,
            case.group,
            chains,
            draws,
            out,
            *flags,
        )
        with np.load(out) as found:
            return Run(smallest_ess(found["draws"]), float(found["seconds"]), note="another model"), whole


def abc_smc(case, estimate, bandwidth, seconds):
    """``None`` unless pyABC is installed. It stops after the population in which ``seconds`` run out."""
    if importlib.util.find_spec("pyabc") is None:
        return None
    design = build_design(case.formula, case.path)
    rows = np.argsort(design.random[0].index, kind="stable").reshape(len(design.random[0].levels), -1)
    with tempfile.TemporaryDirectory() as folder:
        given, out = Path(folder, "given.npz"), Path(folder, "draws.npz")
        whitener = np.linalg.inv(np.linalg.cholesky(estimate.variability))
        settings = {"bandwidth": bandwidth, "seconds": seconds, "cores": cores()}
        np.savez(
            given,
            x=design.fixed[rows],
            y=design.response[rows],
            theta=estimate.theta,
            whitener=whitener,
            **settings,
        )
        timed(sys.executable, _HERE / "abc_smc.py", given, out)
        with np.load(out) as found:
            note = f"reached h = {float(found['bandwidth']):.2g}"
            return Run(smallest_ess(found["draws"]), float(found["seconds"]), int(found["iterations"]), note)
