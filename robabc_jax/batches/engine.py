"""Many fits, in chunks, on every device and host, with nothing lost."""

import json
import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, replace
from typing import Any

import jax

from robabc_jax.base.warning_records import Kind, WarningRecord
from robabc_jax.batches.chunk import FAILURES, Fitter, Settings, footprint
from robabc_jax.batches.jobs import Jobs
from robabc_jax.batches.resuming import Earlier, earlier_chains, earlier_fits, holds
from robabc_jax.fitting import hosts
from robabc_jax.fitting.hosts import check_hosts_agree
from robabc_jax.fitting.progress import progress_bar
from robabc_jax.jit.compiling import repeating
from robabc_jax.jit.hardware import on_the_host, plan_for
from robabc_jax.jit.threads import cores
from robabc_jax.models.interface.model import Model
from robabc_jax.results.batch import Batch
from robabc_jax.results.outcomes import Outcome, pack_chunk, summary_rows, unpack_chunk
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.methods import Request
from robabc_jax.storage.batch_folder import BatchFolder, chunk_name
from robabc_jax.storage.checkpoint import Checkpoint
from robabc_jax.storage.identity import digest, identify
from robabc_jax.storage.stopping import saving_on_stop

# Chunks under way at once: while some are on the devices, the host builds or summarises another.
_UNDER_WAY = 3
# The most fits in a chunk, for each core of a CPU. An accelerator gets as many as the memory holds.
_FITS_A_CORE = 16


@on_the_host()
def run_batch(
    jobs: Jobs,
    settings: Settings,
    out: str | os.PathLike[str] | None,
    reduce: Callable[[Posterior], Any] | None,
    progress: bool | None,
) -> Batch:
    request, draws, devices, memory = settings.request, settings.draws, settings.devices, settings.memory
    run = {name: getattr(settings, name) for name in ("seed", "precision", "simulations", "weights")}
    recognised = out is not None or jax.process_count() > 1
    identity = identify(
        jobs.settings | asdict(request) | run | {"draws": draws},
        jobs.digests() if recognised and jobs.digests else {},
    )
    labels = {"the labels": digest(list(jobs.keys))}
    check_hosts_agree(identify(identity["settings"], identity["digests"] | labels))

    folder, earlier = None if out is None else BatchFolder(out), Earlier()
    with ExitStack() as stack:

        def read_folder() -> bytes:
            nonlocal earlier
            if folder is not None:
                stack.enter_context(folder.claim())
                earlier = earlier_fits(folder, jobs, identity)
            return pack_chunk(list(earlier.outcomes.values()), draws=False)

        known = {each.label: each for each in unpack_chunk(hosts.on_first(read_folder))}
        if hosts.on_first(lambda: b"1" * earlier.priors):
            jobs = jobs.with_earlier_priors()
        outcomes = known | earlier.outcomes
        pending = [label for label in jobs.keys if label not in outcomes]
        # Without a common file system, another host finds no folder here, or that of another batch.
        visible = folder if folder is not None and holds(folder, jobs, identity) else None
        under_way, notes = earlier_chains(visible, pending) if visible else ({}, [])
        size = settings.few or _chunk_size(jobs, pending, request, devices, memory * 1e9 / _UNDER_WAY)
        fitter = Fitter(
            build=lambda label: jobs.build(jobs.keys[label]),
            settings=settings,
            width=math.ceil(size / len(devices)),
            memory=memory * 1e9 / _UNDER_WAY,
            identified=out is not None and jobs.digests is None,
            built_in=jobs.built_in,
            chains=under_way,
        )
        reduced = {}

        def take_in(finished: Sequence[Outcome], fitted: Sequence[Outcome] = ()) -> None:
            for outcome in finished:
                outcomes[outcome.label] = outcome if draws else replace(outcome, posterior=None)
            models = {each.label: each.posterior().model for each in fitted if each.posterior is not None}
            for outcome in finished:
                if reduce is not None and outcome.posterior is not None:
                    with fitter.running_users_code():
                        posterior = _with_model(
                            outcome.posterior(), jobs, outcome.label, models.get(outcome.label)
                        )
                        reduced[outcome.label] = reduce(posterior)

        def write_summary() -> None:
            if folder is not None and hosts.is_first() and outcomes:
                folder.write_summary(
                    summary_rows(outcomes[label] for label in jobs.keys if label in outcomes)
                )
                if len(outcomes) == len(jobs.keys):
                    folder.tidy()

        take_in(list(earlier.outcomes.values()))
        bar = stack.enter_context(
            progress_bar(progress, "fitting", total=len(jobs.keys), initial=len(outcomes), unit="fit")
        )
        chunks = [pending[low : low + size] for low in range(0, len(pending), size)]
        results = _finished(chunks, fitter, folder, visible, draws or reduce is not None)
        with saving_on_stop(write_summary), closing(results):
            for finished, fitted in results:
                take_in(finished, fitted)
                bar.show("fitting", len(outcomes))
        hosts.on_first(write_summary)

    return Batch(
        {key: outcomes[label] for label, key in jobs.keys.items()},
        {key: reduced[label] for label, key in jobs.keys.items() if label in reduced},
        [WarningRecord(Kind.RESUMED, str(out), note) for note in (*earlier.notes, *notes)],
    )


