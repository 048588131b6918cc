"""Find the coordinates that the data cannot see, and roughly where the posterior puts them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from robabc_jax.core.compiling import jitted
from robabc_jax.core.errors import InputError
from robabc_jax.models.from_numpyro.program import Program

# The share of a coordinate's score that the other coordinates must leave unexplained.
_RANK_TOLERANCE = 1e-7
_SAMPLES = 4
_WARMUP, _DRAWS = 300, 400
# Proposals a little too wide cost less than proposals a little too narrow.
_WIDENING = 1.1


@jitted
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


def hidden_coordinates(
    program: Program, position: np.ndarray, used: np.ndarray, flat: frozenset[str]
) -> tuple[int, ...]:
    noise = np.random.default_rng(0).standard_normal((_SAMPLES, program.noise_size))
    scores = np.concatenate([np.asarray(_scores(program, position, each))[used] for each in noise])
    scores = scores[np.isfinite(scores).all(1)]
    owners = np.concatenate([[site.name] * (site.place.stop - site.offset) for site in program.latent])
    improper = np.isin(owners, list(flat))
    if lost := _dependent(scores[:, improper]):
        raise InputError(
            f"site {str(owners[improper][lost[0]])!r} has an improper prior and the data do not determine "
            "it, so the posterior is improper too. Give it a proper prior"
        )
    hidden = _dependent(scores)
    if len(hidden) == program.size:
        raise InputError(
            "the likelihood is flat in every parameter at the best start found. Give values near the "
            "data: RobustABC(model, start={...})"
        )
    return tuple(hidden)


@jitted
def _explore(program: Program, y: Array, used: Array, start: Array) -> Array:
    from numpyro.infer.hmc import hmc

    def potential(position: Array) -> Array:
        return -program.log_prior(position) - jnp.where(used, program.log_densities(position, y), 0).sum()

    begin, transition = hmc(potential, algo="NUTS")
    first = begin(start, _WARMUP, find_heuristic_step_size=False, max_tree_depth=8)
    return lax.scan(lambda state, _: (transition(state), state.z), first, length=_WARMUP + _DRAWS)[1][
        _WARMUP:
    ]


def locate(
    program: Program, y: np.ndarray, used: np.ndarray, start: np.ndarray, indices: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """A typical position, and S⁻¹ for the hidden coordinates, from a short run of NUTS on the rows used."""
    draws = np.asarray(_explore(program, y, used, start))
    covariance = np.atleast_2d(np.cov(draws[:, indices].T))
    if not (np.isfinite(covariance).all() and np.linalg.eigvalsh(covariance)[0] > 0):
        raise InputError(
            "the prior has no density where the data put the parameters, or the posterior is improper. "
            "Check the priors of the hyperparameters"
        )
    return np.median(draws, axis=0), np.linalg.inv(_WIDENING * np.linalg.cholesky(covariance))
