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

from robabc_jax.core.errors import InputError
from robabc_jax.core.trees import ravel, unravel
from robabc_jax.fitting import hosts
from robabc_jax.fitting.running import Sampling
from robabc_jax.samplers import exact
from robabc_jax.samplers.driver import Progress
from robabc_jax.samplers.kernel import Round
from robabc_jax.samplers.workers import signature
from robabc_jax.storage.archive import DamagedError, check_format, check_sums, pack, unpack
from robabc_jax.storage.atomic import atomic_write
from robabc_jax.storage.identity import ENGINE, Identity

FORMAT, FORMAT_VERSION = "robabc_jax checkpoint", 3
SECONDS_BETWEEN_WRITES = 2.0
# On a slow disk, writes come less often, so that they take no more of the time than this.
_WRITING_SHARE = 0.03

# The stored chains of one fit: {"identity": Identity, "frame": θ̃ and its standard errors, "kernel": its
# name (both from version 3), "progress": the fields of a Progress}. Reading adds the header's "engine".
Chains = dict[str, Any]


def read_chains(source: bytes | Path, path: Path) -> dict[str, Chains]:
    """The chains of a checkpoint, by label."""
    header = unpack(source, "header")
    check_format(header, FORMAT, FORMAT_VERSION, path)
    return {label: each | {"engine": header["engine"]} for label, each in unpack(source, "chains").items()}


def restored(fresh: Progress, chains: Chains) -> Progress | None:
    """``fresh`` gives the structure of the kernel's state. None if the stored leaves do not fit it."""
    fields = dict(chains["progress"])
    tuning, *steps = fields["round"]
    if isinstance(fresh.states, exact.State) and len(tuning) == 2:
        # Version 1 has [ρ, h], and draws with no log weight.
        tuning = np.insert(tuning, 1, 0)
        fields["draws"] = [np.pad(piece, [(0, 0), (0, 0), (0, 1)]) for piece in fields["draws"]]
    leaves, structure = jax.tree.flatten(fresh.states)
    if signature([*fields["states"], tuning]) != signature([*leaves, ravel(fresh.round.tuning)]):
        return None
    fields["states"] = jax.tree.unflatten(structure, fields["states"])
    fields["round"] = Round(unravel(tuning, fresh.round.tuning), *steps)
    return Progress(**fields)


class Checkpoint:
    """Writes the chains of some fits, now and then and when the run stops. With no path, it does nothing."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._chains: dict[str, Chains] = {}
        self._written, self._writing = self._chains, threading.Lock()
        self._due = time.monotonic() + SECONDS_BETWEEN_WRITES

    def note(self, fits: Mapping[str, tuple[Identity, Sampling]]) -> None:
        """Call between steps of the driver: an interrupt within one leaves a ``Progress`` half changed."""
        if self.path is None:
            return
        noted = {}
        for label, (identity, fit) in fits.items():
            run = fit.progress
            fields = {field.name: getattr(run, field.name) for field in dataclasses.fields(run)}
            fields |= {"states": jax.tree.leaves(run.states), "draws": list(run.draws)}
            fields["round"] = run.round._replace(tuning=ravel(run.round.tuning))
            noted[label] = {
                "identity": identity,
                "frame": fit.frame,
                "kernel": fit.method.kernel,
                "progress": fields,
            }
        self._chains = self._chains | noted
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
