"""``estimate``: the robust point estimate of a model."""

import jax
import jax.numpy as jnp

from robabc_jax.base.errors import check_whole, warn
from robabc_jax.base.trees import is_traced, seed_key
from robabc_jax.core.estimation import default_simulations, solve
from robabc_jax.fitting.estimates import fit_model, numbers_of
from robabc_jax.fitting.preparing import HandOver, estimating
from robabc_jax.fitting.runtime import Runtime, check_seed
from robabc_jax.jit.hardware import tracing
from robabc_jax.models.interface.current import current
from robabc_jax.models.interface.model import Model, check_model
from robabc_jax.results.estimate import Estimate
from robabc_jax.samplers.methods import Request


def estimate(
    model: Model,
    *,
    seed: int = 0,
    simulations: int | None = None,
    precision: str | None = None,
    device: str | None = None,
) -> Estimate:
    """The robust estimate θ̃, with H, J, the sandwich K, standard errors and robustness weights.

    Under ``jit`` or ``vmap`` the result holds only arrays, in JAX's current precision, and a failure
    is ``converged == False``. Otherwise a failure raises ``ConvergenceError``.

    Args:
        seed: of the simulations behind H and J. θ̃ does not depend on it, beyond a few hundredths of
            a standard error in large data with many rows in doubt.
        simulations: how many; by default from 400 for large data to 8,192 for small.
        precision: "float32" or "float64"; by default float64, except on a TPU.
        device: "cpu", "gpu" or "tpu"; by default the best that JAX finds.
    """
    check_model(model)
    check_seed(seed)
    check_whole(2 * model.problem.parameters.size + 2, simulations=simulations)
    model = current(model)
    if tracing() or is_traced(model):
        problem = jax.tree.map(jnp.asarray, model.problem)
        target = solve(problem, seed_key(seed), simulations or default_simulations(problem))
        with jax.default_matmul_precision("highest"):
            return numbers_of(model, target, jnp)
    runtime = Runtime.choose(model.problem, device, precision)
    try:
        with estimating(model, Request()):
            found = fit_model(model, runtime, seed, simulations)[1]
    except HandOver as handed:
        found = fit_model(handed.model(), runtime, seed)[1]
    warn(found.warnings)
    return found
