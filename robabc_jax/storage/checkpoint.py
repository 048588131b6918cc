"""Chains under way in a file, so that an interrupted run goes on exactly as it would have."""

import dataclasses
import os
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from robabc_jax.base.atomic import atomic_write
from robabc_jax.base.trees import ravel, unravel
from robabc_jax.jit.workers import signature
from robabc_jax.samplers.engine.driver import Progress, Tally
from robabc_jax.samplers.engine.kernel import Round
from robabc_jax.samplers.exact import kernel as exact
from robabc_jax.storage.archive import check_format, pack, unpack
from robabc_jax.storage.identity import ENGINE

FORMAT, FORMAT_VERSION = "robabc_jax checkpoint", 4
SECONDS_BETWEEN_WRITES = 2.0
# On a slow disk, writes come less often, so that they take no more of the time than this.
_WRITING_SHARE = 0.03

# The stored chains of one fit: {"identity": Identity, "frame": θ̃ and its standard errors, "kernel": its
# name, "padded": whether a single fit's rows were (all three from version 3), "progress": the fields of a
# Progress, "screenings": the state of those (from version 4)}. While those are drawn, there is no
# "frame", "kernel" or "progress" yet. Reading adds the header's "engine".
Chains = dict[str, Any]


def read_chains(source: bytes | Path, path: Path) -> dict[str, Chains]:
    """The chains of a checkpoint, by label."""
    header = unpack(source, "header")
    check_format(header, FORMAT, FORMAT_VERSION, path)
    return {label: each | {"engine": header["engine"]} for label, each in unpack(source, "chains").items()}


def stored(frame: np.ndarray, kernel: str, run: Progress) -> Chains:
    """Call between steps of the driver: an interrupt within one leaves a ``Progress`` half changed."""
    fields = {field.name: getattr(run, field.name) for field in dataclasses.fields(run) if field.init}
    fields |= {"states": jax.tree.leaves(run.states), "draws": list(run.draws)}
    fields["round"] = run.round._replace(tuning=ravel(run.round.tuning))
    fields["totals"] = np.array(fields.pop("counts"), float)
    return {"frame": frame, "kernel": kernel, "progress": fields}


def restored(fresh: Progress, chains: Chains, screenings: int | None = None) -> Progress | None:
    """``fresh`` gives the structure of the kernel's state. None if the stored leaves do not fit it.

    ``screenings`` counts those of a model that has a screen.
    """
    fields = dict(chains["progress"])
    tuning, *steps = fields["round"]
    if isinstance(fresh.states, exact.State) and len(tuning) == 2:
        # Version 1 has [ρ, h], and draws with no log weight.
        tuning = np.insert(tuning, 1, 0)
        fields["draws"] = [np.pad(piece, [(0, 0), (0, 0), (0, 1)]) for piece in fields["draws"]]
    if screenings and "kernel" not in chains:
        # Versions 1 and 2 know no screen, so they are of this model only if it sets nothing aside.
        if screenings > 1:
            return None
        if isinstance(fresh.states, exact.State):
            normals, *rest = fields["states"]
            fields["states"] = [np.pad(normals, [(0, 0), (0, 1), (0, 0)]), *rest]
    leaves, structure = jax.tree.flatten(fresh.states)
    if signature([*fields["states"], tuning]) != signature([*leaves, ravel(fresh.round.tuning)]):
        return None
    fields["states"] = jax.tree.unflatten(structure, fields["states"])
    fields["round"] = Round(unravel(tuning, fresh.round.tuning), *steps)
    return Progress(counts=Tally(*fields.pop("totals").tolist()), **fields)


class Checkpoint:
    """Writes the chains of some fits, now and then and when the run stops. With no path, it does nothing."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._chains: dict[str, Chains] = {}
        self._written, self._writing = self._chains, threading.Lock()
        self._due = time.monotonic() + SECONDS_BETWEEN_WRITES

    def note(self, fits: Mapping[str, Chains]) -> None:
        self._chains = self._chains | dict(fits)
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        """Any thread may call this, at any time."""
        with self._writing:
            chains, started = self._chains, time.monotonic()
            if self.path is None or chains is self._written:
                return
            header = {"format": FORMAT, "version": FORMAT_VERSION, "engine": ENGINE}
            with atomic_write(self.path) as file:
                file.write(pack({"header": header, "chains": chains}))
            now, self._written = time.monotonic(), chains
            self._due = now + max(SECONDS_BETWEEN_WRITES, (now - started) / _WRITING_SHARE)

    def discard(self) -> None:
        if self.path is not None:
            with suppress(OSError):
                self.path.unlink()


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work is done, a file that could not be written after it."""

    class Trial(Exception):
        pass

    with suppress(Trial), atomic_write(path):
        raise Trial
