"""What ``robabc doctor`` checks and times on a device."""

import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

import robabc_jax as rabc
from robabc_jax.base.trees import on_host
from robabc_jax.fitting.runtime import Runtime
from robabc_jax.jit.compiling import jitted
from robabc_jax.results.diagnostics import bulk_ess

_STOOLS = "effort ~ Type + (1 | Subject)"
_LEVELS = np.array([0.025, 0.5, 0.975])
# Of the paper's model of ergoStool, from an independent implementation: θ̃, and the quantiles of the exact
# posterior and of Algorithm 1's at a bandwidth of 1. Their own Monte Carlo error is negligible here.
_ESTIMATE = (8.4737972, 3.9378164, 2.240058, 0.71463143, 1.907276, 1.2990215)
_EXACT = (
    (6.9894, 8.4451, 9.8752), (2.7518, 3.9325, 5.115), (1.0614, 2.2409, 3.4201),
    (-0.4659, 0.7171, 1.8971), (0.7588, 2.5397, 8.7465), (0.8255, 1.448, 2.8555),
)  # fmt: skip
_SMOOTHED = (
    (6.517, 8.421, 10.321), (2.292, 3.927, 5.564), (0.606, 2.24, 3.892),
    (-0.903, 0.719, 2.35), (0.194, 2.469, 10.23), (0.473, 1.481, 3.811),
)  # fmt: skip
# In standard errors of the estimate, and in Monte Carlo errors.
_ESTIMATE_TOLERANCE, _TOLERANCE = 0.01, 4.5
_RESPONSES = 32

Result = dict[str, Any]


def _stools() -> Any:
    priors: Any = {"prior_fixed": "Normal(0, 10)", "prior_variance": "HalfCauchy(7)"}
    return rabc.from_formula(_STOOLS, rabc.dataset("ergoStool"), guard=False, **priors)


def _sample(model: Any, device: str, **options: Any) -> Any:
    return rabc.sample(model, device=device, progress=False, **options)


def _estimate(device: str) -> Result:
    """Under ``jit``, since so small an estimate would otherwise be left to the host."""
    model = _stools()
    runtime = Runtime.choose(model.problem, device, None)
    with runtime.using(runtime.estimating):
        found = jax.device_get(jitted(rabc.estimate)(on_host(model, runtime.estimating)))
    gap = float(np.max(np.abs(found.theta - _ESTIMATE) / found.se))
    return {"passed": gap < _ESTIMATE_TOLERANCE, "found": f"off by {gap:.1g} standard errors"}


def against(posterior: Any, quantiles: Any) -> Result:
    """By the share of the draws below each of a parameter's reference quantiles."""
    gaps = [
        abs(np.mean(draws <= value) - level)
        * (max(min(bulk_ess(draws), bulk_ess(1.0 * (draws <= value)) or np.inf), 1) / level / (1 - level))
        ** 0.5
        for draws, own in zip(posterior.draws.values(), quantiles, strict=True)
        for level, value in zip(_LEVELS, own, strict=True)
    ]
    found = " ".join([f"quantiles within {max(gaps):.1f} Monte Carlo errors", *posterior.warnings])
    return {"passed": bool(max(gaps) < _TOLERANCE and not posterior.warnings), "found": found}


def _counts(device: str) -> Result:
    """Unclipped, the statistic of a Poisson mean is sufficient, so the posterior is one integral."""
    counts, grid = np.random.default_rng(0).poisson(4, 60), np.linspace(0.5, 2.5, 20_001)
    log_density = counts.sum() * grid - counts.size * np.exp(grid) - grid**2 / 8
    masses = np.cumsum(np.exp(log_density - log_density.max()))
    model = rabc.from_formula(
        "y ~ 1", {"y": counts}, family="poisson", c1=np.inf, guard=False, prior_fixed="Normal(0, 2)"
    )
    return against(_sample(model, device), [np.interp(_LEVELS, masses / masses[-1], grid)])


def _repeats(device: str) -> Result:
    first, second = (np.array(list(_sample(_stools(), device).draws.values())) for _ in range(2))
    same = np.array_equal(first, second)
    return {"passed": same, "found": "the same draws" if same else "other draws"}


CHECKS: dict[str, Callable[[str], Result]] = {
    "the robust estimate": _estimate,
    "the exact sampler": lambda device: against(_sample(_stools(), device), _EXACT),
    "Algorithm 1": lambda device: against(
        _sample(_stools(), device, method="mcmc", bandwidth=1.0), _SMOOTHED
    ),
    "a count model": _counts,
    "a seed, twice": _repeats,
}


def _single(ess: int | None, device: str) -> float:
    return float(_sample(_stools(), device, ess=ess).summary()["ess"].min())


def _batch(device: str) -> float:
    data, noise = rabc.dataset("ergoStool"), np.random.default_rng(0).normal(0, 0.3, (_RESPONSES, 36))
    table = {name: data[name] for name in ("Type", "Subject")}
    table |= {f"y{number}": data["effort"] + own for number, own in enumerate(noise)}
    fits = rabc.batch(
        "~ Type + (1 | Subject)", table, responses="y*", guard=False, device=device, progress=False
    )
    return float(fits.summary().groupby("fit")["ess"].min().sum())


# Each takes the device, and gives its effective draws.
TIMINGS: dict[str, Callable[[str], float]] = {
    "a default fit of ergoStool": partial(_single, None),
    "the same to an ESS of 200,000": partial(_single, 200_000),
    f"a batch of {_RESPONSES} synthetic responses": _batch,
}


def timed(run: Callable[[str], float], device: str) -> Result:
    """The first call compiles whatever the checks have not."""
    found: Result = {"passed": True}
    for call in ("first", "second"):
        started = time.perf_counter()
        found["ess"] = run(device)
        found[call] = time.perf_counter() - started
    return found
