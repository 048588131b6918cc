"""Stored chains, taken up by a run that may compute its model with other rounding.

Rounding can turn the eigenvectors in which a simulator takes its noise. A stored state is then no longer a
draw from the posterior, though the stored draws still are. So such chains burn in again before they go on.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import stack
from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.fitting import hosts
from robabc_jax.fitting.running import Sampling
from robabc_jax.models.interface.model import Model
from robabc_jax.results.diagnostics import diagnose
from robabc_jax.samplers.engine.driver import Progress, Tally
from robabc_jax.storage.archive import DamagedError, check_sums
from robabc_jax.storage.checkpoint import Chains, check_writable, read_chains, restored
from robabc_jax.storage.identity import ENGINE, Identity, is_comparable, model_differences

# Distances between two frames, in standard errors. A turned basis changes the simulations behind the
# errors, and so exceeds the first. The root of a step-like ψ is an interval.
_ROUNDING, _SAME_MODEL, _SAME_ROUGH_MODEL = 1e-4, 0.01, 0.2
_BURN_IN, _UNSETTLED = 64, 16  # draws a chain, and those of them that are not compared
# The fields of a Progress that describe its kept draws, which a burn-in leaves as they are.
_RECORD = ("draws", "goal", "counts", "ess", "r_hat", "finished")
_LEVELS = np.array([0.1, 0.5, 0.9])
_STANDARD_ERRORS = 5.0


class OtherCodeError(Exception):
    """The same inputs gave another estimate, so the user's functions have changed."""


def take_up(fit: Sampling, chains: Chains, after_call: Callable[[], None] = lambda: None) -> bool:
    """Whether the stored chains fit this run. If so, ``fit`` is ready to go on from them."""
    same_engine, distances = chains["engine"] == ENGINE, None
    if "frame" in chains and chains["frame"].shape == fit.frame.shape:
        distances = (np.abs(chains["frame"] - fit.frame) / fit.frame[1]).max(1)
        given, standardised = fit.model.specification.given, fit.problem.functions.extensions.standardised
        limit = _SAME_MODEL if fit.solved.smooth else _SAME_ROUGH_MODEL
        if standardised and distances[0] > limit:
            return False  # The draws are in other units.
        # Another engine may simulate from other random numbers, which moves the errors but not θ̃.
        moved = distances.max() if same_engine else distances[0]
        if not standardised and (given is None or given.decides_estimate) and moved > limit:
            raise OtherCodeError
    kernels = [each.sampler and each.sampler.kernel for each in fit.legs]
    kernel = chains.get("kernel", fit.legs[0].sampler.unnamed_kernel)
    fit.turn_to(kernels.index(kernel) if kernel in kernels else 0)
    # Chains that began on another kind of device keep their blocks.
    blocks, *_, lanes = chains["progress"]["states"][0].shape
    shape = replace(fit.sampler.driver.shape, blocks=blocks, lanes=lanes)
    fit.sampler = replace(fit.sampler, driver=replace(fit.sampler.driver, shape=shape))
    run = restored(fit.fresh(), chains, fit.pool and fit.pool.screenings)
    if run is not None and not (same_engine and distances is not None and distances.max() <= _ROUNDING):
        run = _burnt_in(fit, run, after_call)
    if run is None:
        return False
    fit.progress = run
    return True


def _burnt_in(fit: Sampling, run: Progress, after_call: Callable[[], None]) -> Progress | None:
    trial = replace(run, draws=[], goal=_BURN_IN, counts=Tally(), finished=False)
    driver = replace(fit.sampler.driver, ess=1, draws_limit=None)
    with fit.runtime.using(fit.dtype):
        driver.run(
            stack([fit.target]),
            [(*fit.stream, 1)],
            [trial],
            lambda due: [(np.inf, 1)] * len(due),
            fit.workers,
            after_call,
        )
    if run.draws:
        stored, fresh = (
            driver.unweighted(each).draws[..., : fit.problem.parameters.size] for each in (run, trial)
        )
        if not _alike(stored, fresh[:, _UNSETTLED:]):
            return None
    return replace(trial, **{name: getattr(run, name) for name in _RECORD})


def read_single(path: Path) -> Chains | None:
    """On every host, the chains of a single fit from the first host's checkpoint, if there is one."""

    def read() -> bytes | None:
        check_writable(path)
        if not path.exists():
            return None
        try:
            check_sums(path)
            read_chains(path, path)
        except DamagedError as error:
            raise InputError(f"{error} It cannot be resumed: delete it to start again.") from error
        return path.read_bytes()

    if not (image := hosts.on_first(read)):
        return None
    if "" not in (stored := read_chains(image, path)):
        raise InputError(f"{os.fspath(path)!r} is a checkpoint of a batch, not of a single fit.")
    return stored[""]


def check_same_run(path: Path, chains: Chains, identity: Identity, model: Model) -> None:
    if changed := model_differences(chains["identity"], identity, model):
        raise _of_another_run(path, changed)


def _of_another_run(path: Path, changed: str) -> InputError:
    return InputError(
        f"The checkpoint {os.fspath(path)!r} is of another run, which differs in {changed}. "
        "Repeat that run to finish it, or delete the checkpoint."
    )


def resume(path: Path, chains: Chains, identity: Identity, fit: Sampling) -> tuple[bool, list[WarningRecord]]:
    """Whether a single fit has taken up the chains from its checkpoint, and what the user should be told."""
    shown, before, engine = repr(os.fspath(path)), chains["identity"], chains["engine"]
    try:
        taken = take_up(fit, chains)
    except OtherCodeError:
        raise _of_another_run(path, "the equations or the simulator") from None
    if not taken:
        note = f"The chains in {shown}, from {engine}, do not fit this run, so it started again."
        return False, [WarningRecord(Kind.RESUMED, os.fspath(path), note)]
    origin = before.get("origin", engine)
    unchecked = before.get("unchecked", False) or not is_comparable(before, fit.model)
    if origin == engine == ENGINE and not unchecked:
        return True, []
    # The next write keeps these, so that the warning stays with the draws.
    identity |= {"origin": origin, "unchecked": unchecked}
    note = f"Sampling went on from the chains in {shown}, which are from {origin}."
    if unchecked:
        note += (
            " That version's record of the data and priors cannot be compared: if you have changed them "
            "since, delete the checkpoint and run again."
        )
    return True, [WarningRecord(Kind.RESUMED, os.fspath(path), note)]


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of draws ``(chain, draw, k)`` have the same quantiles, within Monte Carlo error.

    Each is held against the other's, since a much narrower set differs little in the wider one's tails.
    """
    pairs = (first, second), (second, first)
    shares = np.array(
        [(a[:, :, None] <= np.quantile(b, _LEVELS, axis=(0, 1))).mean((0, 1)) for a, b in pairs]
    )
    sizes = [np.clip(diagnose(each)[0], 1, each[..., 0].size) for each in (first, second)]
    errors = np.sqrt(np.outer(_LEVELS * (1 - _LEVELS), 1 / sizes[0] + 1 / sizes[1]))
    return bool((np.abs(shares - _LEVELS[:, None]) <= _STANDARD_ERRORS * errors).all())
