"""One chunk of a batch, from its models to their outcomes. Models of one shape advance together."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from robabc_jax.base.errors import ConvergenceError, InputError
from robabc_jax.base.trees import on_host, seed_key, stack, take
from robabc_jax.base.warning_records import Kind
from robabc_jax.core.estimation import Target, default_simulations, solve, solve_from
from robabc_jax.core.problem import Problem
from robabc_jax.fitting.continuing import OtherCodeError, take_up
from robabc_jax.fitting.estimates import check_converged, describe_estimate
from robabc_jax.fitting.pooling import pool_of_estimate, run_poolings
from robabc_jax.fitting.posteriors import assemble
from robabc_jax.fitting.preparing import HandOver, check_route, estimating, prepare, serving
from robabc_jax.fitting.running import Sampling, run_fits
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.jit.compiling import repeating
from robabc_jax.jit.fingerprints import fingerprints_in
from robabc_jax.jit.hardware import on_the_host, plan_for
from robabc_jax.jit.threads import taking_turns
from robabc_jax.jit.workers import Workers, signature
from robabc_jax.models.interface.model import Model
from robabc_jax.results.outcomes import STATISTICS, Outcome
from robabc_jax.results.tails import tests_of
from robabc_jax.samplers.methods import Request
from robabc_jax.storage.checkpoint import Chains, Checkpoint
from robabc_jax.storage.identity import ENGINE, Identity, identify_model, model_differences, stream_of
from robabc_jax.storage.stopping import saving_on_stop

# What one data set can cause. Anything else is a fault in the code, and stops the batch.
FAILURES = (InputError, ConvergenceError, np.linalg.LinAlgError, ArithmeticError)
# Numbers simulated for H and J. They only scale the samplers, so a batch spends an eighth of a single fit's.
_MOMENT_BUDGET = 2**16
# Fits in one call on a CPU: enough to hide the cost of the call.
_CPU_WIDTH = 4


class Stopped(Exception):
    """The batch was interrupted on another thread."""


@dataclass(frozen=True)
class Solve:
    """``(None, (problem, key data)) -> Target``."""

    simulations: int

    def __call__(self, _: None, item: tuple[Problem, Any]) -> Target:
        return solve_from(item[0], item[0].start, item[1], self.simulations)


@dataclass(frozen=True)
class Settings:
    """The checked options of ``batch``."""

    request: Request
    seed: int
    precision: str | None
    simulations: int | None
    weights: bool
    draws: bool
    memory: float
    device: str | None
    devices: list[Any]  # this host's
    few: int = 0  # If only so many fits in a row are alike, they are a chunk, and are compiled lightly.


@dataclass
class _Fit:
    label: str
    model: Model
    stream: tuple[int, ...]
    identity: Identity
    target: Any = None


def footprint(model: Model, request: Request) -> int:
    """A generous estimate of the bytes that one fit holds on the host while its chunk is under way."""
    problem = model.problem
    arrays = sum(np.asarray(leaf).nbytes for leaf in jax.tree.leaves(problem))
    ess, size = request.ess or 4000, problem.parameters.size
    chains, noise = request.chains or max(4, ess // 100), math.prod(problem.noise_shape)
    return 40 * arrays + 48 * chains * noise + 130 * ess * size


def _users_code(model: Model) -> list[str]:
    """What each piece of it computes. A built-in model with NumPyro's own priors has none."""
    return [each.digest for each in fingerprints_in(jax.tree.structure(model.problem))]


def _grouped(fits: Iterable[_Fit], key: Callable[[_Fit], Hashable]) -> Iterable[list[_Fit]]:
    groups = defaultdict(list)
    for fit in fits:
        groups[key(fit)].append(fit)
    return groups.values()


