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

from robabc_jax.core.psi import huber_second_moment
from robabc_jax.fitting.estimates import fit_model
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.formula.designs import build_design
from robabc_jax.jit.threads import cores
from robabc_jax.results.diagnostics import bulk_ess
from robabc_jax.tables.datasets import dataset_path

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


def _by_group(case):
    """The design, and its rows as ``(group, row)``."""
    design = build_design(case.formula, case.path)
    term = design.random[0]
    return design, np.argsort(term.index, kind="stable").reshape(len(term.levels), -1)


def robustblme(case, model, bandwidth, seconds):
    """``None`` unless R has the package."""
    check = ["Rscript", "-e", "library(robustBLME)"]
    if not shutil.which("Rscript") or subprocess.run(check, capture_output=True).returncode:
        return None
    design, rows = _by_group(case)
    target, found = fit_model(model, Runtime.choose(model.problem, "cpu", None), 0)
    kernel_root = model.problem.parameters.equations @ target.kernel_root
    kernel_root[-2:] /= 2  # Its equations for the variances are half of ours.
    units = np.append(np.ones(len(found.theta) - 2), found.theta[-2:])  # It walks on log variances.
    inputs = {
        "y": design.response[rows].T,
        "x": design.fixed[rows.ravel()],
        "k": [huber_second_moment(2.07)],
        "start": np.append(found.theta[:-2], np.log(found.theta[-2:])),
        "proposal": found.sandwich / np.outer(units, units),
        "variability": kernel_root @ kernel_root.T,
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, values in inputs.items():
            np.savetxt(Path(folder, name), values)
        timed("Rscript", _HERE / "robustblme.R", folder, bandwidth, seconds, cores())
        numbers = np.fromfile(Path(folder, "draws"))
    ess = smallest_ess(numbers[3:].reshape(cores(), -1, len(found.theta)))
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
    design, rows = _by_group(case)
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
