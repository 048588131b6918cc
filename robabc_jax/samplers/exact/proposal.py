"""What the exact kernels propose: noise u, and the θ at which g(θ, u) reproduces θ̃."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from robabc_jax.core import linalg
from robabc_jax.core.estimation import Target
from robabc_jax.samplers.exact.roots import Roots, Wanted, solve_lanes

# Log weights below this mark a chain that has found no root of positive weight yet.
LOST = -1e30
FAILED_SOLVES = (
    "The solver gave up on {} of the proposals, so the tails of the posterior may be too light. "
    'Compare with method "mcmc", or try precision "float64".'
)
_FURTHEST = 1e6
_SEARCHING_RHO = 0.95
_AIMED_ACCEPTANCE, _SMALLEST_INNOVATION = 0.25, 0.05


class Proposal(NamedTuple):
    noise: Any
    root: Roots
    log_jacobian: Array  # (lanes,) the root's log weight, apart from the prior


def lost(distance: Array) -> Array:
    """A log weight below that of any root, and the lower the further a chain is from finding one."""
    return LOST * (1 + jnp.where(distance < _FURTHEST, distance, _FURTHEST))


def renewed(
    target: Target, normals: Array, fresh: Array, log_weight: Array, rho: Array, searching: Any = True
) -> Array:
    """u′ = ρu + √(1 − ρ²)ξ, which leaves N(0, I) invariant. A lost chain mixes fresh draws and short steps.

    ``fresh`` has more rows than ``normals``; the sign of its last one decides for a lost chain. The last of a
    screened model's ``normals`` picks the screening, and is kept with probability ρ.
    """
    short = (log_weight > -jnp.inf) & (fresh[-1] > 0)
    rho = jnp.where(searching & (log_weight <= LOST), jnp.where(short, _SEARCHING_RHO, 0), rho)
    if target.picks:
        last = jnp.arange(len(normals))[:, None] == len(normals) - 1
        rho = jnp.where(last, ndtr(fresh[len(normals)]) < rho, rho)
    return rho * normals + jnp.sqrt(1 - rho**2) * fresh[: len(normals)]


def propose(
    target: Target, normals: Array, bandwidth: Array | None, wanted: Wanted | None = None, brief: bool = False
) -> Proposal:
    """Solve η(g(θ, u)) = 0, or with a bandwidth √h·ξ."""
    summary, goal = target.summary, target.goal(normals[-1])
    noise = summary.prepare(normals[: summary.noise_size])
    if bandwidth is not None:
        goal += target.kernel_root @ (jnp.sqrt(bandwidth) * normals[summary.noise_size :][: len(goal)])
    root = solve_lanes(target, noise, goal, wanted, brief)
    if bandwidth is not None:
        return Proposal(noise, root, -root.log_determinant)
    # |det ∂Ψ/∂t| turns conditioning on Ψ into conditioning on θ̃. Both determinants jump where a residual
    # starts to be clipped, so they are taken at one point.
    at_root = target.goals is None or target.goals.count == 1
    gain, slope = target.anchor_gain, summary.anchor_slope(root.evaluated, noise, at_root)
    offset = gain @ target.sensitivity - jnp.eye(len(gain), dtype=gain.dtype)
    _, log_determinant = linalg.solve_with_determinant(
        jnp.tensordot(gain, slope, 1) + offset[..., None], goal
    )
    return Proposal(noise, root, log_determinant - root.log_determinant)


def adapted_rho(rho: float, acceptance: float, finished: int) -> float:
    """A step towards the ρ at which a quarter of the proposals are accepted."""
    gain = 3 / math.sqrt(max(1, finished - 6))
    innovation = math.sqrt(1 - rho**2) * math.exp(gain * (acceptance - _AIMED_ACCEPTANCE))
    return math.sqrt(1 - min(max(innovation, _SMALLEST_INNOVATION), 1) ** 2)
