"""The pilot run behind ``RobustABC``: it tunes the kernel, and says whether the chains can be trusted."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import on_host, stack
from robabc_jax.core.estimation import Target
from robabc_jax.fitting.estimates import fit_model
from robabc_jax.fitting.pooling import run_alone
from robabc_jax.fitting.posteriors import assemble
from robabc_jax.fitting.preparing import check_route, estimating, prepare
from robabc_jax.fitting.running import run_fits
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.jit.workers import Workers
from robabc_jax.models.interface.model import Model
from robabc_jax.results.estimate import Estimate
from robabc_jax.samplers.engine.driver import Progress
from robabc_jax.samplers.engine.loop import Advance
from robabc_jax.samplers.engine.sampler import Sampler
from robabc_jax.samplers.methods import METHODS, Request

# Steps between two draws, as a share of the steps that one effective draw took in the pilot.
_THINNING = 0.8
_MOST_THINNING = 20
# Rounding, in standard errors, beyond which the exact sampler's solver could not meet its tolerance.
_RESOLUTION = 0.005


class Settings(NamedTuple):
    """The arrays of a tuned kernel. They ride in the state, so that compiled code serves new data too."""

    targets: Any  # a stack of one
    tuning: Any  # the kernel's
    thin: Any
    correction: Any  # (d, k + 1): from what the kernel observes, and a 1, to the position less θ̃


class Pilot(NamedTuple):
    advance: Advance
    settings: Settings
    states: Any  # the pilot's chains, last
    estimate: Estimate
    warnings: tuple[str, ...]
    method: str
    route: dict[str, str]


def run_pilot(model: Model, request: Request, dtype: np.dtype) -> Pilot:
    runtime = Runtime.choose(model.problem, None, None)
    with estimating(model, request):
        target, found = fit_model(model, runtime, 0)
    fit = prepare(
        model,
        request,
        target,
        replace(runtime, sampling=dtype),
        (0,),
        Workers(runtime.devices[:1]),
        markov=True,
    )
    if fit.pooling is not None:
        fit.take_pool(run_alone(fit.pooling, fit.workers))
    _check_precision(target, dtype)
    fit.begin()
    run_fits([fit])
    check_route(fit)
    sampler, run = fit.sampler, fit.progress
    posterior, targets = assemble(fit, found, seed=0, seconds={}), stack([fit.target])
    with runtime.hosting():
        correction = _correction(model, sampler, run, target.position)

    draws_an_effective = run.kept * sampler.driver.shape.chains / max(run.ess, 1)
    thin = max(1, round(run.round.thin * min(_THINNING * draws_an_effective, _MOST_THINNING)))
    settings = Settings(targets, on_host(run.round.tuning, dtype), np.int32(thin), correction.astype(dtype))
    states = jax.tree.map(lambda leaf: np.concatenate(list(leaf), -1), run.states)
    advance = Advance(sampler.driver.kernel, sampler.driver.shape.ahead)
    return Pilot(advance, settings, states, found, tuple(posterior.warnings), sampler.name, posterior.route)


def _check_precision(target: Target, dtype: np.dtype) -> None:
    if np.any(np.finfo(dtype).eps * np.abs(target.position) > _RESOLUTION * target.errors):
        raise InputError(
            f"the posterior is too narrow, for the size of the parameters, to be sampled in {dtype}. "
            "Centre the data, or call numpyro.enable_x64() first"
        )


def _correction(model: Model, sampler: Sampler, run: Progress, centre: Any) -> np.ndarray:
    """The regression adjustment as a linear map, so that it can be applied to one draw at a time."""
    draws, size = run.all_draws().astype(float), len(centre)
    if not METHODS[sampler.name].adjusted:
        return np.eye(size, draws.shape[-1] + 1)
    adjusted = sampler.positions(model.problem, draws).reshape(-1, size) - centre
    draws = draws.reshape(len(adjusted), -1)
    inputs = np.column_stack([draws[:, :size] - centre, draws[:, size:], np.ones(len(draws))])
    return np.linalg.lstsq(inputs, adjusted)[0].T
