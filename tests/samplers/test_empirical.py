"""The empirical likelihood against SciPy, and its posterior against quadrature and a closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import optimize, stats

import robabc_jax as rabc
from robabc_jax.formula.builders import model_from_design
from robabc_jax.formula.designs import compile_formula
from robabc_jax.models.designs.padding import Padding
from robabc_jax.samplers.likelihood.empirical_likelihood import contributions, log_ratio
from tests.support import ERGO, LEVELS, assert_quantile


def primal(terms):
    """log R from its definition: a linear programme for the hull, then a search over the probabilities."""
    count, size = terms.shape
    equations, values = np.vstack([terms.T, np.ones(count)]), np.append(np.zeros(size), count)
    inside = optimize.linprog(np.zeros(count), A_eq=equations, b_eq=values, bounds=(1e-6, None))
    if not inside.success:
        return -np.inf
    best = optimize.minimize(
        lambda w: (-np.log(w).sum(), -1 / w),
        np.ones(count),
        jac=True,
        method="SLSQP",
        bounds=[(1e-9, None)] * count,
        constraints=optimize.LinearConstraint(equations, values, values),
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return -best.fun


def solved(lanes, floor=-np.inf):
    with jax.enable_x64(True):
        found = jax.jit(log_ratio)(np.stack(lanes, -1), np.full(len(lanes), floor))
    return tuple(map(np.asarray, found))


def test_the_ratio_is_that_of_the_definition_inside_and_outside_the_hull():
    generator = np.random.default_rng(0)
    lanes = [generator.normal(shift, 1, (12, 3)) for shift in np.linspace(0, 1.2, 24)]
    expected = np.array([primal(terms) for terms in lanes])
    assert 4 < np.isinf(expected).sum() < 20
    found, failed = solved([terms * [1e-12, 1, 1e12] for terms in lanes])
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert not failed.any()
    np.testing.assert_allclose(solved(lanes, -3.0)[0], np.where(expected < -3, -np.inf, expected), atol=1e-5)


def test_the_ratio_falls_to_zero_at_the_edge_of_the_hull():
    # With two distinct values the constraint alone fixes the probabilities.
    gaps = np.array([0.5, 1e-3, 1e-9, 0, -1e-9])
    found, failed = solved([np.array([[-gap]] * 3 + [[1 - gap]] * 2) for gap in gaps])
    expected = 3 * np.log(5 * (1 - gaps[:3]) / 3) + 2 * np.log(5 * gaps[:3] / 2)
    np.testing.assert_allclose(found, [*expected, -np.inf, -np.inf], atol=1e-6)
    assert not failed.any()


def test_collinear_equations_count_once_and_a_nan_is_a_failure():
    column = np.linspace(-1, 2, 12)[:, None]
    found, failed = solved([column * [1, -2, 0], np.ones((12, 3)), column * [1, 1, np.nan]])
    np.testing.assert_allclose(found, [primal(column), -np.inf, -np.inf], atol=1e-5)
    assert failed.tolist() == [False, False, True]


def dual(terms):
    """log R of two equations. Zero is in the hull if no half-plane holds all the points."""
    angles = np.sort(np.arctan2(*terms.T))
    if np.diff(angles, append=angles[0] + 2 * np.pi).max() >= np.pi:
        return -np.inf

    def objective(multiplier):
        # Owen's continuation of the logarithm below 1 / n.
        z = 1 + terms @ multiplier
        knot = np.maximum(z, 1 / len(z))
        below = z / knot - 1
        return -(np.log(knot) + below - below**2 / 2).sum(), -((1 - below) / knot) @ terms

    return optimize.minimize(objective, np.zeros(2), jac=True, method="L-BFGS-B").fun


def test_the_location_scale_posterior_matches_quadrature():
    y = np.append(np.random.default_rng(1).normal(size=14), 6.0)
    model = rabc.location_scale(y, prior={"mu": "Normal(0, 10)", "sigma": "HalfCauchy(5)"})
    posterior = rabc.sample(model, method="empirical", ess=4000)
    assert posterior.warnings == ()
    assert str(posterior).startswith("Empirical-likelihood posterior")

    k = stats.norm.expect(lambda z: min(z * z, 2.07**2))
    edges = {"mu": 0.3 + 0.5 * np.sinh(np.linspace(-2.6, 3.2, 61)), "sigma": np.geomspace(0.1, 8, 61)}
    mus, sigmas = ((each[1:] + each[:-1]) / 2 for each in edges.values())
    z = (y - mus[:, None, None]) / sigmas[:, None]
    terms = np.stack([np.clip(z, -1.345, 1.345), np.minimum(z * z, 2.07**2) - k], -1)
    mass = np.exp([[dual(cell) for cell in row] for row in terms])
    mass *= np.outer(
        np.diff(stats.norm.cdf(edges["mu"], 0, 10)), np.diff(stats.halfcauchy.cdf(edges["sigma"], 0, 5))
    )
    for (name, own), margin in zip(edges.items(), (mass.sum(1), mass.sum(0)), strict=True):
        shares = np.cumsum(margin) / margin.sum()
        for index in np.searchsorted(shares, list(LEVELS.values())):
            assert_quantile(posterior.draws[name], own[index + 1], shares[index], name=name)


def test_the_chains_reach_the_far_tail_that_a_gross_error_makes():
    posterior = rabc.sample(rabc.location_scale(rabc.dataset("chem")["y"]), method="empirical")
    assert posterior.warnings == ()
    assert np.quantile(posterior.draws["sigma"], 0.975) > 5 * posterior.estimate.values["sigma"]


@pytest.mark.slow
def test_for_binary_data_it_is_the_beta_posterior():
    model = rabc.Model(
        lambda theta, y, data: y[:, None],
        lambda theta, noise, data: 1.0 * (jax.scipy.stats.norm.cdf(noise) < theta["p"]),
        {"p": dist.Beta(20.0, 30.0)},
        [1] * 3 + [0] * 17,
        correction=lambda theta, data: 20 * theta["p"],
    )
    posterior = rabc.sample(model, method="empirical", ess=4000)
    for level in LEVELS.values():
        assert_quantile(posterior.draws["p"], stats.beta.ppf(level, 23, 47), level)


@pytest.mark.parametrize("options", [{}, {"estimator": "mm"}, {"family": "poisson"}])
def test_rows_sum_to_the_equations_and_padding_adds_nothing(options):
    design, _ = compile_formula("stack_loss ~ air_flow", rabc.dataset("stackloss"))
    problem = model_from_design(design, pad=Padding(lambda size: size + 3, int), **options).problem

    @jax.jit
    def both(problem):
        position = problem.start + 0.1
        theta = problem.parameters.theta(position)
        return contributions(problem, position), problem.psi(theta, problem.screening) - problem.correction(
            theta
        )

    with jax.enable_x64(True):
        rows, total = map(np.asarray, both(jax.tree.map(jnp.asarray, problem)))
    np.testing.assert_allclose(rows.sum(0), total, atol=1e-9)
    assert rows.shape[0] == 24
    assert not rows[21:].any()


def test_dependent_observations_are_refused_by_name():
    with pytest.raises(rabc.InputError, match="independent observations"):
        rabc.fit(ERGO, rabc.dataset("ergoStool"), method="empirical")


def test_a_prior_outside_the_hull_is_an_error_that_says_so():
    y = np.linspace(-1, 1, 15)
    model = rabc.location_scale(y, prior={"mu": "Uniform(1.05, 3)", "sigma": "HalfCauchy(5)"})
    with pytest.raises(rabc.ConvergenceError, match="empirical likelihood is zero"):
        rabc.sample(model, method="empirical")
