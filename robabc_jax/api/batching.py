"""``batch``: many fits at once."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax

from robabc_jax.api.formulas import from_formula
from robabc_jax.api.options import check_names, defaults_of, options_of
from robabc_jax.base.errors import (
    InputError,
    check_flags,
    check_functions,
    check_paths,
    check_whole,
    is_number,
    warn,
)
from robabc_jax.batches.chunk import Settings
from robabc_jax.batches.engine import run_batch
from robabc_jax.batches.jobs import Jobs, jobs_of_formula, jobs_of_models
from robabc_jax.fitting.runtime import check_precision, check_seed, find_devices
from robabc_jax.jit.hardware import plan_for
from robabc_jax.models.interface.model import Model
from robabc_jax.results.batch import Batch
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.methods import Request


def batch(
    fits: str | Mapping[Any, Model | Callable[[], Model]],
    data: Any = None,
    *,
    by: str | None = None,
    responses: str | Sequence[str] | None = None,
    out: str | os.PathLike[str] | None = None,
    reduce: Callable[[Posterior], Any] | None = None,
    draws: bool | None = None,
    weights: bool = False,
    moderate: bool = False,
    memory: float = 1.0,
    method: str = "auto",
    ess: int | None = 1000,
    seed: int = 0,
    bandwidth: float | None = None,
    acceptance: float | None = None,
    chains: int | None = None,
    simulations: int | None = None,
    precision: str | None = None,
    device: str | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Batch:
    """Fit many data sets. A fit that fails gets a status and a reason, and the others finish.

    A fit's draws depend on ``seed``, its label and its model, not on the hardware's count of devices and
    hosts, nor, without ``moderate``, on the other fits. The options not listed here are those of ``sample``,
    ``estimate`` and, for a formula, ``from_formula``.

    Args:
        fits: a formula; or a mapping from labels to models, or to functions that build one. Such a function
            may be called more than once and on another thread, and must give the same model each time.
        by: fit the rows with each value of this column apart.
        responses: names of columns, or patterns such as "gene_*". Each takes in turn the place of the
            first variable on the formula's left side.
        out: a folder for ``summary.csv``, the posteriors and checkpoints. The same call resumes it.
        reduce: applied to each posterior; the values are in the result's ``reduced``.
        draws: keep the posteriors, in ``out`` or else in memory. By default they are kept, except in
            memory when ``reduce`` is given.
        weights: give each estimate its robustness weights and random effects.
        moderate: learn a prior for the residual variance from all the responses, within each value of ``by``.
        memory: the host's gigabytes for the fits under way. It sizes the chunks, and changes no result.
    """
    request = Request(method=method, ess=ess, bandwidth=bandwidth, acceptance=acceptance, chains=chains)
    check_seed(seed)
    check_whole(1, simulations=simulations)
    check_flags(weights=weights, moderate=moderate)
    check_flags(optional=True, draws=draws, progress=progress)
    check_paths(out=out)
    if not (is_number(memory) and 0 < memory < math.inf):
        raise InputError(f"memory is a positive number of gigabytes, not {memory!r}")
    check_functions(optional=True, reduce=reduce)
    draws = (reduce is None or out is not None) if draws is None else draws
    if reduce is not None and out is not None and not draws:
        raise InputError("reduce with out needs draws=True, or a resumed batch could not reduce its fits")
    devices, precision = own_devices(device, precision)
    jobs = _jobs(fits, data, by, responses, bool(moderate), options)

    settings = Settings(request, seed, precision, simulations, weights, draws, memory, device, devices)
    result = run_batch(jobs, settings, out, reduce, progress)
    warn(result.warnings)
    return result


def own_devices(device: str | None, precision: str | None) -> tuple[list[Any], str | None]:
    """This host's, and the precision once it is checked against them."""
    devices = [each for each in find_devices(device) if each.process_index == jax.process_index()]
    return devices, check_precision(precision, plan_for(devices[0]))


def _jobs(fits: Any, data: Any, by: Any, responses: Any, moderate: bool, options: dict[str, Any]) -> Jobs:
    if isinstance(fits, str):
        check_names("batch", options, options_of(batch, from_formula))
        return jobs_of_formula(fits, data, by, responses, defaults_of(from_formula), options, moderate)
    if not isinstance(fits, Mapping):
        raise InputError(f"batch takes a formula or a mapping of labels to models, not {type(fits).__name__}")
    given = {"data": data, "by": by, "responses": responses, "moderate": moderate or None} | options
    if unused := [name for name, value in given.items() if value is not None]:
        raise InputError(f"{', '.join(unused)} cannot be used with a mapping of models, only with a formula")
    return jobs_of_models(fits)
