"""What can be shown without an accelerator: the programs lower for one, and float32 is enough."""

import dataclasses
import re
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import numpyro.distributions as dist
import pytest

import robabc_jax as rabc
from robabc_jax.base.trees import on_host, seed_key, stack
from robabc_jax.batches.chunk import Solve
from robabc_jax.core.estimation import solve_from
from robabc_jax.jit.compiling import jitted
from robabc_jax.jit.hardware import running_on
from robabc_jax.jit.workers import mapped
from robabc_jax.samplers.engine.calls import Carrying
from robabc_jax.samplers.engine.independent import Independent, Stretch
from robabc_jax.samplers.engine.loop import Advance, Block
from robabc_jax.samplers.legs import plan_legs
from robabc_jax.samplers.methods import Request
from tests.support import (
    ERGO,
    ESTIMATES,
    PAPER_PRIORS,
    POSTERIORS,
    assert_matches_reference,
    assert_same_posterior,
)

MODELS = {
    "slopes": lambda: rabc.from_formula(ESTIMATES["sleepstudy"]["formula"], rabc.dataset("sleepstudy")),
    "poisson": lambda: rabc.from_formula(
        ESTIMATES["epilepsy"]["formula"], rabc.dataset("epilepsy"), family="poisson"
    ),
    "herds": lambda: rabc.from_formula(
        "incidence ~ period + (1 | herd)", rabc.dataset("cbpp"), family="negative_binomial"
    ),
}
LEVEL = 1e6


def faults(function, item):
    """What keeps ``function``, over a batch of items, from running on a GPU or TPU alone in float32."""
    program = jax.jit(partial(jitted(mapped, static=(0, 1)), function, "cuda", None))
    with running_on(jax.devices()[0], "cuda", x64=False):
        traced = program.trace(stack([item, item]))
        found = {"callback"} if re.search(r"\b(\w+_callback|debug_print)\b", str(traced.jaxpr)) else set()
        if not found:
            module = jax.export.export(program, platforms=("cuda", "tpu"))(stack([item, item])).mlir_module()
            assert "stablehlo.while" in module
            found = set(
                re.findall(r"custom_call @\S*(callback|lapack)", module) + re.findall(r"[x<](f64)>", module)
            )
    return found


def test_a_callback_in_a_loop_would_be_found():
    def chatty(_, x):
        return jax.lax.fori_loop(
            0, 3, lambda i, x: jax.pure_callback(np.sin, x, x, vmap_method="expand_dims"), x
        )

    assert faults(chatty, np.ones(2, np.float32)) == {"callback"}


@pytest.fixture(scope="module", params=MODELS)
def problem(request):
    return on_host(MODELS[request.param]().problem, np.float32)


def test_the_estimate_lowers_for_cuda_and_tpu(problem):
    assert not faults(Solve(400), (problem, seed_key(0)))


@pytest.mark.slow_cases("slopes-classical", "slopes-mcmc")
@pytest.mark.parametrize(
    ("problem", "name"),
    [
        ("slopes", "exact"),
        ("slopes", "mcmc"),
        ("slopes", "classical"),
        ("poisson", "adjusted"),
        ("herds", "adjusted"),
    ],
    indirect=["problem"],
)
def test_each_sampler_lowers_for_cuda_and_tpu(problem, name):
    def zeros(function, *arguments):
        with jax.enable_x64(False):
            return jax.tree.map(
                lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments)
            )

    solved = zeros(lambda own: solve_from(own, own.start, seed_key(0), 400), problem)
    method = plan_legs(Request(method=name), problem, replace(solved, smooth=name != "adjusted"), wide=True)[
        0
    ].sampler
    kernel, shape = method.driver.kernel, method.driver.shape
    target = method.target(problem, solved)
    state, one = zeros(lambda own: kernel.init(own, shape.lanes), target), np.int32(1)
    tuning = on_host(method.driver.warmup.first().tuning, np.float32)
    program, item = Advance(kernel, shape.ahead), Block(0 * one, state, seed_key(0), tuning, one, one)
    if kernel.is_independent(tuning):
        program, item = (
            Independent(kernel, shape.width, shape.steps),
            Stretch(0 * one, seed_key(0), tuning, one, one),
        )
    assert not faults(Carrying(program), (stack([target]), item))


def ergo(level):
    """The reference model with ``level`` added to the response, whose residual sd is about 1."""
    data = rabc.dataset("ergoStool")
    centres = {name: level * (name == "Intercept") for name in list(ESTIMATES["ergoStool"]["robust"])[:4]}
    priors = {name: dist.Normal(centre, 10.0) for name, centre in centres.items()}
    shifted = data.assign(effort=data["effort"] + level)
    return rabc.from_formula(ERGO, shifted, **PAPER_PRIORS | {"prior_fixed": priors})


def in_float32(level, **options):
    posterior = rabc.sample(ergo(level), precision="float32", **options)
    assert posterior.settings["precision"] == "float32" and not posterior.warnings
    return dataclasses.replace(
        posterior, draws=posterior.draws | {"Intercept": posterior.draws["Intercept"] - level}
    )


@pytest.mark.parametrize("level", [0.0, LEVEL])
def test_the_estimate_in_float32_is_the_reference_to_a_hundredth_of_its_error(level):
    found = rabc.estimate(ergo(level), precision="float32")
    reference = np.array(list(ESTIMATES["ergoStool"]["robust"].values())) + level * np.eye(6)[0]
    assert np.max(np.abs(found.theta - reference) / found.se) < 0.01


@pytest.mark.parametrize("level", [0.0, LEVEL])
@pytest.mark.parametrize(
    ("case", "options"),
    [("ergoStool", {"method": "exact"}), ("ergoStool_h1", {"method": "mcmc", "bandwidth": 1.0, "ess": 400})],
)
def test_the_posterior_in_float32_is_the_reference(level, case, options):
    assert_matches_reference(in_float32(level, **options), POSTERIORS[case])


@pytest.mark.slow
def test_the_classical_posterior_in_float32_is_that_in_float64():
    precise = rabc.sample(ergo(0.0), method="classical", seed=1)
    assert_same_posterior(in_float32(LEVEL, method="classical").draws, precise.draws)
