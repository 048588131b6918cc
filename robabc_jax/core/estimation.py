"""From a problem to everything the samplers need: θ̃, H, J, the sandwich K and the summary η."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.errors import InputError
from robabc_jax.base.trees import as_key, is_traced, pytree
from robabc_jax.core import moments
from robabc_jax.core.newton import Root, find_root
from robabc_jax.core.parameters import Parameters
from robabc_jax.core.problem import Problem
from robabc_jax.core.remainder import Remainder
from robabc_jax.core.screening import Goals
from robabc_jax.core.summary import Summary, summary_at
from robabc_jax.jit.compiling import BRIEF, INTERPRETED, UNOPTIMISED, Options, jitted

# Distances of the equations from zero, in their own standard deviations.
_ROOT_TOLERANCE = {np.dtype("float64"): 1e-5, np.dtype("float32"): 5e-3}
# A step-like ψ jumps over zero, by about one observation's share.
_JUMP_TOLERANCE = 3.0
# Autodiff and differences see the same noise, so for a continuous summary they nearly coincide.
_SMOOTH_TOLERANCE = 0.15
# Rows times parameters, below which optimising the programs costs more time than it saves.
_SMALL = 200_000
# And below which compiling them at all does.
_TINY = 20_000
_MOST_LOCATED = 3000


@pytree
class Target:
    """A solved problem. The posterior is that of θ given η = 0."""

    parameters: Parameters
    summary: Summary
    position: Array  # θ̃
    observed: Array  # Σψ(y; θ̃)
    sensitivity: Array  # H
    variability: Array  # J
    whitener: Array  # J^(-1/2)
    kernel_root: Array  # B
    kernel_whitener: Array  # B⁻¹
    inverse_sensitivity: Array
    anchor_gain: Array  # H⁻¹ along the face of the support that θ̃ lies in: see ``_anchor_gain``
    sandwich_root: Array  # a square root of K
    on_boundary: Array
    converged: Array
    flat: Array  # Newton's method had no Jacobian to work with
    smooth: Array  # whether the exact sampler applies
    goals: Goals | None = None  # of a screened model, in place of ``observed``

    def goal(self, normals: Array) -> Array:
        """The summary to reproduce, ``(d, lanes)``. A standard normal in each lane picks its screening."""
        return self.observed[:, None] + 0 * normals if self.goals is None else self.goals.pick(normals)

    def eta(self, value: Array, goal: Array) -> Array:
        """η(y*) = B⁻¹(Ψ(y*; θ̃) − Ψ(y; θ̃)) from the two summaries. The correction cancels."""
        return self.kernel_whitener @ (value - goal)

    @property
    def picks(self) -> int:
        """The normals that a chain needs to pick a screening."""
        return int(self.goals is not None)

    @property
    def errors(self) -> Array:
        """Standard errors of the position."""
        return (self.sandwich_root**2).sum(-1) ** 0.5


# What to do while H and J are compiled. It gets a target that is all ones apart from θ̃ and ``on_boundary``.
Meanwhile = Callable[[Target], None]


def default_simulations(problem: Problem, budget: int = 2**19) -> int:
    """Samples for H and J. The Monte Carlo error of a standard error is about 1 / √(2 samples)."""
    return int(max(min(8192, budget // problem.y.size), 400, 20 * problem.parameters.size))


def is_small(problem: Problem) -> bool:
    return problem.y.size * problem.parameters.size <= _SMALL


def interpreting(problem: Problem) -> Options:
    """For the programs that a fit runs once, if it is small and all its code is ours."""
    work = problem.y.size * problem.parameters.size
    held = sum(np.size(leaf) for leaf in jax.tree.leaves(problem))  # Crossed factors have large matrices.
    tiny = work <= _TINY and held <= _SMALL
    return INTERPRETED if tiny and problem.functions.extensions.standardised else {}


def _anchor_gain(root: Root, sensitivity: Array) -> Array:
    """G, such that the normal map of a sample with ∂Ψ/∂t = A has a Jacobian proportional to |G(A + H) − I|.

    That Jacobian is |WAΠ′ − (I − Π′)|. Divide it by its mean, and use Sylvester's identity.
    """
    projection, weights = root.projection_slope, root.weights
    mean = weights[:, None] * sensitivity @ projection + (jnp.eye(len(weights)) - projection)
    return projection @ jnp.linalg.inv(mean) * weights


def build_target(problem: Problem, root: Root, key_data: Array, simulations: int) -> Target:
    """Fix the summary at a candidate root, standardise it, and judge the candidate."""
    position, key, extensions = root.position, as_key(key_data), problem.functions.extensions
    summary = summary_at(problem, position)
    smooth = jnp.array(extensions.continuous)
    if extensions.moments is not None:
        found = moments.Moments(
            *extensions.moments(problem.parameters.theta(position), problem.data), root.correction
        )
    elif extensions.crowded:
        found = moments.with_few_slopes(summary, position, key, simulations)
    elif extensions.continuous:
        found = moments.by_autodiff(summary, position, key, simulations)
    else:
        steps = moments.difference_steps(summary, position, key)
        found = moments.by_differences(summary, position, key, simulations, steps)
        if problem.functions.noise_shape is not None:
            exact = moments.by_autodiff(summary, position, key, simulations)
            gap = (exact.sensitivity - found.sensitivity) @ jnp.linalg.inv(found.sensitivity)
            factor = jnp.linalg.cholesky(found.variability)
            smooth = jnp.max(jnp.abs(jnp.linalg.solve(factor, gap @ factor))) < _SMOOTH_TOLERANCE
            found = jax.tree.map(lambda a, b: jnp.where(smooth, a, b), exact, found)

    # The paper's B has BBᵀ = E[ΨΨᵀ]. REML's equations are centred only once β is estimated, so for them
    # that exceeds the covariance of Ψ, which is what standard errors need.
    bias = found.mean - root.correction
    factors = jnp.linalg.cholesky(jnp.stack([found.variability, found.variability + jnp.outer(bias, bias)]))
    identities = jnp.broadcast_to(jnp.eye(position.size), factors.shape)
    whitener, kernel_whitener = jax.scipy.linalg.solve_triangular(factors, identities, lower=True)
    sandwich_root = jnp.linalg.inv(whitener @ found.sensitivity)
    jump = _JUMP_TOLERANCE * (position.size / problem.y.size) ** 0.5
    tolerance = jnp.where(root.flat & ~smooth, jump, _ROOT_TOLERANCE[position.dtype])
    converged = (jnp.linalg.norm(whitener @ root.residual) < tolerance) & jnp.all(jnp.isfinite(sandwich_root))
    return Target(
        parameters=problem.parameters,
        summary=summary,
        position=position,
        observed=summary.observed(problem, position, root.observed),
        sensitivity=found.sensitivity,
        variability=found.variability,
        whitener=whitener,
        kernel_root=factors[1],
        kernel_whitener=kernel_whitener,
        inverse_sensitivity=sandwich_root @ whitener,
        anchor_gain=_anchor_gain(root, found.sensitivity),
        sandwich_root=sandwich_root,
        on_boundary=root.on_boundary,
        converged=converged,
        flat=root.flat,
        smooth=smooth,
    )


def _located(problem: Problem, remainder: Remainder) -> Target:
    """As if the equations were θ̃ − θ, with the mean and the spread of the pilot's draws."""
    xp, size = jnp if is_traced(problem) else np, problem.parameters.size
    if size > _MOST_LOCATED:
        raise InputError(
            f"the model has {size:,} parameters, and an estimate holds the covariances of at most "
            f"{_MOST_LOCATED:,}. Sample it with MCMC(RobustABC(model), ...), which has no such limit"
        )
    points, identity = remainder.points[:, :size], xp.eye(size, dtype=problem.start.dtype)
    spread, no = (points - points.mean(0)).T / (len(points) - 1) ** 0.5, xp.array(False)
    unused: Any = None
    return Target(
        **dict.fromkeys(("summary", "observed", "whitener", "kernel_root", "kernel_whitener"), unused),
        parameters=problem.parameters,
        position=problem.start,
        sensitivity=identity,
        variability=spread @ spread.T,
        inverse_sensitivity=identity,
        anchor_gain=unused,
        sandwich_root=spread,
        on_boundary=no,
        converged=~no,
        flat=no,
        smooth=no,
    )