@dataclass(kw_only=True)
class Fitter:
    """Fits chunks on this host's devices. Several threads may use it at once."""

    build: Callable[[str], Model]
    settings: Settings
    width: int  # fits in one call on an accelerator
    memory: float  # bytes for one chunk
    identified: bool  # whether each model is to be recognised when the batch resumes
    built_in: bool  # whether the models are built without any code of the user's
    chains: dict[str, Chains] = field(default_factory=dict)
    # The user's code may run NumPyro, whose state is global, so only the thread that holds this runs any.
    _users_code: threading.Lock = field(default_factory=threading.Lock)
    stop: threading.Event = field(default_factory=threading.Event)

    def __post_init__(self) -> None:
        self.wide = plan_for(self.settings.devices[0]) != "cpu"
        few = bool(self.settings.few)
        self._workers = Workers(
            self.settings.devices, self.width if self.wide else 1 if few else _CPU_WIDTH, brief=few
        )
        self._one_by_one = Workers(self.settings.devices, 1)

    def __call__(self, labels: Sequence[str], checkpoint: Checkpoint) -> list[Outcome]:
        outcomes: dict[str, Outcome] = {}
        with saving_on_stop(checkpoint.write), repeating(not self.settings.few), taking_turns():
            for held in self._within_memory(labels, outcomes):
                # A fit that was handed over has no outcome yet, and another model.
                while held := [fit for fit in held if fit.label not in outcomes]:
                    for alike in _grouped(held, lambda fit: signature(on_host(fit.model.problem))):
                        runtime = Runtime.choose(
                            alike[0].model.problem, self.settings.device, self.settings.precision
                        )
                        alone = self.running_users_code if _users_code(alike[0].model) else nullcontext
                        with alone(), runtime.hosting():
                            if self._in_force(alike, outcomes):
                                self._sample(
                                    self._estimate(alike, runtime, outcomes), runtime, checkpoint, outcomes
                                )
        return [outcomes[label] for label in labels]

    @contextmanager
    def running_users_code(self) -> Iterator[None]:
        with taking_turns(False), self._users_code, taking_turns():
            yield

    def _check_stop(self) -> None:
        if self.stop.is_set():
            raise Stopped

    @contextmanager
    def _failing(self, fit: str | _Fit, outcomes: dict[str, Outcome]) -> Iterator[None]:
        self._check_stop()
        try:
            try:
                yield
            except HandOver as handed:
                assert isinstance(fit, _Fit)
                fit.model = handed.model()
        except FAILURES as error:
            known = {"label": fit} if isinstance(fit, str) else self._known(fit)
            outcomes[known["label"]] = Outcome(status="failed", reason=str(error), engine=ENGINE, **known)

    @staticmethod
    def _known(fit: _Fit) -> Any:
        return {"label": fit.label, "identity": fit.identity, "n_obs": fit.model.labels.n_obs}

    def _within_memory(self, labels: Sequence[str], outcomes: dict[str, Outcome]) -> Iterator[list[_Fit]]:
        held: list[_Fit] = []
        size, alone = 0, nullcontext if self.built_in else self.running_users_code
        for label in labels:
            with alone(), on_the_host(), self._failing(label, outcomes):
                model = serving(self.build(label), self.settings.request, self.chains.get(label))
                identity = identify_model(model, {}) if self.identified else {}
                held.append(_Fit(label, model, stream_of(self.settings.seed, label), identity))
                size += footprint(model, self.settings.request)
            if size >= self.memory:
                yield held
                held, size = [], 0
        yield held

    def _in_force(self, fits: list[_Fit], outcomes: dict[str, Outcome]) -> bool:
        """A later builder may have changed a global that these models read. Their own sets it back."""
        if not (code := _users_code(fits[0].model)):
            return True
        with suppress(*FAILURES):
            if set(_users_code(self.build(fits[0].label))) == set(code):
                return True
        for fit in fits:
            with self._failing(fit, outcomes):
                raise InputError(
                    "The model's code computed something else when it was built again. Let the function "
                    "that builds it set all that it reads, and draw no random numbers of its own."
                )
        return False

    def _workers_for(self, problem: Problem) -> Workers:
        # Spare items are solved too, which for large data costs more than a call.
        return self._one_by_one if not self.wide and problem.y.size > 2048 else self._workers

    def _estimate(self, fits: list[_Fit], runtime: Runtime, outcomes: dict[str, Outcome]) -> list[_Fit]:
        problems = [on_host(fit.model.problem, runtime.estimating) for fit in fits]
        keys = np.array([seed_key(*fit.stream) for fit in fits])
        simulations = max(
            self.settings.simulations or default_simulations(problems[0], _MOMENT_BUDGET),
            2 * problems[0].parameters.size + 2,
        )
        solved, targets = [], None
        if not self.settings.few:
            targets = self._workers_for(problems[0]).map(Solve(simulations), None, (stack(problems), keys))
        for index, fit in enumerate(fits):
            with self._failing(fit, outcomes), estimating(fit.model, self.settings.request):
                fit.target = targets and take(targets, (index, ...))
                if not (fit.target and fit.target.converged) or fit.target.flat:
                    with runtime.solving(problems[index]):
                        fit.target = on_host(solve(problems[index], keys[index], simulations, lightly=True))
                check_converged(fit.model, fit.target)
                solved.append(fit)
        return solved

    def _sample(
        self, fits: list[_Fit], runtime: Runtime, checkpoint: Checkpoint, outcomes: dict[str, Outcome]
    ) -> None:
        prepared, ready = [], []
        for fit in fits:
            with self._failing(fit, outcomes):
                workers = self._workers_for(fit.model.problem)
                own = prepare(
                    fit.model, self.settings.request, fit.target, runtime, fit.stream, workers, alone=False
                )
                prepared.append((fit, own))
        self._screen(prepared, checkpoint)
        for fit, own in prepared:
            with self._failing(fit, outcomes):
                if own.pooling and own.pooling.pool:
                    own.take_pool(own.pooling.pool)
                self._begin(fit, own)
                ready.append((fit, own))

        def after_call() -> None:
            if checkpoint.path is not None:
                checkpoint.note({fit.label: own.chains(fit.identity) for fit, own in ready})
            self._check_stop()

        run_fits([own for _, own in ready], after_call)
        for fit, own in ready:
            with self._failing(fit, outcomes):
                outcomes[fit.label] = self._outcome(fit, own)

    def _screen(self, prepared: Sequence[tuple[_Fit, Sampling]], checkpoint: Checkpoint) -> None:
        screened = [(fit, own, self.chains.get(fit.label, {})) for fit, own in prepared if own.pooling]
        poolings = [own.pooling for _, own in prepared if own.pooling]
        for pooling, (_, _, chains) in zip(poolings, screened, strict=True):
            pooling.restore(chains.get("screenings"))

        def after_call() -> None:
            if checkpoint.path is not None:
                fresh = (each for each in screened if "progress" not in each[2])
                checkpoint.note({fit.label: own.begun(fit.identity) for fit, own, _ in fresh})
            self._check_stop()

        if poolings:
            run_poolings(poolings, prepared[0][1].workers, after_call)

    def _begin(self, fit: _Fit, ready: Sampling) -> None:
        chains = self.chains.pop(fit.label, {})
        if "progress" in chains and not (
            self.identified and model_differences(chains["identity"], fit.identity, fit.model)
        ):
            with suppress(OtherCodeError):
                if take_up(ready, chains, self._check_stop):
                    return
        ready.begin()

    def _outcome(self, fit: _Fit, finished: Sampling) -> Outcome:
        check_route(finished)
        root = None if fit.target.on_boundary else fit.target.position
        pool = finished.pool or pool_of_estimate(fit.model, fit.target)
        found = describe_estimate(fit.model, fit.target, root, pool, weights=self.settings.weights)
        posterior = assemble(finished, found, seed=self.settings.seed, seconds={})
        rows, of_the_run = posterior._summary, {Kind.NOT_CONVERGED, Kind.FAILED_STEPS, Kind.NOT_FINITE}
        reasons = [each.text for each in posterior._warning_records if each.kind in of_the_run]
        others = [each for each in posterior._warning_records if each.kind not in of_the_run]
        return Outcome(
            **self._known(fit),
            status="unreliable" if reasons else "ok",
            engine=ENGINE,
            reason=" ".join(reasons),
            warnings=tuple(each.text for each in others),
            kinds=tuple(each.kind.value for each in others),
            terms=posterior.terms,
            tests=tests_of(posterior),
            parameters=tuple(posterior._kinds.items()),
            statistics=np.array([[row[key] for key in STATISTICS] for row in rows.values()]),
            route=posterior.route,
            posterior=lambda: posterior,
        )
