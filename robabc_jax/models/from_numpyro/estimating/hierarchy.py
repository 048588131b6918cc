"""Find the coordinates that the data cannot see, and roughly where the posterior puts them."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.base.errors import InputError
from robabc_jax.jit.compiling import BRIEF, UNOPTIMISED, jitted
from robabc_jax.models.from_numpyro.tracing.program import Latent, Program

# The share of a coordinate's score that the other coordinates must leave unexplained.
_RANK_TOLERANCE = 1e-7
_SAMPLES, _ROWS = 4, 1000
_WARMUP, _DRAWS = 300, 400
# Proposals a little too wide cost less than proposals a little too narrow.
_WIDENING = 1.1


def _scores(program: Program, position: Array, noise: Array) -> Array:
    """Of simulated rows: at the fit, the observed row of a group of one has a score of 0."""
    y = program.simulate(program.at(position), noise)
    return jax.jacfwd(program.log_densities)(position, y)


def _dependent(columns: np.ndarray) -> list[int]:
    """The columns that later ones explain. Hyperparameters come first in a model, so it is they."""
    basis, found = np.zeros((len(columns), 0)), []
    for index in reversed(range(columns.shape[1])):
        column = rest = columns[:, index]
        for _ in range(2):  # Once loses orthogonality when columns are nearly dependent.
            rest = rest - basis @ (basis.T @ rest)
        if (length := np.linalg.norm(rest)) > _RANK_TOLERANCE * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / length])
        else:
            found.append(index)
    return found[::-1]


def check_determined(slopes: np.ndarray, flat: Sequence[Latent]) -> None:
    """``slopes`` has a column for each coordinate of the sites with improper priors."""
    owners = [site.name for site in flat for _ in range(site.offset, site.place.stop)]
    if lost := _dependent(slopes):
        raise InputError(
            f"site {owners[lost[0]]!r} has an improper prior and the data do not determine "
            "it, so the posterior is improper too. Give it a proper prior"
        )


def information_root(program: Program, position: np.ndarray, used: np.ndarray) -> np.ndarray:
    """R, such that RᵀR is about the Fisher information of the rows ``used``."""
    noise = np.random.default_rng(0).standard_normal((max(_SAMPLES, _ROWS // len(used)), program.noise_size))
    of = jitted(_scores, UNOPTIMISED)
    scores = np.concatenate([np.asarray(of(program, position, each))[used] for each in noise])
    return scores[np.isfinite(scores).all(1)] / len(noise) ** 0.5


def hidden_coordinates(
    program: Program, position: np.ndarray, used: np.ndarray, flat: frozenset[str] = frozenset()
) -> tuple[int, ...]:
    scores = information_root(program, position, used)
    if improper := [site for site in program.latent if site.name in flat]:
        check_determined(np.column_stack([scores[:, site.place] for site in improper]), improper)
    return tuple(_dependent(scores))


def _explore(program: Program, y: Array, used: Array, start: Array) -> Array:
    from numpyro.infer.hmc import hmc

    def potential(position: Array) -> Array:
        return -program.log_prior(position) - jnp.where(used, program.log_densities(position, y), 0).sum()

    begin, transition = hmc(potential, algo="NUTS")
    first = begin(start, _WARMUP, find_heuristic_step_size=False, max_tree_depth=8)
    _, draws = lax.scan(lambda state, _: (transition(state), state.z), first, length=_WARMUP + _DRAWS)
    return draws[_WARMUP:]


def locate(
    program: Program, y: np.ndarray, used: np.ndarray, start: np.ndarray, indices: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """A typical position, and S⁻¹ for the hidden coordinates, from a short run of NUTS on the rows used."""
    draws = np.asarray(jitted(_explore, BRIEF)(program, y, used, start))
    covariance = np.atleast_2d(np.cov(draws[:, indices].T))
    if not (np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0):
        raise InputError(
            "the prior has no density where the data put the parameters, or the posterior is improper. "
            "Check the priors of the hyperparameters"
        )
    return np.median(draws, axis=0), np.linalg.inv(_WIDENING * np.linalg.cholesky(covariance))
