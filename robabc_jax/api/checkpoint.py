"""Chains under way in a file, so that an interrupted run goes on exactly as it would have."""

import dataclasses
import os
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from robabc_jax.api import hosts
from robabc_jax.api.identity import ENGINE, Identity, differences
from robabc_jax.core.errors import InputError
from robabc_jax.results.archive import DamagedError, check_format, check_sums, pack, unpack
from robabc_jax.results.atomic import atomic_write
from robabc_jax.samplers import exact
from robabc_jax.samplers.driver import Progress
from robabc_jax.samplers.kernel import Round
from robabc_jax.samplers.workers import signature

FORMAT, FORMAT_VERSION = "robabc_jax checkpoint", 2
SECONDS_BETWEEN_WRITES = 2.0
# On a slow disk, writes come less often, so that they take no more of the time than this.
_WRITING_SHARE = 0.03
# The digest of what the model's code computes. Its rounding depends on the engine.
COMPUTED = "the equations or the simulator"

# The stored chains of one fit: {"identity": Identity, "progress": the fields of a Progress}.
Chains = dict[str, Any]


def read_chains(source: bytes | Path, path: Path) -> tuple[str, dict[str, Chains]]:
    """The engine that wrote a checkpoint, and its chains by label."""
    header = unpack(source, "header")
    check_format(header, FORMAT, FORMAT_VERSION, path)
    return header["engine"], unpack(source, "chains")


def restored(fresh: Progress, chains: Chains) -> Progress | None:
    """``fresh`` gives the structure of the kernel's state. None if the stored leaves do not fit it."""
    fields = dict(chains["progress"])
    tuning, *steps = fields["round"]
    if isinstance(fresh.states, exact.State) and len(tuning) == 2:
        # Version 1 has [ρ, h], and draws with no log weight.
        tuning = np.insert(tuning, 1, 0)
        fields["draws"] = [np.pad(piece, [(0, 0), (0, 0), (0, 1)]) for piece in fields["draws"]]
    leaves, structure = jax.tree.flatten(fresh.states)
    if signature([*fields["states"], tuning]) != signature([*leaves, fresh.round.tuning]):
        return None
    fields |= {"states": jax.tree.unflatten(structure, fields["states"]), "round": Round(tuning, *steps)}
    return Progress(**fields)


class Checkpoint:
    """Writes the chains of some fits, now and then and when the run stops. With no path, it does nothing."""

    def __init__(self, path: Path | None) -> None:
        self.path = path
        self._chains: dict[str, Chains] = {}
        self._due, self._unwritten = time.monotonic() + SECONDS_BETWEEN_WRITES, False

    def note(self, fits: Mapping[str, tuple[Identity, Progress]]) -> None:
        """Call between steps of the driver: an interrupt within one leaves a ``Progress`` half changed."""
        if self.path is None:
            return
        noted = {}
        for label, (identity, run) in fits.items():
            fields = {field.name: getattr(run, field.name) for field in dataclasses.fields(run)}
            fields |= {"states": jax.tree.leaves(run.states), "draws": list(run.draws)}
            noted[label] = {"identity": identity, "progress": fields}
        self._chains, self._unwritten = self._chains | noted, True
        if time.monotonic() >= self._due:
            self.write()

    def write(self) -> None:
        if self.path is None or not self._unwritten:
            return
        started = time.monotonic()
        header = {"format": FORMAT, "version": FORMAT_VERSION, "engine": ENGINE}
        with atomic_write(self.path) as file:
            file.write(pack({"header": header, "chains": self._chains}))
        now, self._unwritten = time.monotonic(), False
        self._due = now + max(SECONDS_BETWEEN_WRITES, (now - started) / _WRITING_SHARE)

    def discard(self) -> None:
        if self.path is not None:
            with suppress(OSError):
                self.path.unlink()

    @contextmanager
    def saving_on_error(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            with suppress(InputError):  # The first error is the one to report.
                self.write()
            raise


def check_writable(path: str | os.PathLike[str]) -> None:
    """Refuse, before any work is done, a file that could not be written after it."""

    class Trial(Exception):
        pass

    with suppress(Trial), atomic_write(path):
        raise Trial


def resume(path: Path, identity: Identity, fresh: Progress) -> tuple[Progress, list[str]]:
    """The chains of a single fit from its checkpoint, if there is one, and what the user should be told."""
    shown = repr(os.fspath(path))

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
        return fresh, []
    engine, stored = read_chains(image, path)
    if "" not in stored:
        raise InputError(f"{shown} is a checkpoint of a batch, not of a single fit.")
    before = stored[""]["identity"]
    if engine != ENGINE:
        before["digests"][COMPUTED] = identity["digests"][COMPUTED]
    if changed := differences(before, identity):
        raise InputError(
            f"The checkpoint {shown} is of another run, which differs in {changed}. "
            "Repeat that run to finish it, or delete the checkpoint."
        )
    if (run := restored(fresh, stored[""])) is None:
        return fresh, [f"The chains in {shown}, from {engine}, do not fit this run, so it started again."]
    if (origin := before.get("origin", engine)) == engine == ENGINE:
        return run, []
    identity["origin"] = origin  # The next write keeps it, so that the warning stays with the draws.
    return run, [
        f"Sampling went on from the chains in {shown}, which are from {origin}. "
        "Whether the model's functions have changed since could not be checked."
    ]
