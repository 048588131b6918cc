"""``batch``: many fits, in chunks, on every device and host, with nothing lost."""

import json
import math
import os
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from dataclasses import asdict, replace
from typing import Any

import jax

from robabc_jax.api.formulas import from_formula
from robabc_jax.api.options import check_names, options_of
from robabc_jax.batches.chunk import FAILURES, Fitter, footprint
from robabc_jax.batches.jobs import Jobs, jobs_of_formula, jobs_of_models
from robabc_jax.batches.resuming import Earlier, earlier_chains, earlier_fits, holds
from robabc_jax.core.errors import InputError, check_whole, warn
from robabc_jax.core.model import Model
from robabc_jax.core.threads import cores
from robabc_jax.fitting import hosts
from robabc_jax.fitting.hosts import check_hosts_agree
from robabc_jax.fitting.runtime import check_precision, check_seed, find_devices, progress_bar
from robabc_jax.results.batch import Batch, Outcome
from robabc_jax.results.posterior import Posterior
from robabc_jax.samplers.methods import Request
from robabc_jax.storage.batch_folder import BatchFolder, chunk_name, pack_chunk, unpack_chunk
from robabc_jax.storage.checkpoint import Checkpoint
from robabc_jax.storage.identity import digest, identify
from robabc_jax.storage.stopping import saving_on_stop

