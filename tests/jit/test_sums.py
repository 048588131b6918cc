"""Sums over groups without a scatter, against XLA's scatter and NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from robabc_jax.jit import sums
from robabc_jax.jit.compiling import jitted
from robabc_jax.jit.hardware import running_on

RANDOM = np.random.default_rng(0)
GROUPS, OTHERS = RANDOM.integers(-2, 45, (2, 3, 301), dtype=np.int32)
VALUES = RANDOM.normal(size=(3, 301, 5)).astype(np.float32)


def segments(values, groups, others):
    return jax.ops.segment_sum(values, groups, 40)


def gradient(values, groups, others):
    return jax.grad(lambda effects: (jnp.sin(effects[groups]) * values[:, 0]).sum())(jnp.arange(45.0))


CASES = {
    "segments, some out of range": lambda *each: segments(*(own[0] for own in each)),
    "clipped": lambda values, groups, _: jnp.ones((40, 5)).at[groups[0]].add(values[0], mode="clip"),
    "two axes": lambda values, groups, others: jnp.ones((45, 5, 40)).at[groups, :, others].add(values),
    "a gradient": lambda *each: gradient(*(own[0] for own in each)),
    "shared groups under vmap": lambda values, groups, _: jax.vmap(segments, (0, None, None))(
        values, groups[0], 0
    ),
    "own groups under vmap": jax.vmap(segments),
    "gradients under vmap": jax.vmap(gradient),
    "in a loop": lambda *each: jax.lax.map(lambda own: segments(*own), each),
}


@pytest.fixture(params=["masked", "sorted"])
def way(request, monkeypatch):
    monkeypatch.setattr(sums, "_LITTLE_WORK", 2**30 if request.param == "masked" else 0)
    sums._summing.cache_clear()
    yield
    sums._summing.cache_clear()


@pytest.mark.parametrize("case", CASES)
def test_an_accelerator_gets_the_same_sums_without_a_scatter(case, way):
    function, arguments = lambda *each: CASES[case](*each), (VALUES, GROUPS, OTHERS)
    assert "scatter" in str(jax.make_jaxpr(function)(*arguments))
    with running_on(jax.devices()[0], "cuda"):
        assert "scatter-add" not in str(jax.make_jaxpr(jitted(function))(*arguments))
        np.testing.assert_allclose(jitted(function)(*arguments), function(*arguments), atol=1e-5)


@pytest.mark.parametrize("rows", [2, 3, 4, 5, 16, 17, 64, 1000])
def test_a_group_keeps_its_digits_and_its_infinities_to_itself(rows, way):
    groups = np.minimum(RANDOM.geometric(0.15, rows) - 1, 19).astype(np.int32)
    values = (10.0 ** (6 - groups / 2) * (1 + RANDOM.random(rows))).astype(np.float32)
    values[0] = np.inf
    found = jax.jit(lambda *each: sums.group_sums(*each, 20))(values[:, None], groups)[:, 0]
    np.testing.assert_allclose(found, np.bincount(groups, values, 20), rtol=2e-6)


def test_inside_a_users_program_only_a_cpu_keeps_its_scatter():
    program = jax.jit(jitted(segments))
    for platform, kept in (("cpu", True), ("cuda", False), ("tpu", False)):
        exported = jax.export.export(program, platforms=[platform])(VALUES[0], GROUPS[0], OTHERS[0])
        assert ("stablehlo.scatter" in exported.mlir_module()) == kept