def _with_model(posterior: Posterior, jobs: Jobs, label: str, model: Model | None) -> Posterior:
    """A posterior that came from a folder or from another host has left its model behind.

    That is built again only if this host has not just fitted it.
    """
    if posterior.model is None:
        with suppress(*FAILURES), repeating():  # An earlier release may have fitted what this one refuses.
            return replace(posterior, model=model or jobs.build(jobs.keys[label]))
    return posterior


def _chunk_size(jobs: Jobs, pending: list[str], request: Request, devices: list[Any], memory: float) -> int:
    """By the first model that can be built. A chunk of larger ones is split as it is fitted."""
    size = _FITS_A_CORE * min(cores(), 16) if plan_for(devices[0]) == "cpu" else len(pending)
    size = min(size, math.ceil(len(pending) / jax.process_count()))
    for label in pending[:8]:
        with suppress(*FAILURES), repeating():
            size = min(size, int(memory // footprint(jobs.build(jobs.keys[label]), request)))
            break
    return max(1, min(map(json.loads, hosts.exchange(json.dumps(size).encode()))))


def _finished(
    chunks: list[list[str]],
    fitter: Fitter,
    folder: BatchFolder | None,
    visible: BatchFolder | None,
    draws: bool,
) -> Generator[tuple[list[Outcome], list[Outcome]], None, None]:
    """The outcomes of each chunk, once it is stored, and those that this host fitted in the same turn."""
    count, number = jax.process_count(), jax.process_index()
    rounds = [chunks[low : low + count] for low in range(0, len(chunks), count)]

    def fit(labels: list[str]) -> list[Outcome]:
        kept = visible is not None and visible.running.is_dir()
        return fitter(labels, Checkpoint(visible.running / chunk_name(labels) if visible and kept else None))

    def collect(
        turn: list[list[str]], own: Future[list[Outcome]]
    ) -> Iterator[tuple[list[Outcome], list[Outcome]]]:
        for outcomes in store(turn, own):
            yield outcomes, own.result()

    def store(turn: list[list[str]], own: Future[list[Outcome]]) -> Iterator[list[Outcome]]:
        if count == 1 and folder is None:
            yield own.result()
            return
        images = hosts.on_each(lambda: pack_chunk(own.result(), draws=draws))
        stored: list[list[Outcome]] = []
        if folder is not None:
            hosts.on_first(lambda: stored.extend(map(unpack_chunk, map(folder.add, turn, images))))
        if stored:
            yield from stored
        else:
            for outcomes in map(unpack_chunk, images[: len(turn)]):
                yield outcomes if folder is None else [replace(each, posterior=None) for each in outcomes]

    waiting: deque[tuple[list[list[str]], Future[list[Outcome]]]] = deque()
    with ThreadPoolExecutor(_UNDER_WAY, "robabc-batch") as pool:
        try:
            for turn in rounds:
                waiting.append((turn, pool.submit(fit, turn[number] if number < len(turn) else [])))
                if len(waiting) > _UNDER_WAY:
                    yield from collect(*waiting.popleft())
            while waiting:
                yield from collect(*waiting.popleft())
        finally:
            fitter.stop.set()
