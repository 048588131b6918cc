"""The functions of a user's own ``Model``."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from robabc_jax.core.problem import Problem
from robabc_jax.jit.compiling import UNOPTIMISED, jitted
from robabc_jax.jit.fingerprints import Fingerprint, Identity, fingerprint, fingerprints_in
from robabc_jax.jit.hardware import on_the_host
from robabc_jax.jit.program_keys import is_named
from robabc_jax.jit.views import with_new_views

ROLES = ("estimating_function", "simulator", "correction", "log_likelihood", "weights")
_SUMS = 8


@dataclass(frozen=True)
class UsersFunction:
    function: Identity
    fingerprint: Fingerprint | None = None

    def __call__(self, *arguments: Any) -> Any:
        return with_new_views(self.function.value)(*arguments)

    @property
    def __name__(self) -> str:
        return getattr(self.function.value, "__name__", type(self.function.value).__name__)


def own_or_users(function: Callable[..., Any] | None) -> Any:
    """The package's own functions are known by their names, and stay as they are."""
    return function if is_named(function) else UsersFunction(Identity(function))


def evaluate(role: str, problem: Problem, noise: Any) -> Any:
    """One of the functions, at the start."""
    theta, function = problem.parameters.theta(problem.start), getattr(problem.functions, role)
    if role == "simulator":
        return jnp.asarray(problem.simulate(theta, noise.ravel()))
    return jnp.asarray(function(theta, *([] if role == "correction" else [problem.y]), problem.data))


def fingerprinted(problem: Problem) -> Problem:
    """With each of the user's functions known by what it computes now."""
    noise = jax.ShapeDtypeStruct(problem.noise_shape, problem.start.dtype)
    known: dict[str, Any] = {
        role: replace(function, fingerprint=fingerprint(partial(evaluate, role), problem, noise))
        for role in ROLES
        if isinstance(function := getattr(problem.functions, role), UsersFunction)
    }
    return replace(problem, functions=replace(problem.functions, **known)) if known else problem


def computed_by_users_code(problem: Problem) -> dict[str, np.ndarray]:
    """Numbers by which a stored run knows that code. Unlike a fingerprint, they outlast a version of JAX."""
    if not any(fingerprints_in(jax.tree.structure(problem))):
        return {}
    generator, found = np.random.default_rng(0), {}
    noise = generator.standard_normal(problem.noise_shape)
    # Away from the start, where a slope of 0 may hide its covariate.
    moved = replace(problem, start=problem.start + generator.uniform(0.01, 0.1, problem.start.shape))
    for role in (*ROLES, "prior"):
        name = f"the {role.replace('_', ' ')} at a test point"
        if role == "simulator" and problem.functions.noise_shape is None:
            name += f" under JAX {jax.__version__}"  # Another version may draw other numbers from a key.
        if role == "prior" or isinstance(getattr(problem.functions, role), UsersFunction):
            with on_the_host(x64=True), suppress(Exception):  # A fit that needs it explains the error.
                found[name] = sketch(jitted(_at_a_point, UNOPTIMISED, (0,))(role, moved, noise))
    return found


def sketch(values: Any) -> np.ndarray:
    """A few sums with signs of their own, so that neither another order nor a few other values cancel."""
    tame = np.arcsinh(np.nan_to_num(np.ravel(values).astype(float), nan=0, posinf=0, neginf=0))
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), (_SUMS, tame.size))
    # They are compared relative to their size, so none may be near 0.
    return np.array([own @ tame for own in signs]) + 4 * np.linalg.norm(tame)


def _at_a_point(role: str, problem: Problem, noise: Any) -> Any:
    if role == "prior":
        points = problem.start[:, None] * jnp.array([0.5, 1.0, 2.0])
        return problem.parameters.log_prior(points)
    return evaluate(role, problem, noise)
