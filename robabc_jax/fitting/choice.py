"""Which version of a model serves a request, where it has several."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from robabc_jax.core.errors import ConvergenceError
from robabc_jax.core.model import Model
from robabc_jax.fitting.running import Sampling
from robabc_jax.samplers.methods import METHODS, Request


def serving(model: Model, request: Request) -> Model:
    named = METHODS.get(request.method)
    if request.long and model.unpadded is not None and not model.problem.functions.extensions.costly:
        return model.unpadded()
    if model.other is None or request.open or (named and not named.robust):
        return model
    with_equations = named is None or named.equations
    return model if with_equations == (model.problem.remainder is None) else model.other()


class TrialFailed(Exception):
    """The equations have no root, or their sampler is slow. ``other`` builds the model that takes over."""

    def __init__(self, other: Callable[[], Model]) -> None:
        self.other = other


class Trial:
    """Does nothing unless the method is left open, and the model has a version without equations."""

    def __init__(self, model: Model, request: Request) -> None:
        self._other = model.other if request.open and model.problem.remainder is None else None

    @contextmanager
    def estimating(self) -> Iterator[None]:
        try:
            yield
        except ConvergenceError as error:
            if self._other:
                raise TrialFailed(self._other) from error
            raise

    def begin(self, fit: Sampling) -> None:
        if fit.conflicts:  # A prior far from the data is no fault of the sampler, and only this one names it.
            self._other = None
        if self._other:
            fit.sampler = fit.sampler.on_trial()

    def judge(self, fit: Sampling) -> None:
        if self._other and fit.sampler.gave_up(fit.progress):
            raise TrialFailed(self._other)
