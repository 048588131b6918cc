"""No program of ours hands LAPACK a batch, on which XLA's threads could wait for each other for ever."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import robabc_jax
from robabc_jax.jit.compiling import jitted
from robabc_jax.jit.lapack import ROUTINES

ROOTS = np.random.default_rng(0).normal(size=(3, 5, 6, 9)).astype(np.float32)
MATRICES = ROOTS @ ROOTS.mT


def batched_calls(lowered):
    calls = [line for line in lowered.as_text().splitlines() if "custom_call @lapack_" in line]
    assert calls
    return [line for line in calls if re.search(r": \(tensor<(\d+x){3}", line)]


def hidden_in_control_flow(a):
    def body(carry):
        return carry[0] + 1, lax.cond(carry[0] > 0, jnp.linalg.inv, lambda b: 2 * b, carry[1])

    return lax.while_loop(lambda carry: carry[0] < 2, body, (0, a))[1]


FUNCTIONS = {
    "eigh": jnp.linalg.eigvalsh,
    "cholesky": jnp.linalg.cholesky,
    "solve": lambda a: jnp.linalg.solve(a, a[..., :2] + 1),
    "qr": lambda a: jnp.linalg.qr(a)[0],
    "svd": jnp.linalg.svdvals,
    "loops": hidden_in_control_flow,
    "gradient": jax.grad(lambda a: jnp.linalg.slogdet(a)[1].sum()),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.cpu_only
def test_batches_become_loops_with_the_same_results(function):
    assert batched_calls(jax.jit(function).lower(MATRICES))
    assert not batched_calls(jax.jit(jitted(function)).lower(MATRICES))
    np.testing.assert_allclose(jitted(function)(MATRICES), function(MATRICES), rtol=1e-4, atol=1e-5)


@pytest.mark.cpu_only
def test_a_users_vmap_makes_no_batch_either():
    mapped = jax.jit(jax.vmap(jax.vmap(jitted(FUNCTIONS["solve"]))))
    assert not batched_calls(mapped.lower(MATRICES))
    np.testing.assert_allclose(mapped(MATRICES), FUNCTIONS["solve"](MATRICES), rtol=1e-4, atol=1e-5)


def test_an_accelerator_keeps_its_batches():
    exported = jax.export.export(jax.jit(jitted(jnp.linalg.cholesky)), platforms=["cuda"])(MATRICES)
    assert "while" not in exported.mlir_module()


def test_every_routine_of_jax_is_known():
    primitives = {value.name for name, value in vars(lax.linalg).items() if name.endswith("_p")}
    without_lapack = {"cholesky_update", "lu_pivots_to_permutation", "symmetric_product"}
    assert primitives - without_lapack <= set(ROUTINES)


def test_the_package_compiles_through_jitted_alone():
    package = Path(robabc_jax.__file__).parent
    found = {path.name for path in package.rglob("*.py") if re.search(r"\bjax\.jit\b", path.read_text())}
    assert found == {"compiling.py", "executables.py", "fingerprints.py", "rewriting.py"}


# The user's simulator factorises a matrix in every lane, and four fits run at once, each on all cores.
OVERLAPPING = """
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
import jax.numpy as jnp, numpy as np, numpyro.distributions as dist
import robabc_jax as rabc

def simulate(theta, noise, data):
    return theta["mu"] + jnp.linalg.cholesky(data + jnp.tanh(theta["mu"]) ** 2 / 99) @ noise

model = rabc.Model(
    lambda theta, y, data: jnp.tanh(y - theta["mu"]).sum(),
    simulate,
    {"mu": dist.Normal(0, 10)},
    np.sin(np.arange(48)),
    data=np.eye(48),
)

def fit(seed):
    return rabc.sample(model, seed=seed, ess=30, chains=32, method="exact")

fit(0)
with ThreadPoolExecutor(4) as threads:
    fits = list(threads.map(fit, range(4)))
names = []
for task in Path("/proc/self/task").glob("*"):
    with suppress(OSError):  # A thread of the executor may end just now.
        names.append((task / "comm").read_text())
print(len(fits), sum("XLAEigen" in name for name in names))
"""


@pytest.mark.slow_cases("1", "4")
@pytest.mark.skipif(sys.platform != "linux", reason="threads are counted in /proc")
@pytest.mark.parametrize("threads", [1, 2, 4])
def test_overlapping_fits_end_on_a_pool_of_any_size(threads):
    environment = os.environ | {"PJRT_NPROC": str(threads), "NPROC": str(threads)}
    command = [sys.executable, "-W", "ignore", "-c", OVERLAPPING]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert done.stdout.split() == ["4", str(threads)], done.stderr
