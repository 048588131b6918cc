"""Which version of a model serves a request, where it has one with equations and one without."""

from collections.abc import Iterator
from contextlib import contextmanager

from robabc_jax.core.errors import ConvergenceError
from robabc_jax.core.model import Model
from robabc_jax.fitting.running import Sampling
from robabc_jax.samplers.methods import METHODS, Request


def _is_open(request: Request) -> bool:
    return request.method == "auto" and request.bandwidth is None and request.acceptance is None


def serving(model: Model, request: Request) -> Model:
    named = METHODS.get(request.method)
    if model.other is None or _is_open(request) or (named and not named.robust):
        return model
    with_equations = named is None or named.equations
    return model if with_equations == (model.problem.remainder is None) else model.other()


class TrialFailed(Exception):
    """The equations have no root, or their sampler is slow: ``model.other`` takes over."""


class Trial:
    """Does nothing unless the method is left open, and the model has a version without equations."""

    def __init__(self, model: Model, request: Request) -> None:
        self._running = model.other is not None and model.problem.remainder is None and _is_open(request)

    @contextmanager
    def estimating(self) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            if self._running:
                raise TrialFailed from error
            raise

    def begin(self, fit: Sampling) -> None:
        # A prior far from the data is no fault of the sampler's, and only this version can name it.
        self._running &= not fit.conflicts
        if self._running:
            fit.sampler = fit.sampler.on_trial()

    def judge(self, fit: Sampling) -> None:
        if self._running and fit.sampler.gave_up(fit.progress):
            raise TrialFailed