def solve_from(
    problem: Problem,
    start: Any,
    key_data: Any,
    simulations: int,
    *,
    constrained: bool = True,
    lightly: bool = False,
    meanwhile: Meanwhile | None = None,
) -> Target:
    """Newton's method from one start. Works under ``jit`` and ``vmap``, unless compiled ``lightly``."""
    if problem.remainder is not None:
        return _located(problem, problem.remainder)
    small = lightly and is_small(problem)
    finding = jitted(find_root, {**UNOPTIMISED, **interpreting(problem)} if small else {})
    building = jitted(build_target, {**BRIEF, **interpreting(problem)} if small else {}, (3,))
    search = problem, start, np.bool_(constrained)
    begun = finding.ahead(*search) if lightly else None
    built = begun and building.ahead(problem, begun.outputs, key_data, simulations)
    root = finding(*search)
    if meanwhile is not None and built is not None and not root.flat:
        blank = jax.tree.map(lambda leaf: np.ones(leaf.shape, leaf.dtype), built.outputs)
        meanwhile(replace(blank, position=np.asarray(root.position), on_boundary=root.on_boundary))
    return building(problem, root, key_data, simulations)


def solve(
    problem: Problem,
    key_data: Any,
    simulations: int,
    *,
    lightly: bool = False,
    meanwhile: Meanwhile | None = None,
) -> Target:
    """``solve_from`` the model's start, else from where that stopped, else from a rescued start."""

    def again(needed: Any) -> Target:
        from robabc_jax.core.rescue import rescue  # Optax is imported only when it is needed.

        return solve_from(problem, rescue(problem, key_data, needed), key_data, simulations, lightly=lightly)

    target = solve_from(problem, problem.start, key_data, simulations, lightly=lightly, meanwhile=meanwhile)
    if not is_traced(target):
        if problem.functions.extensions.weighting is not None and not (target.converged or target.flat):
            # Implicit steps end by creeping along a mean that few levels determine, where Newton's are quick.
            target = solve_from(problem, np.asarray(target.position), key_data, simulations, lightly=lightly)
        return target if target.converged and not target.flat else again(np.True_)
    if problem.functions.extensions.standardised or problem.remainder is not None:
        # Its start is robust already, and under a trace every fit would pay to compile the rescue.
        return target
    needed = ~target.converged | target.flat
    return lax.cond(needed, again, lambda _: target, needed)