# Chunks under way at once: while one is on the devices, the host builds or summarises another.
_UNDER_WAY = 2
# The most fits in a chunk, for each core of a CPU and for each accelerator.
_FITS_A_CORE, _FITS_A_DEVICE = 16, 256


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

    A fit's draws depend on ``seed``, its label and its model, not on the other fits or the hardware's count
    of devices and hosts. The options not listed here are those of ``sample``, ``estimate`` and, for a
    formula, ``from_formula``.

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
        memory: gigabytes for the fits under way. It sets the size of the chunks, and changes no result.
    """
    request = Request(method=method, ess=ess, bandwidth=bandwidth, acceptance=acceptance, chains=chains)
    check_seed(seed)
    check_whole(1, simulations=simulations)
    if not (isinstance(memory, int | float) and 0 < memory < math.inf):
        raise InputError(f"memory is a positive number of gigabytes, not {memory!r}")
    if reduce is not None and not callable(reduce):
        raise InputError("reduce must be a function of a posterior")
    draws = (reduce is None or out is not None) if draws is None else draws
    if reduce is not None and out is not None and not draws:
        raise InputError("reduce with out needs draws=True, or a resumed batch could not reduce its fits")
    devices = [each for each in find_devices(device) if each.process_index == jax.process_index()]
    precision = check_precision(precision, devices[0].platform)
    jobs = _jobs(fits, data, by, responses, options)

    run = {"seed": seed, "precision": precision, "simulations": simulations, "weights": weights}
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
        outcomes = known | earlier.outcomes
        pending = [label for label in jobs.keys if label not in outcomes]
        # Without a common file system, another host finds no folder here, or that of another batch.
        visible = folder if folder is not None and holds(folder, identity) else None
        under_way, notes = earlier_chains(visible, pending) if visible else ({}, [])
        size = _chunk_size(jobs, pending, request, devices, memory * 1e9 / _UNDER_WAY)
        fitter = Fitter(
            build=lambda label: jobs.build(jobs.keys[label]),
            request=request,
            device=device,
            devices=devices,
            width=math.ceil(size / len(devices)),
            memory=memory * 1e9 / _UNDER_WAY,
            identified=out is not None and jobs.digests is None,
            chains=under_way,
            **run,  # type: ignore[arg-type]
        )
        reduced = {}

        def take_in(finished: Sequence[Outcome]) -> None:
            for outcome in finished:
                outcomes[outcome.label] = outcome if draws else replace(outcome, posterior=None)
            for outcome in finished:
                if reduce is not None and outcome.posterior is not None:
                    with fitter.users_code:
                        posterior = _with_model(outcome.posterior(), jobs, outcome.label)
                        reduced[outcome.label] = reduce(posterior)

        def write_summary() -> None:
            if folder is not None and hosts.is_first() and outcomes:
                folder.write_summary(outcomes[label] for label in jobs.keys if label in outcomes)
                if len(outcomes) == len(jobs.keys):
                    folder.tidy()

        take_in(list(earlier.outcomes.values()))
        bar = stack.enter_context(
            progress_bar(progress, total=len(jobs.keys), initial=len(outcomes), unit="fit")
        )
        chunks = [pending[low : low + size] for low in range(0, len(pending), size)]
        results = _finished(chunks, fitter, folder, visible, draws or reduce is not None)
        with saving_on_stop(write_summary), closing(results):
            for finished in results:
                take_in(finished)
                if bar is not None:
                    bar.update(len(finished))
        hosts.on_first(write_summary)

    result = Batch(
        {key: outcomes[label] for label, key in jobs.keys.items()},
        {key: reduced[label] for label, key in jobs.keys.items() if label in reduced},
        (*earlier.notes, *notes),
    )
    warn(result.warnings)
    return result


def _jobs(fits: Any, data: Any, by: Any, responses: Any, options: dict[str, Any]) -> Jobs:
    if isinstance(fits, str):
        check_names("batch", options, options_of(batch, from_formula))
        return jobs_of_formula(fits, data, by, responses, options, from_formula.__kwdefaults__ or {})
    if not isinstance(fits, Mapping):
        raise InputError(f"batch takes a formula or a mapping of labels to models, not {type(fits).__name__}")
    given = {"data": data, "by": by, "responses": responses} | options
    if unused := [name for name, value in given.items() if value is not None]:
        raise InputError(f"{', '.join(unused)} cannot be used with a mapping of models, only with a formula")
    return jobs_of_models(fits)


def _with_model(posterior: Posterior, jobs: Jobs, label: str) -> Posterior:
    """A posterior that came from a folder or from another host has left its model behind."""
    if posterior.model is None:
        with suppress(*FAILURES):  # An earlier release may have fitted what this one refuses.
            return replace(posterior, model=jobs.build(jobs.keys[label]))
    return posterior


def _chunk_size(jobs: Jobs, pending: list[str], request: Request, devices: list[Any], memory: float) -> int:
    """By the first model that can be built. A chunk of larger ones is split as it is fitted."""
    platform = devices[0].platform
    size = _FITS_A_CORE * min(cores(), 16) if platform == "cpu" else _FITS_A_DEVICE * len(devices)
    size = min(size, math.ceil(len(pending) / jax.process_count()))
    for label in pending[:8]:
        with suppress(*FAILURES):
            size = min(size, int(memory // footprint(jobs.build(jobs.keys[label]), request, platform)))
            break
    return max(1, min(map(json.loads, hosts.exchange(json.dumps(size).encode()))))


def _finished(
    chunks: list[list[str]],
    fitter: Fitter,
    folder: BatchFolder | None,
    visible: BatchFolder | None,
    draws: bool,
) -> Generator[list[Outcome], None, None]:
    """The outcomes of each chunk, once it is stored. The hosts take the chunks in turn."""
    count, number = jax.process_count(), jax.process_index()
    rounds = [chunks[low : low + count] for low in range(0, len(chunks), count)]

    def fit(labels: list[str]) -> list[Outcome]:
        kept = visible is not None and visible.running.is_dir()
        return fitter(labels, Checkpoint(visible.running / chunk_name(labels) if visible and kept else None))

    def collect(turn: list[list[str]], own: Future[list[Outcome]]) -> Iterator[list[Outcome]]:
        if count == 1 and folder is None:
            yield own.result()
            return
        images = hosts.on_each(lambda: pack_chunk(own.result(), draws=draws))
        stored: list[list[Outcome]] = []
        if folder is not None:
            hosts.on_first(lambda: stored.extend(map(folder.add, turn, images)))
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
