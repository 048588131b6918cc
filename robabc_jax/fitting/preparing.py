"""From a model and a request to a fit that is ready to run, for single fits, batches and NumPyro alike."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from robabc_jax import route
from robabc_jax.base.errors import ConvergenceError
from robabc_jax.core.estimation import Target
from robabc_jax.fitting.conflicts import find_conflicts
from robabc_jax.fitting.pooling import Demand, Pooling, has_screenings, plain_pool
from robabc_jax.fitting.running import Sampling
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.jit.workers import Workers
from robabc_jax.models.interface.model import Model
from robabc_jax.samplers.legs import Leg, plan_legs
from robabc_jax.samplers.methods import METHODS, Request
from robabc_jax.storage.checkpoint import Chains


class HandOver(Exception):
    """A NumPyro model's equations have no root, or their sampler is slow. NUTS takes over on ``model()``."""

    def __init__(self, model: Model, why: str) -> None:
        self._build: Any = model.other
        self._why = why

    def model(self) -> Model:
        model = self._build()
        model.specification = replace(
            model.specification, equations=route.because(route.NO_EQUATIONS, self._why)
        )
        return model


def serving(model: Model, request: Request, chains: Chains | None = None) -> Model:
    """The version of the model that suits the request, and any stored ``chains``."""
    if model.unpadded is not None:
        if chains is not None and not chains.get("padded"):
            return model.unpadded(dense="padded" not in chains)  # Release 0.2 had only the paper's equations.
        return model.unpadded() if request.long and not model.problem.functions.extensions.costly else model
    named = METHODS.get(request.method)
    if model.other is None or request.open or (named and not named.robust):
        return model
    with_equations = named is None or named.equations
    return model if with_equations == (model.problem.remainder is None) else model.other()


def _may_hand_over(model: Model, request: Request) -> bool:
    return request.open and model.other is not None and model.problem.remainder is None


@contextmanager
def estimating(model: Model, request: Request) -> Iterator[None]:
    try:
        yield
    except ConvergenceError as error:
        if _may_hand_over(model, request):
            raise HandOver(model, "the model's clipped score has no root") from error
        raise


def legs_of(model: Model, request: Request, target: Target, runtime: Runtime, **case: bool) -> list[Leg]:
    rows = model.labels.n_obs if model.labels.formula else None
    other = _may_hand_over(model, request)
    return plan_legs(
        request, model.problem, target, rows=rows, wide=runtime.wide, without_equations=other, **case
    )


def prepare(
    model: Model,
    request: Request,
    target: Target,
    runtime: Runtime,
    stream: tuple[int, ...],
    workers: Workers,
    *,
    alone: bool = True,
    markov: bool = False,
    agreed: Callable[[Any], Any] = lambda each: each,
) -> Sampling:
    """``agreed`` makes arrays the same on every host: those that round differently must sample one target.

    A fit that has a ``pooling`` must then be given its pool.
    """
    problem, target = agreed((model.problem, target))
    with runtime.hosting():
        conflicts = find_conflicts(model, target)
    case = {"alone": alone, "few": workers.brief, "markov": markov, "far_prior": bool(conflicts)}
    legs = legs_of(model, request, target, runtime, **case)
    fit = Sampling(model, problem, target, legs, runtime, stream, workers, conflicts)
    if not METHODS[fit.sampler.name].robust:
        return fit
    if not all(each.reachable for each in conflicts):
        raise fit.failure(
            f"The posterior then lies far from the robust estimate, where method {fit.sampler.name} "
            "cannot sample it."
        )
    demand = Demand(fit.sampler.driver.ess, alone, named=request.ess is not None)
    if not METHODS[fit.sampler.name].equations:
        return fit
    if has_screenings(model):
        fit.pooling = Pooling(model, target, stream, demand, runtime.wide)
    elif (pool := plain_pool(model, target, demand)) is not None:
        fit.take_pool(pool)
    return fit


def check_route(fit: Sampling) -> None:
    """After the run."""
    if (following := fit.following) is not None:
        raise HandOver(fit.model, following.rule.why)
