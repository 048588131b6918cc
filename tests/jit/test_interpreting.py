"""NumPy in XLA's place, with XLA as the reference."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import robabc_jax as rabc
from robabc_jax.base.trees import as_key
from robabc_jax.core.estimation import build_target
from robabc_jax.core.newton import find_root
from robabc_jax.jit.compiling import INTERPRETED, jitted
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.jit.interpreting import interpreted
from tests.support import ragged

RNG = np.random.default_rng(0)
A, INDEX = RNG.normal(size=(5, 4, 3)), np.array([3, -1, 0, 3, 7, 1, 3])
SQUARE = RNG.normal(size=(2, 4, 4))
CASES = {
    "gathers": lambda a, i: (
        [a.at[i].get(mode=mode) for mode in ("clip", "fill")] + [a[:, i % 4], a[i % 5, :, i % 3]]
    ),
    "batched gather": lambda a, i: jax.vmap(lambda a, i: a[i], (2, 0), 1)(a, i[:6].reshape(3, 2) % 5),
    "sums": lambda a, i: [a.at[i].add(a[i % 5] ** 2, mode=mode) for mode in ("clip", "drop")],
    "batched sum": lambda a, i: jax.vmap(lambda v, i: jax.ops.segment_sum(v, i, 4), (1, 0))(
        a[:3, :2], i[:6].reshape(2, 3)
    ),
    "setting": lambda a, i: [
        a.at[:, i[:3]].set(-a[:, :3]),
        lax.dynamic_update_slice(a, -a[:2, :2], (i[4], i[2], i[2])),
    ],
    "windows": lambda a, i: [lax.dynamic_slice(a, (i[4], i[5], i[2]), (2, 2, 1)), a[1::2], jnp.pad(a, 1)],
    "products": lambda a, i: [
        jnp.einsum("abc,dbc->cda", a, a),
        jnp.einsum("ab,c->cab", a[..., 0], a[0, 0]),
        a[:0].T @ a[:0, 0],
    ],
    "integers": lambda a, i: [
        i // 2,
        i % -3,
        lax.div(i, -2),
        lax.rem(i, 2),
        lax.select_n(jnp.int32(i % 3), i, -i, 2 * i),
    ],
    "not finite": lambda a, i: [
        jnp.maximum(jnp.log(a), 0),
        jnp.sqrt(a).max(0),
        jnp.sort(jnp.log(a), 1),
        1 / (0 * a),
    ],
    "loops": lambda a, i: [
        lax.scan(lambda total, row: (total + row, total * row), a[0], a),
        lax.while_loop(lambda x: x.max() < i[4], lambda x: x + a**2, 0 * a),
    ],
    "branches": lambda a, i: [lax.cond(i[k] > 0, jnp.negative, jnp.exp, a) for k in (0, 1)],
    "what a loop shares": lambda a, i: lax.fori_loop(
        0, i[0], lambda k, both: (both[0] * jnp.exp(a) + k, jnp.exp(a) + jnp.arange(3)), (a, a)
    ),
    "rounding": lambda a, i: [(jnp.log(a) * size).astype(jnp.int32) for size in (9, 1e12)],
    "random": lambda a, i: [
        jax.random.normal(key, (3, 5), dtype)
        for key, dtype in zip(
            jax.random.split(as_key(jnp.uint32(i[:2] + 9))), ("float32", "float64"), strict=True
        )
    ],
}


def translated(function, *arguments):
    traced = jax.jit(function).trace(*arguments)
    return interpreted(traced)


def assert_as_xla(function, *arguments, tolerance=1e-11):
    program = pickle.loads(pickle.dumps(translated(function, *arguments)))
    found, expected = program(*arguments), jax.jit(function)(*arguments)
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        own = max(tolerance, 1e-5 * (ours.dtype == np.float32))
        np.testing.assert_allclose(ours, theirs, own, own, strict=True)
    return found


@pytest.fixture(autouse=True)
def float64():
    with on_the_host(x64=True):
        yield


@pytest.mark.parametrize("name", CASES)
def test_an_operation_gives_what_xla_does(name):
    assert_as_xla(CASES[name], A, INDEX)


def test_linear_algebra_gives_what_xla_does_and_nan_where_it_fails():
    def routines(a):
        square = a @ a.mT
        values, vectors = jnp.linalg.eigh(square)
        solved = [
            lax.linalg.triangular_solve(square, a, left_side=left, lower=lower, transpose_a=turned)
            for left, lower, turned in ((True, True, False), (True, False, True), (False, True, True))
        ]
        indefinite = square - jnp.array([0, 100.0])[:, None, None] * jnp.eye(4)
        return (
            jnp.linalg.inv(a),
            (vectors / values[:, None]) @ vectors.mT,
            solved,
            jnp.linalg.cholesky(indefinite),
        )

    factors = assert_as_xla(routines, SQUARE, tolerance=1e-8)[-1]
    assert np.isfinite(factors[0]).all() and np.isnan(factors[1, 0, 0])


def unknown(a):
    return jnp.tanh(a)


def sliding(a):
    return jax.vmap(lambda low: lax.dynamic_slice_in_dim(a, low, 2))(jnp.arange(3))


@pytest.mark.parametrize("function", [unknown, sliding])
def test_what_numpy_does_not_cover_is_left_to_xla(function):
    assert translated(function, A) is None
    np.testing.assert_allclose(jitted(function, INTERPRETED)(A), function(A))


def test_the_estimate_of_a_mixed_model_is_that_of_xla():
    problem = rabc.from_formula("y ~ x + (x | a)", ragged(), guard=False).problem
    root = assert_as_xla(find_root, problem, problem.start, np.True_, tolerance=1e-7)
    key_data = np.array([1, 2], np.uint32)
    assert assert_as_xla(
        lambda *given: build_target(*given, 200), problem, root, key_data, tolerance=1e-7
    ).converged
