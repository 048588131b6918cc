"""What a batch folder already holds, once it is certain that the folder is this batch's."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.escaping import listing
from robabc_jax.batches.chunk import FAILURES
from robabc_jax.batches.jobs import Jobs
from robabc_jax.fitting.earlier_priors import earlier_priors_note
from robabc_jax.results.outcomes import Outcome, finished_in
from robabc_jax.storage.archive import DamagedError
from robabc_jax.storage.batch_folder import BatchFolder
from robabc_jax.storage.checkpoint import Chains, read_chains
from robabc_jax.storage.identity import (
    ENGINE,
    Identity,
    differences,
    has_earlier_defaults,
    identify_model,
    is_comparable,
    model_differences,
)


@dataclass
class Earlier:
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    priors: bool = False  # whether the folder's fits have the default priors of an earlier release


def earlier_fits(folder: BatchFolder, jobs: Jobs, identity: Identity) -> Earlier:
    """Refuses a folder that holds work on other data or settings; one with only failures starts again."""
    manifest, (outcomes, damaged) = folder.manifest(), finished_in(folder, verify=True)
    worked = damaged or folder.unfinished() or any(each.status != "failed" for each in outcomes.values())
    if manifest is None or not worked:
        folder.begin(identity, list(jobs.keys))
        return Earlier()
    if changed := _other_labels(manifest["labels"], jobs.keys) or _other_settings(manifest, jobs, identity):
        raise _refusal(folder, changed)
    notes = [f"fits/{path.name} was truncated or damaged, so its fits were repeated." for path in damaged]
    if priors := has_earlier_defaults(manifest["identity"]) and _priors_have_changed(jobs):
        jobs = jobs.with_earlier_priors()
        notes.append(earlier_priors_note(folder.shown, "folder"))
    if jobs.digests is None:
        notes += _check_models(folder, jobs, outcomes.values())
    for path in damaged:
        path.unlink()
    folder.upgrade(manifest)
    return Earlier(outcomes, notes, priors)


def _priors_have_changed(jobs: Jobs) -> bool:
    for key in jobs.keys.values():
        with suppress(*FAILURES):
            if jobs.build(key).specification.earlier is not None:
                return True
            if jobs.digests is not None:  # The fits of one formula have the same variances.
                break
    return False


def holds(folder: BatchFolder, jobs: Jobs, identity: Identity) -> bool:
    with suppress(InputError):
        manifest = folder.manifest()
        return manifest is not None and not _other_settings(manifest, jobs, identity)
    return False


def earlier_chains(folder: BatchFolder, pending: Iterable[str]) -> tuple[dict[str, Chains], list[str]]:
    """The chains under way that this host can see, the furthest of each fit, and notes on them."""
    found: dict[str, Chains] = {}
    wanted, notes = set(pending), []
    for path in folder.unfinished():
        try:
            stored = read_chains(path, path)
        except DamagedError:
            notes.append(f"running/{path.name} was truncated or damaged, so its chains started again.")
            continue
        for label in wanted & set(stored):
            if (engine := stored[label]["engine"]) != ENGINE:
                notes.append(
                    f"Unfinished chains from {engine} went on, or started again if they did not fit."
                )
            if label not in found or _reached(stored[label]) > _reached(found[label]):
                found[label] = stored[label]
    return found, list(dict.fromkeys(notes))


def _reached(chains: Chains) -> tuple[bool, int]:
    """Screenings that are under way have grown with every call."""
    if "progress" in chains:
        return True, chains["progress"]["calls"]
    return False, sum(map(np.size, chains["screenings"]["leaves"]))


def _refusal(folder: BatchFolder, changed: str) -> InputError:
    return InputError(
        f"{folder.shown} holds another batch, which differs in {changed}. "
        "Repeat that batch to finish it, or choose another folder."
    )


def _other_settings(manifest: dict[str, Any], jobs: Jobs, identity: Identity) -> str:
    return differences(jobs.spelled_out(manifest["identity"]), jobs.spelled_out(identity))


def _other_labels(before: Iterable[str], now: Iterable[str]) -> str:
    sides = {"gone": sorted(set(before) - set(now)), "new": sorted(set(now) - set(before))}
    found = "; ".join(f"{side}: {listing(labels)}" for side, labels in sides.items() if labels)
    return found and f"its fits ({found})"


def _check_models(folder: BatchFolder, jobs: Jobs, outcomes: Iterable[Outcome]) -> list[str]:
    """Models given as such have no table behind them, so each finished one is built again and compared."""
    notes = []
    for outcome in outcomes:
        try:
            model = jobs.build(jobs.keys[outcome.label])
        except FAILURES:
            model = None
        if model is not None and outcome.identity:
            changed = model_differences(outcome.identity, identify_model(model, {}), model)
            compared = is_comparable(outcome.identity, model)
        else:
            # Another version may accept other data.
            other = model is not None or bool(outcome.identity)
            changed, compared = "the validity" if other and outcome.engine == ENGINE else "", not other
        if changed:
            raise _refusal(folder, f"{changed} of the fit {outcome.label!r}")
        if not compared:
            notes = ["Fits from another version were kept by their labels: their data cannot be compared."]
    return notes
