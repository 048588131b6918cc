"""Stored chains, taken up by a run that may compute its model with other rounding.

Rounding can turn the eigenvectors in which a simulator takes its noise. A stored state is then no longer a
draw from the posterior, though the stored draws still are. So such chains burn in again before they go on.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from robabc_jax.api.checkpoint import Chains, read_single, restored
from robabc_jax.api.identity import ENGINE, Identity, is_comparable, model_differences
from robabc_jax.core.errors import InputError
from robabc_jax.core.estimation import Target
from robabc_jax.core.model import Model
from robabc_jax.core.trees import stack
from robabc_jax.results.diagnostics import diagnose
from robabc_jax.samplers.driver import Driver, Progress
from robabc_jax.samplers.workers import Workers

# Distances between two frames, in standard errors. A turned basis changes the simulations behind the
# errors, and so exceeds the first. The root of a step-like ψ is an interval.
_ROUNDING, _SAME_MODEL, _SAME_ROUGH_MODEL = 1e-4, 0.01, 0.2
_BURN_IN, _UNSETTLED = 64, 16  # draws a chain, and those of them that are not compared
# The fields of a Progress that describe its kept draws, which a burn-in leaves as they are.
_RECORD = ("draws", "goal", "totals", "ess", "r_hat", "finished")
_LEVELS = np.array([0.1, 0.5, 0.9])
_STANDARD_ERRORS = 5.0


class OtherCodeError(Exception):
    """The same inputs gave another estimate, so the user's functions have changed."""


@dataclass(frozen=True)
class Sampling:
    """One fit, ready for its driver."""

    model: Model
    solved: Target
    driver: Driver
    target: Any  # as the kernel takes it
    stream: tuple[int, ...]
    workers: Workers

    @cached_property
    def frame(self) -> np.ndarray:
        """θ̃ and its standard errors, in the coordinates of the draws."""
        return np.array([self.solved.position, self.solved.errors], float)

    def take_up(self, chains: Chains, after_call: Callable[[], None] = lambda: None) -> Progress | None:
        """The stored chains, ready to go on; None if they do not fit this run."""
        same_engine, distances = chains["engine"] == ENGINE, None
        if "frame" in chains and chains["frame"].shape == self.frame.shape:
            distances = (np.abs(chains["frame"] - self.frame) / self.frame[1]).max(1)
            given, standardised = (
                self.model.labels.given,
                self.model.problem.functions.extensions.standardised,
            )
            limit = _SAME_MODEL if self.solved.smooth else _SAME_ROUGH_MODEL
            if standardised and distances[0] > limit:
                return None  # The draws are in other units.
            # Another engine may simulate from other random numbers, which moves the errors but not θ̃.
            moved = distances.max() if same_engine else distances[0]
            if not standardised and (given is None or given.decides_estimate) and moved > limit:
                raise OtherCodeError
        run = restored(self.driver.start(self.target), chains)
        if run is None or (same_engine and distances is not None and distances.max() <= _ROUNDING):
            return run
        return self._burnt_in(run, after_call)

    def _burnt_in(self, run: Progress, after_call: Callable[[], None]) -> Progress | None:
        trial = replace(run, draws=[], goal=_BURN_IN, totals=np.zeros_like(run.totals), finished=False)
        replace(self.driver, ess=1).run(
            stack([self.target]),
            [(*self.stream, 1)],
            [trial],
            lambda *_: (np.inf, 1),
            self.workers,
            after_call,
        )
        if run.draws:
            size = self.model.problem.parameters.size
            stored, fresh = (self.driver.draws(each)[..., :size] for each in (run, trial))
            if not _alike(stored, fresh[:, _UNSETTLED:]):
                return None
        return replace(trial, **{name: getattr(run, name) for name in _RECORD})


def resume(path: Path, identity: Identity, fit: Sampling) -> tuple[Progress | None, list[str]]:
    """The chains of a single fit from its checkpoint, if it has any, and what the user should be told."""
    if (chains := read_single(path)) is None:
        return None, []
    shown, before, engine = repr(os.fspath(path)), chains["identity"], chains["engine"]
    try:
        changed = model_differences(before, identity, fit.model)
        run = None if changed else fit.take_up(chains)
    except OtherCodeError:
        changed = "the equations or the simulator"
    if changed:
        raise InputError(
            f"The checkpoint {shown} is of another run, which differs in {changed}. "
            "Repeat that run to finish it, or delete the checkpoint."
        )
    if run is None:
        return None, [f"The chains in {shown}, from {engine}, do not fit this run, so it started again."]
    origin = before.get("origin", engine)
    unchecked = before.get("unchecked", False) or not is_comparable(before, fit.model)
    if origin == engine == ENGINE and not unchecked:
        return run, []
    # The next write keeps these, so that the warning stays with the draws.
    identity |= {"origin": origin, "unchecked": unchecked}
    note = f"Sampling went on from the chains in {shown}, which are from {origin}."
    if unchecked:
        note += (
            " That version's record of the data and priors cannot be compared: if you have changed them "
            "since, delete the checkpoint and run again."
        )
    return run, [note]


def _alike(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of draws ``(chain, draw, k)`` have the same quantiles, within Monte Carlo error."""
    shares = (second[:, :, None] <= np.quantile(first, _LEVELS, axis=(0, 1))).mean((0, 1))
    sizes = [np.clip(diagnose(each)[0], 1, each[..., 0].size) for each in (first, second)]
    errors = np.sqrt(np.outer(_LEVELS * (1 - _LEVELS), 1 / sizes[0] + 1 / sizes[1]))
    return bool((np.abs(shares - _LEVELS[:, None]) <= _STANDARD_ERRORS * errors).all())
